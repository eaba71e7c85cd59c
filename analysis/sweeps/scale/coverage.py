"""What the runs determine for a target, and the cheapest runs that would settle the rest."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lrplan.analysis.sweeps.scale.trials import AXES, NARROW, SITE, Indices, Point, Trials
from lrplan.scheduler.checks import Array


class Needed(NamedTuple):
    """Runs to add: every combination of these values. A setting that the runs do not state has none."""

    settles: str  # a key of the advice, such as "batch_tokens"
    parameters: float
    tokens: float
    batch_tokens: tuple[float, ...] = ()
    lr: tuple[float, ...] = ()
    weight_decay: tuple[float, ...] = ()


def reaches(offsets: Array) -> bool:
    """Whether the origin lies on the line or plane in which these points vary."""
    if not len(offsets):
        return False
    mean = offsets.mean(axis=0)
    directions = np.linalg.eigh((offsets - mean).T @ (offsets - mean))[1]
    return bool(np.linalg.norm((mean @ directions)[np.ptp(offsets @ directions, axis=0) < NARROW]) < NARROW)


def at_origin(points: Array, values: Array) -> float:
    """Of the plane through them, which is level where they do not vary."""
    slopes = np.linalg.lstsq(points - points.mean(axis=0), values - values.mean(), rcond=0.05)[0]
    return float(values.mean() - slopes @ points.mean(axis=0))


def open_sides(trials: Trials, rows: Indices, axis: str) -> list[int]:
    """-1 if no run of the group has a lower value than its best run, and 1 if none has a higher one."""
    values = trials.logs[axis][rows]
    return [side for side in (-1, 1) if (side * (values - values[0])).max() < NARROW]


def enclosed(trials: Trials, axis: str, target: Point) -> Array:
    """The offsets of the sizes and lengths at which the best value lies between two others."""
    best = [rows[0] for rows in trials.groups() if not open_sides(trials, rows, axis)]
    return trials.offsets(target)[best]


def cheapest_runs(trials: Trials, axis: str, target: Point) -> Iterator[Needed]:
    """Widen the grids of the cheapest groups. If that cannot reach the target, halve the size or length."""
    groups = sorted(trials.groups(), key=lambda rows: sum(trials.logs[name][rows[0]] for name in SITE))
    offers = [(trials.point(rows[0]), open_sides(trials, rows, axis)) for rows in groups]
    first, known = offers[0][0], enclosed(trials, axis, target)
    moved = [name for name in SITE if abs(trials.logs[name] - target[name]).max() >= NARROW]
    offers += [(first | {name: first[name] - math.log(2)}, [-1, 0, 1]) for name in moved]
    for point, sides in offers:
        offset = [point[name] - target[name] for name in SITE]
        if not (reaches(known) or reaches(known - offset)):
            known = np.vstack([known, offset])
            factors: dict[str, Sequence[int]] = {"lr": (-1, 0, 1), axis: sides}  # another batch, another LR
            grid = {
                name: tuple(trials.value(name, point[name] + n * math.log(2)) for n in factors.get(name, [0]))
                for name in point.keys() & AXES
            }
            size, tokens = (round(math.exp(point[name])) for name in SITE)
            yield Needed(axis, size, tokens, **grid)
