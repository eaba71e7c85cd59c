"""A picture of `lrplan scale`: the best settings against size and tokens, and each size's losses."""

import io
import math
from collections.abc import Sequence
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.report.pictures import STYLES
from lrplan.analysis.sweeps.scale.advice import NEAR, ScaleAdvice, advise
from lrplan.analysis.sweeps.scale.sources import gather_runs
from lrplan.analysis.sweeps.scale.trials import LABELS, NAMES, SITE, Indices, Trials
from lrplan.analysis.wording import lr_text, short

MOST_SIZES, MOST_LENGTHS = 5, 4  # the largest and longest get a map
TARGET = "#C1002A"


def report_picture(curves: Sequence[LossCurve]) -> bytes | None:
    """A PNG for four times the largest size, at its longest length. None unless the runs are a sweep."""
    try:
        runs = gather_runs(curves)
    except LogError:  # many logs do not state a size
        return None
    largest = runs.trials.trials[list(runs.trials.groups())[-1][0]]
    advice = advise(runs, 4 * largest.parameters, largest.tokens)
    if advice.laws.valley is None:
        return None
    draw(advice).savefig(picture := io.BytesIO(), format="png", dpi=110)
    return picture.getvalue()


def draw(advice: ScaleAdvice) -> Figure:
    trials = advice.laws.trials
    by_size: dict[float, list[Indices]] = {}
    for rows in trials.groups():
        by_size.setdefault(trials.logs["parameters"][rows[0]], []).append(rows)
    maps = [sites[-MOST_LENGTHS:] for sites in by_size.values()][-MOST_SIZES:]
    heights = (6, 0.4 + 2.3 * len(maps))
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_trends(top, advice, list(by_size.values()))
    _draw_maps(bottom, trials, maps)
    return figure


def _draw_trends(figure: SubFigure, advice: ScaleAdvice, sizes: list[list[Indices]]) -> None:
    trials = advice.laws.trials
    names = [name for name in NAMES if name in ("lr", "loss") or np.ptp(trials.logs.get(name, 0)) > 0]
    grid = figure.subplots(2, len(names), sharex="row", sharey="col", squeeze=False)
    for across, row in zip(SITE, grid, strict=True):
        for name, axes in zip(names, row, strict=True):
            has_zero = name == "weight_decay" and not all(trial.weight_decay for trial in trials.trials)
            axes.set(xscale="log", yscale="linear" if name == "loss" or has_zero else "log")
            for sites, (colour, _), marker in zip(sizes, cycle(STYLES), cycle("os^Dvp")):
                best = [trials.trials[rows[0]] for rows in sites]
                xs, ys = ([getattr(trial, key) for trial in best] for key in (across, name))
                label = f"Best runs of {short(best[0].parameters)}"
                axes.plot(xs, ys, marker, color=colour, markersize=5, label=label)
                if across == "tokens":
                    _draw_law(axes, advice, name, across, best[0].parameters, (xs[0], xs[-1]), colour)
            xs = [*np.exp(trials.logs[across]), getattr(advice, across)]
            axes.set_xlim(min(xs) / 1.25, max(xs) * 1.25)
            size = advice.parameters if name == "loss" else advice.size_on_trend
            fixed = advice.tokens if across == "parameters" else size
            _draw_law(axes, advice, name, across, fixed, (min(xs), max(xs)), TARGET)
            if (value := getattr(advice, name)) is None:
                axes.axvline(xs[-1], color=TARGET, linestyle=":", label="Target, not determined")
            else:
                low, high = advice.interval[name] or (value, value)
                bar = [[value - low], [high - value]]
                label = "Target, 90% interval"
                axes.errorbar(xs[-1], value, bar, fmt="*", color=TARGET, ms=13, capsize=3, label=label)
    for (across, name), axes in zip(product(SITE, names), grid.flat, strict=True):
        axes.autoscale_view()
        _label(axes, across, name)
    handles = {
        label: handle
        for axes in grid[0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, fontsize=9, frameon=False)
    target = f"{short(advice.parameters)} parameters ({trials.counting}) and {short(advice.tokens)} tokens"
    figure.suptitle(f"The best settings, and the target of {target}")


def _draw_law(
    axes: Axes,
    advice: ScaleAdvice,
    name: str,
    across: str,
    other: float,
    span: tuple[float, float],
    colour: str,
) -> None:
    """The fit along `across`, where the other of size and tokens is `other`."""
    laws, xs = advice.laws, np.geomspace(*span, 30)
    if advice.interval[name] is None:
        return
    at = {key: np.log(xs if key == across else np.full(len(xs), other)) for key in SITE}
    if name == "loss":
        assert laws.loss_law
        ys = laws.loss_law.loss(*at.values())
    else:
        assert laws.valley
        ys = np.exp(laws.valley.best(name, {key: np.array(log) for key, log in laws.held.items()} | at))
    label = "Fit at the target's length or size" if colour == TARGET else None
    axes.plot(xs, ys, color=colour, linewidth=1, linestyle="--" if label else "-", label=label)


def _draw_maps(figure: SubFigure, trials: Trials, maps: list[list[Indices]]) -> None:
    grid = figure.subplots(len(maps), max(map(len, maps)), sharex=True, sharey=True, squeeze=False)
    logs, norm = (
        trials.logs,
        LogNorm(NEAR / 2, max(100 * NEAR, np.ptp(trials.losses[trials.losses < np.inf])), clip=True),
    )
    lrs, batches = (np.exp([logs[key].min() - 0.5, logs[key].max() + 0.5]) for key in ("lr", "batch_tokens"))
    for sites, row in zip(maps, grid, strict=True):
        for axes in row[len(sites) :]:
            axes.set_visible(False)
        for rows, axes in zip(sites, row, strict=False):
            axes.set(xlim=lrs, ylim=batches)
            axes.set(xscale="log", yscale="log")
            best = trials.trials[rows[0]]
            cells = np.column_stack([logs["lr"][rows], logs["batch_tokens"][rows]])
            cells, first = np.unique(cells, axis=0, return_index=True)  # each one's best decay and seed
            excess, (xs, ys) = trials.losses[rows[first]] - best.loss, np.exp(cells.T)
            ended, area = np.isfinite(excess), min(6000 / len(excess), 220)
            colours = np.maximum(excess[ended], NEAR / 2)
            dots = axes.scatter(xs[ended], ys[ended], area, colours, marker="s", norm=norm, cmap="viridis_r")
            axes.plot(xs[~ended], ys[~ended], "x", color="0.4", markersize=5)
            axes.plot(best.lr, best.batch_tokens, "k*", markersize=8)
            axes.set_title(f"{short(best.parameters)}, {short(best.tokens)} tokens: {best.loss:.3f}", size=10)
            _label(axes, "lr", "batch_tokens")
            axes.label_outer()
    figure.colorbar(dots, ax=grid, label="nats above the best run", format="%g", aspect=15 * len(maps))
    figure.suptitle("The loss of each size and length (★ best run, × diverged)")


def _label(axes: Axes, x: str, y: str) -> None:
    for name, axis in ((x, axes.xaxis), (y, axes.yaxis)):
        axis.set_label_text(LABELS.get(name, name))
        if axis.get_scale() == "log":
            low, high = sorted(axis.get_view_interval())
            decades = math.log10(high / low)
            axis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if decades < 1.3 else (1, 3) if decades < 2 else (1,))
            )
            text = short if name in (*SITE, "batch_tokens") else lr_text if name == "lr" else "{:g}".format
            axis.set_major_formatter(FuncFormatter(lambda value, _, text=text: text(value)))
            axis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=9)
    axes.grid(alpha=0.2)
