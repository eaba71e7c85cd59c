"""What the figures share: their inputs, their frame and their colours."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from real_runs import RealRuns

COLOURS = {
    "wsd": "#0072B2",
    "cosine": "#D55E00",
    "constant": "#888888",
    "linear": "#009E73",
    "1/sqrt": "#CC79A7",
    "1-sqrt": "#E69F00",
}


@dataclass(frozen=True)
class Inputs:
    cache: Path  # for the worst case's solves
    worst_case_steps: int
    real: RealRuns | None  # None: draw the theory alone


def panels(*labels: tuple[str, str, str]) -> tuple[Figure, list[Axes]]:
    """A row of panels, from the title, x label and y label of each."""
    figure = Figure(figsize=(3.9 * len(labels), 3.2), layout="constrained")
    row = list(figure.subplots(1, len(labels), squeeze=False)[0])
    for axes, (title, x, y) in zip(row, labels, strict=True):
        axes.set(title=title, xlabel=x, ylabel=y)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row
