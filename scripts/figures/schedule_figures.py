"""Figures that rank schedules by the bound."""

import numpy as np
import simulations
from canvas import COLOURS, Inputs, panels
from free_schedule import optimal_factors
from matplotlib.figure import Figure

from lrplan.scheduler import Schedule, bound, linear


def six_schedules(inputs: Inputs) -> Figure:
    figure, (factors, curves, finals) = panels(
        ("Six schedules", "step", "factor"),
        ("Each at its best LR", "step", "bound Ω"),
        ("Linear decay ends lowest", "base LR γ", "Ω at the end"),
    )
    lrs = np.geomspace(0.004, 2, 200)
    for name, schedule in simulations.six_schedules().items():
        b, steps, colour = bound(schedule), np.arange(1, schedule.steps + 1), COLOURS[name]
        factors.plot(steps, schedule.factors(), color=colour)
        curves.plot(steps, b.curve(b.best_lr), color=colour, label=f"{name}: {b.best_value:.4f}")
        finals.semilogx(lrs, [b.at(lr) for lr in lrs], color=colour)
        finals.plot(b.best_lr, b.best_value, "o", color=colour)
    curves.set_ylim(0.05, 0.6)
    finals.set_ylim(0.09, 0.2)
    return figure


def cosine_cycles(inputs: Inputs) -> Figure:
    figure, (factors, curves) = panels(
        ("Cosine to a floor of 0.1", "step", "factor"),
        ("A cycle as long as the run is best", "step", "bound Ω"),
    )
    for cycle, (schedule, curve) in simulations.cosine_cycles().items():
        steps = np.arange(1, schedule.steps + 1)
        factors.plot(steps, schedule.factors(), label=f"cycle {cycle}")
        curves.plot(steps, curve)
    curves.set_ylim(0.08, 0.4)
    return figure


def extension(inputs: Inputs) -> Figure:
    figure, (factors, lrs, bounds) = panels(
        ("wsd extended from 4,000 to 8,000", "step", "factor"),
        ("Does the tuned LR still fit?", "new length / tuned length", "best LR / tuned LR"),
        ("The price of not starting again", "new length / tuned length", "Ω / Ω of a tuned linear run"),
    )
    ratios = [1.5, 2, 2.5, 3, 3.5, 4]
    found = {ratio: simulations.extensions(4000, round(4000 * ratio)) for ratio in ratios}
    for name, doubled in found[2].items():
        if name != "1/sqrt":
            factors.plot(doubled.schedule.factors(), label=name)
        lrs.plot(ratios, [found[ratio][name].lr_ratio for ratio in ratios], "o-")
        bounds.plot(ratios, [found[ratio][name].bound_ratio for ratio in ratios], "o-", label=name)
    return figure


def free_optimisation(inputs: Inputs) -> Figure:
    figure, (lrs, values) = panels(
        ("Minimising Ω over every step's LR", "step", "LR"),
        ("Linear decay, but for the last few steps", "round", "Ω at the end"),
    )
    rounds = simulations.free_optimisation()
    for index in (0, 1, 3, len(rounds) - 1):
        lrs.plot(rounds[index], label=f"round {index}")
    line = linear(len(rounds[0]))
    lrs.plot(bound(line).best_lr * line.factors(), "k:", label="tuned linear")
    exact = optimal_factors(np.ones(line.steps))
    lrs.plot(bound(Schedule.from_factors(exact)).best_lr * exact, "k--", label="exact minimum")
    values.plot([bound(Schedule.from_factors(one)).at(1.0) for one in rounds], ".-")
    values.axhline(bound(line).best_value, color="k", linestyle=":", label="tuned linear")
    return figure
