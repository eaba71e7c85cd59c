"""Fit what a set of trials can tell about a target, and read the settings and the loss off the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrplan.analysis.sweeps.scale.coverage import NARROW, at_origin, enclosed, reaches
from lrplan.analysis.sweeps.scale.loss_law import LossLaw, fit_loss_law
from lrplan.analysis.sweeps.scale.trials import SITE, Point, Trials
from lrplan.analysis.sweeps.scale.valley import Valley, fit_valley

Z = 1.645  # of a 90% interval
# A law bends beyond its data. These are standard errors, added to those of the fit.
BEND = 0.1  # of a setting's logarithm, for each factor of e beyond the runs
LOSS_BEND = 0.15  # of the change in loss from the nearest runs
MARGIN = 2.0  # the advice stays this factor below a learning rate that diverged


class Prediction(NamedTuple):
    value: float
    low: float
    high: float


class Edge(NamedTuple):
    """Both are moved to the target's size."""

    diverged: float  # the lowest learning rate that diverged
    limit: float  # the highest that may be advised


@dataclass(frozen=True)
class Laws:
    trials: Trials
    tuned: tuple[str, ...]  # the axes besides the learning rate whose best values the runs show
    held: dict[str, float]  # the logarithms at which the others are kept
    conditions: tuple[str, ...]
    valley: Valley | None  # None if no grid encloses its best learning rate
    loss_law: LossLaw | None  # None if its runs do not reach the target
    loss_points: list[dict[str, float]]

    def has_lr(self, target: Point) -> bool:
        at = self.held | dict(target)
        same = all(
            abs(at[name] - log) < NARROW for name, log in self.held.items() if name not in self.conditions
        )
        return same and reaches(enclosed(self.trials, "lr", self.conditions), at, self.conditions)

    def beyond(self, target: Point) -> dict[str, float]:
        """The logarithm of the factor from the runs' range to the target, or 0 inside it."""
        logs = {name: values[np.isfinite(self.trials.losses)] for name, values in self.trials.logs.items()}
        return {n: at - float(np.clip(at, logs[n].min(), logs[n].max())) for n, at in target.items()}

    def setting(self, axis: str, target: Point) -> Prediction:
        assert self.valley is not None
        at = {name: log for name, log in (self.held | dict(target)).items() if name != axis}
        best = float(self.valley.best(axis, at))
        error = math.hypot(self.valley.error(axis, at), BEND * math.hypot(*self.beyond(target).values()))
        return Prediction(*np.exp([best, best - Z * error, best + Z * error]).tolist())

    def loss(self, target: Point, height: float = 0.0) -> Prediction | None:
        """Of a run that ends `height` above the best settings."""
        if self.loss_law is None:
            return None
        near = min(
            self.loss_points, key=lambda point: math.dist(*([p[n] for n in SITE] for p in (point, target)))
        )
        floor, before = (
            float(self.loss_law.loss(*(point[name] for name in SITE))) for point in (target, near)
        )
        error = math.hypot(
            self.loss_law.error(*(target[n] for n in SITE)), LOSS_BEND * (floor - before), height / 3
        )
        return Prediction(floor + height, max(floor + height - Z * error, 0), floor + height + Z * error)

    def edge(self, target: Point) -> Edge | None:
        """From the nearest runs that diverged. A size moves it as it moves the best learning rate."""
        assert self.valley is not None
        counts = np.ones(len(self.trials.losses), dtype=bool)
        for rows in self.trials.groups([name for name in self.trials.logs if name != "lr"]):
            below = self.trials.logs["lr"][rows] < self.trials.logs["lr"][rows[0]]
            counts[rows] = ~(below & np.isinf(self.trials.losses[rows]))  # that failure had another cause
        trials = self.trials.where(counts)
        diverged = np.isinf(trials.losses)
        if not diverged.any():
            return None
        slope = min(self.valley.exponent("lr", "parameters")[0], 0)
        lrs = trials.logs["lr"] + slope * (target["parameters"] - trials.logs["parameters"])
        distance = trials.distances(target)
        for name in trials.logs.keys() & {"batch_tokens", "weight_decay"}:  # within a factor of 2 is alike
            away = abs(trials.logs[name] - (self.held | dict(target)).get(name, trials.logs[name]))
            distance = distance + np.maximum(away - math.log(2), 0)
        near = distance <= distance[diverged].min() + NARROW
        lowest = lrs[near & diverged].min()
        # Runs that are more like the target, and were stable at that learning rate, count for more.
        lowest = max(
            lowest, lrs[~diverged & (distance < distance[diverged].min() - NARROW)].max(initial=-np.inf)
        )
        stable = lrs[near & ~diverged & (lrs <= lowest)].max(initial=-np.inf)
        limit = lowest - math.log(MARGIN)
        return Edge(math.exp(lowest), math.exp(min(limit, stable) if np.isfinite(stable) else limit))


