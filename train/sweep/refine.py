"""`--refine`: add learning rates to each setting of a sweep until its lowest loss lies between two others."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean

from lrplan.train.jobs.job import Job
from lrplan.train.sweep.grid import Point
from lrplan.train.sweep.plan import MOST_RUNS, Sweep
from lrplan.train.sweep.run import SweepRunStatus, statuses_of

MOST_ADDED = 8  # learning rates, to one setting
FINEST, COARSEST, USUAL = math.sqrt(2), 4.0, 2.0  # the factor between an added learning rate and the last


def open_edges(sweep: Sweep, statuses: Sequence[SweepRunStatus]) -> Iterator[tuple[int, list[Point]]]:
    """Each setting that has ended with its best LR lowest (-1) or highest (1), and its points at that LR."""
    rows: dict[object, dict[float, list[SweepRunStatus]]] = defaultdict(lambda: defaultdict(list))
    for each in statuses:
        point = sweep.point_in[each.job.run.path]
        rows[point.key("lr", "seed")][point.config.lr].append(each)
    for row in rows.values():
        losses = {lr: fmean(each.loss or math.inf for each in row[lr]) for lr in sorted(row)}
        best = min(losses, key=losses.__getitem__)
        has_ended = all(each.state != "waiting" for runs in row.values() for each in runs)
        if has_ended and best in (min(row), max(row)):
            yield -1 if best == min(row) else 1, [sweep.point_in[each.job.run.path] for each in row[best]]


def plan_refined(sweep: Sweep) -> list[Job]:
    """The grid, and the runs that its losses call for. They follow from the folder, so it can resume."""
    jobs, added, lrs = sweep.jobs(), list[Point](), sorted(sweep.axes.get("lr", ()))
    for _ in range(MOST_ADDED if sweep.grid.refine else 0):
        edges = [(side, each) for side, points in open_edges(sweep, statuses_of(jobs)) for each in points]
        if not edges or len(jobs) + len(edges) > MOST_RUNS:
            break
        added += [point.at_lr(point.config.lr * _factor(lrs, side) ** side) for side, point in edges]
        jobs = sweep.jobs(added)
    return jobs


def _factor(lrs: Sequence[float], side: int) -> float:
    """The grid goes on as it ends."""
    if len(lrs) < 2:
        return USUAL
    low, high = lrs[:2] if side < 0 else lrs[-2:]
    return min(max(high / low, FINEST), COARSEST)
