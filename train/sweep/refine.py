"""`--refine`: add learning rates to each setting of a sweep until its lowest loss lies between two others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from lrplan.train.jobs.job import Job
from lrplan.train.settings.config import TrainConfig
from lrplan.train.sweep.grid import MOST_RUNS, grid_settings, plan_sweep, scale_of
from lrplan.train.sweep.run import SweepRunStatus, statuses_of

MOST_ADDED = 8  # learning rates, to one setting
FINEST, COARSEST, USUAL = math.sqrt(2), 4.0, 2.0  # the factor between an added learning rate and the last


class Cell(NamedTuple):
    """The runs of one point of the grid, which differ only in their seed."""

    config: TrainConfig
    runs: list[SweepRunStatus]
    loss: float | None  # the mean, once all of them have finished

    @property
    def diverged(self) -> bool:
        return any(each.state == "diverged" for each in self.runs)


def rows_of(statuses: Sequence[SweepRunStatus]) -> list[list[Cell]]:
    """A row of cells for each setting, by rising learning rate. Rows rise in scale, steps and cooldown."""

    def point(each: SweepRunStatus) -> tuple[float, ...]:
        config = each.job.config
        return (*scale_of(config), config.steps, config.cooldown or 0, config.lr)

    cells = []
    for _, group in groupby(sorted(statuses, key=point), point):
        runs = list(group)
        losses = [each.loss for each in runs if each.loss is not None]
        cells.append(Cell(runs[0].job.config, runs, fmean(losses) if len(losses) == len(runs) else None))
    return [list(row) for _, row in groupby(cells, lambda cell: point(cell.runs[0])[:-1])]


def open_side(row: Sequence[Cell]) -> int:
    """-1 or 1 if the row has ended, and a lower or a higher learning rate may be better. Else 0."""
    if any(each.state == "waiting" for cell in row for each in cell.runs):
        return 0
    losses = [cell.loss or math.inf for cell in row]
    best = losses.index(min(losses))
    return -1 if best == 0 else int(best == len(row) - 1)


def plan_refined(data: Path, out: Path, given: Mapping[str, Any]) -> list[Job]:
    """The grid, and the runs that its losses call for. They follow from the folder, so it can resume."""
    jobs, swept = plan_sweep(data, out, given), grid_settings(given)
    added: list[TrainConfig] = []
    for _ in range(MOST_ADDED if swept.refine else 0):
        more = []
        for row in rows_of(statuses_of(jobs)):
            if side := open_side(row):
                edge = row[0 if side < 0 else -1]
                lr = float(f"{edge.config.lr * _factor(sorted(swept.lrs or ()), side) ** side:.3g}")
                more += [replace(each.job.config, lr=lr, fork_steps=()) for each in edge.runs]
        if not more or len(jobs) + len(more) > MOST_RUNS:
            break
        added += more
        jobs = plan_sweep(data, out, given, added)
    return jobs


def _factor(lrs: Sequence[float], side: int) -> float:
    """The grid goes on as it ends."""
    if len(lrs) < 2:
        return USUAL
    low, high = lrs[:2] if side < 0 else lrs[-2:]
    return min(max(high / low, FINEST), COARSEST)
