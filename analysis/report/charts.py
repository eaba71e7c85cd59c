"""The lines of a report's charts, as plain data for page.js."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.report.runs import RunEntry, schedule_name
from lrplan.analysis.sweeps.fit import ScheduleGroup
from lrplan.analysis.sweeps.lr_fit import FEWEST_LRS, LRFit
from lrplan.analysis.wording import loss_text, lr_text
from lrplan.scheduler import bound

Line = dict[str, Any]
Writer = Callable[[float], str]

POINTS_IN_ALL = 60_000  # of one chart, shared among its runs
FEWEST_POINTS, MOST_POINTS = 200, 4000  # of one line
MOST_STORES = 8  # that get a chart
MOST_SHOWN = 8  # runs, when the page opens
LONGEST_BOUND = 2_000_000  # steps


def line(
    x: ArrayLike, y: ArrayLike, points: int = MOST_POINTS, since: int = 0, text: Writer = loss_text
) -> Line:
    """About `points` points at most. Each stretch keeps its lowest and highest, so no spike is lost.

    Values are rounded here, by `text`, so that a tooltip has the digits of the rest of the page.
    """
    xs, ys = np.asarray(x), np.asarray(y, dtype=np.float64)
    xs, ys = xs[xs >= since], ys[xs >= since]
    if len(ys) > points:
        width = math.ceil(2 * len(ys) / points)
        stretches = np.pad(ys, (0, -len(ys) % width), mode="edge").reshape(-1, width)
        starts = np.arange(0, len(ys), width)
        ends = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), [0, len(ys) - 1]]
        keep = np.unique(np.concatenate(ends))
        xs, ys = xs[keep], ys[keep]
    return {"x": xs.tolist(), "y": [float(text(v)) if math.isfinite(v) else None for v in ys.tolist()]}


def chart_data(
    tree: Sequence[RunEntry], chosen: RunEntry, comparison: Comparison, sweeps: Iterable[list[ScheduleGroup]]
) -> dict[str, Any]:
    losses = line(chosen.curve.steps, chosen.curve.losses, 1000)
    return {
        "runs": run_lines(tree, chosen),
        "sweeps": [list(map(_sweep_lines, group)) for group in sweeps],
        "measured": {"name": f"measured {chosen.loss_name}", **losses},
        "forecast": _forecasts(comparison),
        "bound": _bounds(comparison),
    }


def charted_stores(tree: Sequence[RunEntry]) -> list[str]:
    """The keys of all that is only watched, and of the stores with the largest share in any run."""
    keys = sorted({key for entry in tree for key in entry.named_curves})
    shares = {key: max(each.mixture.get(key.removeprefix("val_loss/"), 0) for each in tree) for key in keys}
    left_out = sorted(filter(shares.get, keys), key=lambda key: -shares[key])[MOST_STORES:]
    return sorted((key for key in keys if key not in left_out), key=lambda key: key.partition("/")[2])


def run_lines(tree: Sequence[RunEntry], chosen: RunEntry) -> list[dict[str, Any]]:
    points = min(max(POINTS_IN_ALL // len(tree), FEWEST_POINTS), MOST_POINTS)
    lineage = [chosen, *chosen.ancestors]
    nearest = [
        *lineage,
        *(entry for entry in tree if lineage[-1] in entry.ancestors and entry not in lineage),
    ]
    shown = tree if len(tree) <= MOST_SHOWN else nearest[:MOST_SHOWN]
    stores = charted_stores(tree)
    return [_run(entry, points, stores) | {"shown": entry in shown} for entry in tree]


def _run(entry: RunEntry, points: int, stores: Sequence[str]) -> dict[str, Any]:
    curve, norms = entry.curve, entry.curve.grad_norms
    joint = max(curve.steps[curve.steps <= entry.start], default=0)  # so that it meets its parent's line
    corners = sorted({0, entry.start, len(curve.lrs), *(change.step for change in curve.changes)})
    is_wsd = 0 < entry.kind.cooldown < 1 and entry.kind.shape != "other"
    return {
        "number": entry.number,
        "name": curve.name,
        "label": entry.label,
        "settings": [entry.title, *entry.details, entry.health.kind],
        "wsd": entry.kind.cooldown if is_wsd else None,
        "tokens": [[step, entry.tokens_at(step)] for step in corners],
        "loss": line(curve.steps, curve.losses, points, joint),
        "rate": line(np.arange(1, len(curve.lrs) + 1), curve.lrs, points // 2, entry.start, lr_text),
        "norm": norms and line(norms.steps, norms.values, points, entry.start, "{:.4g}".format),
        **{
            f"store{i}": line(list(losses), list(losses.values()), points // 2, joint)
            for i, name in enumerate(stores)
            if (losses := entry.named_curves.get(name))
        },
    }


def _forecasts(comparison: Comparison) -> list[Line]:
    curve, planned = comparison.history.curve, comparison.history.schedule
    if comparison.forecast is None or curve is None:
        return []
    steps = np.unique(np.linspace(max(curve.steps[0], 1), planned.steps, 200).round().astype(np.int64))
    lrs = comparison.history.lrs(planned, planned.steps)
    lines = [{"name": "as planned", **line(steps, comparison.forecast.predict(lrs, steps))}]
    for each in (candidate for candidate in comparison.candidates if candidate.loss):
        steps, (loss, low, high) = comparison.path(each, points=100)
        band = [line(steps, low), line(steps, high)] if each is comparison.recommended else None
        lines.append({"name": each.method, "band": band, **line(steps, loss)})
    return lines


def _bounds(comparison: Comparison) -> list[Line]:
    """At the learning rate that is best for the schedule that was tuned, as the plans assume."""
    planned = comparison.history.schedule
    lr = bound(planned.tuned).best_lr
    courses = [
        ("as planned", planned, 0),
        *((each.method, each.schedule, each.start) for each in comparison.candidates),
    ]
    return [
        {"name": name, **line(np.arange(1, schedule.steps + 1), bound(schedule).curve(lr), 400, start)}
        for name, schedule, start in courses
        if schedule.steps <= LONGEST_BOUND
    ]


def _sweep_lines(member: ScheduleGroup) -> dict[str, Any]:
    fit = member.fit
    lrs = np.geomspace(fit.lrs[0], fit.lrs[-1], 60)
    return {
        "name": schedule_name(member.kind),
        "runs": line([float(lr_text(lr)) for lr in fit.lrs], fit.losses),
        "fit": line(lrs, fit.loss_at(lrs), text=str),
        "best": fit.best_lr and fit.best_loss and line([float(lr_text(fit.best_lr))], [fit.best_loss]),
        "interval": [fit.low, fit.high],
        "predicted": None if member.is_reference else member.predicted_lr,
        "losses": _valley(fit),
    }


def _valley(fit: LRFit) -> list[float]:
    """The losses to have in view. A run far up one side would flatten the rest, so it may be left out."""
    lowest = min(*fit.losses, fit.best_loss or np.inf)
    heights = np.sort([fit.runs_at(lr)[1].max() - lowest for lr in fit.grid])
    return [float(lowest), float(lowest + heights[heights <= 3 * heights[FEWEST_LRS - 1]].max())]