def fit_laws(trials: Trials, target: Point) -> Laws:
    """`target` has the size and the tokens, and may fix the batch size."""
    others: list[str] = [name for name in ("batch_tokens", "weight_decay") if name in trials.logs]
    tuned = tuple(name for name in others if reaches(enclosed(trials, name, SITE), target, SITE))
    stable = trials.where(np.isfinite(trials.losses))
    varied = [name for name in others if name not in tuned and np.ptp(stable.logs[name]) >= NARROW]
    conditions = (*SITE, *varied)
    held = {name: _kept(stable, name, target, name in varied) for name in others if name not in tuned}
    if enclosed(trials, "lr", conditions):
        fit = fit_valley(stable.logs, stable.losses, ("lr", *tuned), conditions)
        valley, rows, floors, errors = fit.valley, fit.first, fit.floors, fit.floor_errors
    else:
        conditions, tuned = (*conditions, *tuned), ()
        held = {name: _kept(stable, name, target, name in conditions) for name in others}
        valley, rows = None, np.array([group[0] for group in stable.groups(conditions)])
        floors, errors = stable.losses[rows], 0.005 * stable.losses[rows]

    best: dict[tuple[float, ...], int] = {}  # for each size and length, its group with the lowest floor
    for at in np.argsort(floors):
        point = stable.point(rows[at])
        if all(abs(point[name] - target[name]) < NARROW for name in held.keys() & target.keys()):
            best.setdefault(tuple(point[name] for name in SITE), at)
    chosen = list(best.values())
    points, law = [stable.point(row) for row in rows[chosen]], None
    if reaches(points, target, SITE):
        size, tokens = (stable.logs[name][rows[chosen]] for name in SITE)
        law = fit_loss_law(size, tokens, floors[chosen], errors[chosen])
    return Laws(trials, tuned, held, conditions, valley, law, points)


def _kept(trials: Trials, name: str, target: Point, varied: bool) -> float:
    """That of the best run nearest the target. If the runs tie it to their size, it goes on as they do."""
    nearest = float(trials.logs[name][trials.nearest(target)])
    points = [trials.point(rows[0]) for rows in trials.groups((*SITE, name))]
    if (
        not varied
        or reaches(points, {**target, name: nearest}, (*SITE, name))
        or not reaches(points, target, SITE)
    ):
        return nearest
    away = np.array([[point[key] - target[key] for key in SITE] for point in points])
    return at_origin(away, np.array([point[name] for point in points]))


def settle(
    laws: Laws, target: Point, round_batch: Callable[[float], float] = round
) -> tuple[dict[str, Prediction], dict[str, float], Edge | None]:
    """The settings that `target` leaves open, the run that has them, and the edge that it keeps away from."""
    found, run = {}, laws.held | dict(target)
    for axis in (*laws.tuned, "lr"):
        if axis not in target:
            estimate = laws.setting(axis, run)
            value = round_batch(estimate.value) if axis == "batch_tokens" else float(f"{estimate.value:.3g}")
            found[axis] = Prediction(value, min(estimate.low, value), max(estimate.high, value))
            run[axis] = math.log(value)
    edge, lr = laws.edge(run), found["lr"]
    if edge and lr.value > edge.limit:
        value = float(f"{edge.limit:.3g}")
        lr, run["lr"] = Prediction(value, lr.low * value / lr.value, lr.high), math.log(value)
    found["lr"] = lr._replace(high=min(lr.high, edge.diverged)) if edge else lr
    return found, run, edge
