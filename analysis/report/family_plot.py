"""Pictures of runs."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lrplan.analysis.report.pictures import STYLES, save_picture
from lrplan.records import Run
from lrplan.scheduler import bound


def plot_family(runs: Mapping[str, Run], file: Path) -> None:
    """A run and its branches, by their labels: the learning rate, the validation loss, and the bound."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    lr, loss, omega = figure.subplots(1, 3, sharex=True)
    # The first steps would set the scale of the last two panels, and flatten all that follows.
    settled = 0.3 * min(run.schedule.steps for run in runs.values())
    for (label, run), (colour, dash) in zip(runs.items(), cycle(STYLES)):
        style = {"color": colour, "linestyle": dash, "label": label.replace("$", r"\$")}
        first = run.parent.step if run.parent else 0
        steps = np.arange(1, run.schedule.steps + 1)
        lr.plot(steps[steps >= first], run.lrs()[steps >= first], **style)
        rows = [row for row in run.metrics() if "val_loss" in row and row["step"] >= max(first, settled)]
        loss.plot([row["step"] for row in rows], [row["val_loss"] for row in rows], **style)
        shown = steps >= max(first, settled)
        omega.plot(steps[shown], bound(run.schedule).curve(bound(run.schedule.tuned).best_lr)[shown], **style)
    lr.set_title("Learning rate")
    loss.set_title("Validation loss, measured (nats)")
    omega.set_title("The bound, computed (lower is better)")
    for axes in figure.axes:
        axes.set_xlabel("step")
        axes.grid(alpha=0.25)
    loss.legend()
    save_picture(figure, file)
