"""A picture of a comparison: the logged loss, and each candidate's forecast and learning rate."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.planning.candidate import LEVEL, Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.report.pictures import STYLES
from lrplan.analysis.wording import loss_text

_MOST_POINTS = 1500
_SETTLED = 0.3  # of the log: earlier losses would set the scale, and flatten all that follows


def draw(comparison: Comparison, candidates: Mapping[str, Candidate], target: float | None = None) -> Figure:
    """`candidates` by their labels. The recommended one, or else the last, is drawn with its interval."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    loss, lr = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    curve = comparison.history.curve
    assert curve is not None
    _draw_log(curve, loss, lr)
    ahead = {label: each for label, each in candidates.items() if each.steps_to_train and each.loss}
    banded = comparison.recommended or next(reversed(ahead.values()), None)
    width = max((candidate.schedule.steps for candidate in ahead.values()), default=0)
    styles = cycle([*STYLES[1:], STYLES[0], ("#D55E00", (0, (3, 1, 1, 1, 1, 1))), ("#56B4E9", (0, (1, 3)))])
    ends: list[int] = []
    # Extensions come first, so that they keep their colours.
    ordered = sorted(ahead.items(), key=lambda item: item[1] not in comparison.candidates)
    for (label, candidate), (colour, dash) in zip(ordered, styles, strict=False):
        style: dict[str, Any] = {"color": colour, "linestyle": dash}
        steps, (values, low, high) = comparison.path(candidate)
        end, least, most = (loss_text(row[-1]) for row in (values, low, high))
        loss.plot(steps, values, label=f"{label}: {end} ({least} to {most})", **style)
        if candidate is banded:
            loss.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
        beside = steps[-1] + 0.01 * width * ends.count(steps[-1])  # bars at one step would hide each other
        ends.append(steps[-1])
        margins = [[values[-1] - low[-1]], [high[-1] - values[-1]]]
        loss.errorbar(beside, values[-1], margins, color=colour, marker="o", markersize=4, capsize=2)
        at = np.append(steps[0] - 1, steps)
        lr.plot(at, [comparison.history.lr(candidate.schedule(step)) for step in at], **style)
    if target is not None:
        loss.axhline(target, color="0.3", linewidth=0.8, label=f"Target: {target:g}")

    loss.set_title(textwrap.fill(f"Forecast for {curve.name or 'the run'}", 100), size=10, parse_math=False)
    loss.set_ylabel(f"{curve.column or 'loss'} ({curve.unit})", parse_math=False)
    loss.legend(title=f"Final loss ({LEVEL:.0%} interval)", fontsize=9)
    lr.set(xlabel="step", ylabel="learning rate", ylim=(0, None))
    lr.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    for axes in (loss, lr):
        axes.grid(alpha=0.25)
    return figure


def _draw_log(curve: LossCurve, loss: Axes, lr: Axes) -> None:
    shown = np.flatnonzero((curve.steps >= _SETTLED * curve.steps[-1]) & np.isfinite(curve.losses))
    shown = shown[:: -(len(shown) // _MOST_POINTS + 1)]
    loss.plot(curve.steps[shown], curve.losses[shown], ".", color="0.5", markersize=4, label="Logged")
    steps = np.unique(np.linspace(0, curve.steps[-1] - 1, _MOST_POINTS).astype(np.int64))
    lr.plot(steps, curve.lrs[steps], color="0.5")
