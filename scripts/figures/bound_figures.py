"""Figures of the bound along a run: its shape, and where the drop in the cooldown comes from."""

import numpy as np
import simulations
from canvas import COLOURS, Inputs, panels
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrplan.scheduler import bound, constant, cosine, wsd

FAMILIES = {"wsd": wsd, "cosine": cosine}
HORIZONS = (22_222, 33_333, 44_444)  # of the 210M runs


def shapes(inputs: Inputs) -> Figure:
    real = [("Real: a Llama of 210M parameters", "step", "validation loss")] if inputs.real else []
    figure, (theory, *measured, lrs) = panels(
        ("Theory: each run at its best LR", "step", "bound Ω"),
        *real,
        ("The best LR falls as 1/√T", "steps T", "γ*"),
    )
    draw_horizons(theory, "last")
    if inputs.real:
        for name, curves in inputs.real.curves_210m().items():
            for curve in curves:
                measured[0].plot(
                    curve.steps, curve.losses, color=COLOURS[name], label=f"{name} at {curve.peak_lr:.2g}"
                )
        measured[0].set_ylim(2.8, 3.4)
    lengths = np.geomspace(100, 100_000, 10).astype(int)
    for name, family in FAMILIES.items():
        best = simulations.best_lrs([family(steps) for steps in lengths])
        lrs.loglog(
            lengths, best, "o-", color=COLOURS[name], label=f"{name}: {best[-1] * lengths[-1] ** 0.5:.2f}/√T"
        )
    return figure


def draw_horizons(axes: Axes, iterate: str) -> None:
    for name, family in FAMILIES.items():
        for steps in HORIZONS:
            curve = simulations.tuned_curve(family(steps), iterate=iterate)
            axes.plot(np.arange(1, steps + 1), curve, color=COLOURS[name], label=name)
    axes.set_ylim(0, 0.07 if iterate == "last" else 0.03)


def terms(inputs: Inputs) -> Figure:
    figure, row = panels(
        ("The bound", "step", "Ω = T1/γ + γ·T2"),
        ("Distance: no drop", "step", "T1/γ"),
        ("Noise: all of the drop", "step", "γ·T2"),
    )
    steps = 4000
    lr = bound(wsd(steps)).best_lr
    for name, schedule in {"constant": constant(steps), "wsd": wsd(steps)}.items():
        distance, noise = simulations.terms(schedule, lr)
        for axes, values in zip(row, (distance + noise, distance, noise), strict=True):
            axes.plot(np.arange(1, steps + 1), values, color=COLOURS[name], label=name)
            axes.set_ylim(0, 0.12)
    return figure


def gradient_norms(inputs: Inputs) -> Figure:
    figure, (norms, bounds) = panels(
        ("Gradient norms G = t^α", "step t", "G"),
        ("wsd drops only if they do not vanish", "step t", "bound Ω"),
    )
    for exponent in simulations.EXPONENTS:
        curve = simulations.shrinking_gradients(exponent)
        steps = np.arange(1.0, len(curve) + 1)
        norms.semilogy(steps, steps**exponent, label=f"α = {exponent}")
        bounds.semilogy(steps, curve, label=f"α = {exponent}")
    bounds.set_ylim(top=1)
    return figure
