"""A picture of `lrplan scale`: the best settings and the loss against tokens and size, with the target."""

from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lrplan.analysis.sweeps.scale.advice import ScaleAdvice
from lrplan.analysis.sweeps.scale.trials import LABELS, SITE
from lrplan.analysis.wording import lr_text, short

TARGET = "#C1002A"


def draw(advice: ScaleAdvice) -> Figure:
    """A column for the loss and for each swept setting, and a colour for each size."""
    trials, names = advice.laws.trials, ("loss", *advice.laws.valley.axes)
    figure = Figure(figsize=(11, 7), layout="constrained")
    grid = figure.subplots(2, len(names), squeeze=False)
    best = trials.best()
    sizes = np.unique(best.logs["parameters"])
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(sizes)))
    for (across, name), axes in zip(product(SITE, names), grid.flat, strict=True):
        for size, colour in zip(sizes, colours, strict=True):
            runs = best.where(best.logs["parameters"] == size).trials
            xs, ys = ([getattr(run, key) for run in runs] for key in (across, name))
            axes.plot(xs, ys, "o-", color=colour, markersize=4, linewidth=1, label=short(runs[0].parameters))
        if (value := getattr(advice, name)) is not None:
            bar = abs(np.reshape(advice.interval[name] or (value, value), (2, 1)) - value)
            label = "Target, 90% interval"
            axes.errorbar(getattr(advice, across), value, bar, fmt="*", color=TARGET, ms=13, label=label)
        _label(axes.xaxis, across)
        _label(axes.yaxis, name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    target = f"{short(advice.parameters)} parameters ({trials.counting}) and {short(advice.tokens)} tokens"
    figure.suptitle(f"The best runs of each size and length, and the target of {target}")
    return figure


def _label(axis: Axis, name: str) -> None:
    axis.set_label_text(LABELS.get(name, name))
    axis.grid(alpha=0.2)
    low, high = axis.get_data_interval()
    if name != "loss" and low > 0:  # a weight decay may be 0
        axis.axes.set(**{"xscale" if name in SITE else "yscale": "log"})
        subs = (1, 1.5, 2, 3, 5, 7) if high < 4 * low else (1, 2, 5) if high < 12 * low else (1, 3)
        axis.set_major_locator(LogLocator(subs=subs if high < 100 * low else (1,)))
        text = lr_text if name == "lr" else "{:g}".format if name == "weight_decay" else short
        axis.set_major_formatter(lambda value, _: text(value))
        axis.set_minor_formatter(NullFormatter())
