"""Figures over the length of the cooldown, beside the sweep of a Llama of 124M parameters."""

import numpy as np
import simulations
from bound_figures import draw_horizons
from canvas import Inputs, panels
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from real_runs import SWEEP_STEPS, RealRuns

from lrplan.scheduler import bound, wsd

FRACTIONS = np.linspace(0, 1, 51)
X_LABEL = "cooldown fraction c"


def cooldown_length(inputs: Inputs) -> Figure:
    real = [("Real: 124M, 50,000 steps", X_LABEL, "final validation loss")] if inputs.real else []
    figure, (lrs, bounds, *measured) = panels(
        ("A longer cooldown wants a higher LR", X_LABEL, "γ*·√T"),
        ("Theory: the best c depends on the LR", X_LABEL, "Ω·√T at the end"),
        *real,
    )
    _draw_fractions(lrs, bounds, "last")
    if inputs.real:
        _draw_sweep(measured[0], inputs.real)
    return figure


def best_iterate(inputs: Inputs) -> Figure:
    figure, (curves, lrs, bounds) = panels(
        ("Best-iterate bound: no drop", "step", "bound"),
        ("Its best LR", X_LABEL, "γ*·√T"),
        ("Tuned, it prefers no cooldown", X_LABEL, "bound·√T at the end"),
    )
    draw_horizons(curves, "best")
    _draw_fractions(lrs, bounds, "best")
    return figure


def transfer(inputs: Inputs) -> Figure:
    figure, row = panels(
        *((f"{shape} cooldown", X_LABEL, "ln γ*(1)/γ*(c)") for shape in ("Linear", "1-sqrt"))
    )
    for axes, shape in zip(row, ("linear", "1-sqrt"), strict=True):
        for steps, style in {400: ":", 4000: "--", SWEEP_STEPS: "-"}.items():
            ratios = simulations.log_lr_ratios(steps, FRACTIONS[1:], shape)
            axes.plot(FRACTIONS[1:], ratios, style, label=f"theory, T = {steps:,}")
    if inputs.real:  # its 1-sqrt runs have only one fraction, and so no ratio
        fits = inputs.real.sweep_124m()
        ends = [(fit.best_lr, fit.low or fit.lrs[0], fit.high or fit.lrs[-1]) for fit in fits.values()]
        best, low, high = np.log(ends).T  # an open end is drawn to the end of the grid
        label = "124M sweep, 90% interval of γ*(c)"
        row[0].errorbar(
            list(fits),
            best[-1] - best,
            (high - best, best - low),
            fmt="ko",
            markersize=4,
            elinewidth=0.7,
            label=label,
        )
    return figure


def _draw_fractions(lrs: Axes, bounds: Axes, iterate: str) -> None:
    schedules, scale = [wsd(SWEEP_STEPS, cooldown=fraction) for fraction in FRACTIONS], SWEEP_STEPS**0.5
    lrs.plot(FRACTIONS, scale * simulations.best_lrs(schedules, iterate), "k")
    usual = bound(wsd(SWEEP_STEPS), iterate=iterate).best_lr
    for multiple in (0.5, 1, 2, 3):
        values = scale * simulations.final_bounds(schedules, multiple * usual, iterate)
        _plot_with_minimum(bounds, FRACTIONS, values, "-", f"{multiple} × γ*(0.2)")
    _plot_with_minimum(
        bounds, FRACTIONS, scale * simulations.final_bounds(schedules, None, iterate), "k--", "tuned"
    )
    if iterate == "last":
        bounds.set_ylim(1.9, 4.2)


def _draw_sweep(axes: Axes, real: RealRuns) -> None:
    fits = real.sweep_124m()
    for lr in (5e-4, 1e-3, 2e-3, 3e-3):
        losses = [np.mean(np.array(fit.losses)[np.isclose(fit.lrs, lr)]) for fit in fits.values()]
        _plot_with_minimum(axes, np.array(list(fits)), np.array(losses), ".-", f"LR {lr:g}")


def _plot_with_minimum(axes: Axes, x: np.ndarray, y: np.ndarray, style: str, label: str) -> None:
    (line,) = axes.plot(x, y, style, label=label)
    axes.plot(x[y.argmin()], y.min(), "o", color=line.get_color())
