"""What the runs determine for a target, and the cheapest runs that would settle the rest."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrplan.analysis.sweeps.scale.trials import SITE, Indices, Point, Trials
from lrplan.scheduler.checks import Array

NARROW = 0.1  # runs that differ by less than this in a logarithm show no trend along it
STEPS = {"lr": 2.0, "batch_tokens": 2.0, "weight_decay": 3.0}  # the factor to the next value to try


class Needed(NamedTuple):
    """Runs to add: every combination of these values."""

    settles: str  # a key of the advice, such as "batch_tokens"
    parameters: float
    tokens: float
    batch_tokens: tuple[float, ...]
    lr: tuple[float, ...]
    weight_decay: tuple[float, ...]  # empty if the runs do not state it

    @property
    def runs(self) -> int:
        return len(self.batch_tokens) * len(self.lr) * max(len(self.weight_decay), 1)


def unreached(points: Sequence[Point], target: Point, names: Sequence[str]) -> float:
    """How far the target lies off the line or plane in which the points vary."""
    if not points:
        return math.inf
    table = np.array([[point[name] for name in names] for point in points])
    off, table = np.array([target[name] for name in names]) - table.mean(axis=0), table - table.mean(axis=0)
    directions = np.linalg.eigh(table.T @ table)[1]
    return float(np.linalg.norm((off @ directions)[np.ptp(table @ directions, axis=0) < NARROW]))


def reaches(points: Sequence[Point], target: Point, names: Sequence[str]) -> bool:
    return unreached(points, target, names) < NARROW


def at_origin(points: Array, values: Array) -> float:
    """Of the plane through them, which is level where they do not vary."""
    slopes = np.linalg.lstsq(points - points.mean(axis=0), values - values.mean(), rcond=0.05)[0]
    return float(values.mean() - slopes @ points.mean(axis=0))


def open_sides(trials: Trials, rows: Indices, axis: str) -> list[int]:
    """-1 if no run of the group has a lower value than its best run, and 1 if none has a higher one."""
    values = trials.logs[axis][rows]
    return [side for side in (-1, 1) if (side * (values - values[0])).max() < NARROW]


def enclosed(trials: Trials, axis: str, names: Sequence[str]) -> list[dict[str, float]]:
    """The best run of each group in which it lies between others."""
    return [trials.point(rows[0]) for rows in trials.groups(names) if not open_sides(trials, rows, axis)]


def cheapest_runs(trials: Trials, axis: str, target: Point, names: Sequence[str]) -> list[Needed]:
    """Widen the grids of the cheapest groups. If that cannot reach the target, halve the size or length."""
    groups = sorted(trials.groups(names), key=lambda rows: sum(trials.logs[name][rows[0]] for name in SITE))
    known, needed = enclosed(trials, axis, names), []
    first = trials.point(groups[0][0])
    offers = [(trials.point(rows[0]), open_sides(trials, rows, axis)) for rows in groups]
    for name in names:
        varied = first | {name: first[name] - math.log(2) if name in SITE else target[name]}
        if name not in SITE or abs(first[name] - target[name]) >= NARROW or len(groups) > 1:
            offers.append((varied, [-1, 0, 1]))
    for point, sides in offers:
        if reaches(known, target, names):
            break
        if not reaches(known, point, names):
            known.append(point)
            needed.append((point, sides))
    for offer in reversed(needed[:]):  # one that added a direction in which the target does not lie
        if reaches(rest := [point for point in known if point is not offer[0]], target, names):
            known = rest
            needed.remove(offer)
    return [_runs_at(trials, point, axis, sides) for point, sides in needed]


def _runs_at(trials: Trials, point: Point, axis: str, sides: Sequence[int]) -> Needed:
    """Another batch size or weight decay has another best learning rate, so each gets three."""

    def values(name: str) -> tuple[float, ...]:
        if name not in point:
            return ()
        steps = sides if name == axis else (-1, 0, 1) if name == "lr" else (0,)
        if name == "weight_decay" and name != axis:
            return (trials.value(name, point[name]),)
        found = (math.exp(point[name]) * STEPS[name] ** step for step in steps)
        return tuple(round(value) if name == "batch_tokens" else float(f"{value:.3g}") for value in found)

    size, tokens = (round(math.exp(point[name])) for name in SITE)
    return Needed(axis, size, tokens, values("batch_tokens"), values("lr"), values("weight_decay"))
