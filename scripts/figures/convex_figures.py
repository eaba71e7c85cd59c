"""Figures of gradient descent itself on convex problems: the drop is not an artefact of the bound."""

import numpy as np
import simulations
from canvas import COLOURS, Inputs, panels
from matplotlib.figure import Figure
from worst_case import worst_case_curve

from lrplan.scheduler import cosine, wsd


def worst_case(inputs: Inputs) -> Figure:
    figure, (axes,) = panels(("The exact worst case drops too", "step", "f(x) − f*"))
    steps = inputs.worst_case_steps
    for name, schedule in {"wsd": wsd(steps), "cosine": cosine(steps)}.items():
        upper = simulations.tuned_curve(schedule)
        axes.plot(np.arange(1, steps + 1), upper, "--", color=COLOURS[name], label=f"{name}: bound")
        axes.plot(
            *worst_case_curve(schedule, 5, inputs.cache),
            "o-",
            color=COLOURS[name],
            label=f"{name}: worst case",
        )
    axes.set_ylim(0, 4 * upper[-1])
    return figure


def convex_problem(inputs: Inputs) -> Figure:
    figure, (losses, paths) = panels(
        ("min ‖Ax − b‖∞ drops in the cooldown", "step", "loss (bold: mean of 10 steps)"),
        ("Paths from 0", "x₁", "x₂"),
    )
    problem = simulations.MaxResidual()
    for name, (path, values) in problem.descents().items():
        means = values[1:].reshape(-1, 10).mean(axis=1)
        losses.semilogy(values, color=COLOURS[name], alpha=0.2, linewidth=0.6)
        losses.semilogy(10 * np.arange(len(means)) + 5.5, means, color=COLOURS[name], label=name, zorder=3)
        paths.plot(*path.T, color=COLOURS[name], linewidth=0.8)
    losses.set_ylim(bottom=1e-5)
    grid = np.stack(np.meshgrid(np.linspace(*paths.get_xlim()), np.linspace(*paths.get_ylim())), axis=-1)
    paths.contour(grid[..., 0], grid[..., 1], problem.loss(grid), colors="#cccccc", linewidths=0.6, zorder=0)
    paths.plot(*problem.solution, "k*", label="solution")
    return figure
