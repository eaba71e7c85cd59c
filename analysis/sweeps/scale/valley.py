"""The loss near the best settings: one valley, whose centre moves as a power law of size and tokens.

All quantities are logarithms. An *axis* is a setting that was swept. Each size and length has a floor of
its own, but every run has a say in the shape and in the laws, so no grid needs to be complete.
A height is measured in the tokens that it wastes, so it costs more nats where the loss falls faster.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from lrplan.analysis.sweeps.scale.loss_law import LossLaw
from lrplan.analysis.sweeps.scale.trials import AXES, NARROW, SITE, Logs, Point, Trials
from lrplan.scheduler.checks import Array

# Priors, as (mean, standard deviation). They decide what the runs leave open. Adam's stable step falls as
# 1/width, and parameters grow as width squared. The best batch size follows the tokens, and hardly the size.
SIZE_PRIORS = {"lr": (-0.5, 0.25), "batch_tokens": (0.0, 0.03), "weight_decay": (0.0, 0.5)}
_WALL = {"depth": (0, 3), "flatter": (0, 0.5), "above": (-0.3, 0.7), "below": (-0.3, 0.7)}
_COUPLINGS = {
    ("lr", "batch_tokens"): (0.75, 0.25),  # between Adam's square root and SGD's linear rule
    ("weight_decay", "batch_tokens"): (1.0, 0.5),  # AdamW forgets over batch / (lr x decay) tokens,
    ("weight_decay", "lr"): (-1.0, 0.5),  # and these two keep that the same
}
NOISE = 0.003  # of the loss: how closely the shape need follow the best runs
MISFIT = 0.4  # of a run's height above the floor, which the shape may miss
REACH = 0.02  # of the loss: above this height, runs count for ever less
SCATTER = 0.1  # of a best setting about its law, and of an exponent as the law bends
GRID = 0.35  # of the centre about the best runs, which is half a step in a grid of factors of two
_LAW = ("level", *SITE)


@dataclass(frozen=True)
class Valley:
    axes: tuple[str, ...]
    origin: dict[str, float]  # the mean size and length
    values: dict[tuple[str, str], float]
    covariances: dict[str, Array] = field(default_factory=dict)  # of each axis's law

    def centre(self, axis: str, at: Logs) -> Array:
        terms = (self.values[axis, name] * (at[name] - mean) for name, mean in self.origin.items())
        return np.asarray(self.values[axis, "level"] + sum(terms))

    def best(self, axis: str, at: Logs) -> Array:
        """The centre, moved for the earlier axes, which `at` must have."""
        best = self.centre(axis, at)
        for other in self.axes[: self.axes.index(axis)]:
            away = at[other] - self.centre(other, at)
            if axis == "lr":  # it rises with the batch until noise no longer limits it
                knee = self.values["lr", "knee"]
                away = np.logaddexp(0, knee) - np.logaddexp(0, knee - away)
            best = best + self.values[axis, other] * away
        return best

    def wall(self, axis: str, at: Logs) -> Array:
        """What one setting wastes. With both steepnesses at 1, it is the bound's A/lr + B*lr."""
        away = np.clip(at[axis] - self.best(axis, at), -12, 12)
        up, down = (np.exp(min(self.values[axis, side], 2)) for side in ("above", "below"))
        shape = (np.expm1(up * away) / up + np.expm1(-down * away) / down) / (up + down)
        flatter = self.values[axis, "flatter"] * (at["tokens"] - self.origin["tokens"])
        return np.asarray(np.exp(np.minimum(self.values[axis, "depth"] + flatter, 10)) * shape)

    def waste(self, at: Logs) -> Array:
        return np.asarray(sum(self.wall(axis, at) for axis in self.axes))

    def exponent(self, axis: str, name: str) -> tuple[float, float]:
        """With its standard error."""
        return self.values[axis, name], float(self.covariances[axis].diagonal()[_LAW.index(name)] ** 0.5)

    def error(self, axis: str, at: Point) -> float:
        """The standard error of `best`, for a size that had no say in the fit."""
        slopes = np.array([1, *(at[name] - mean for name, mean in self.origin.items())])
        return float(np.sqrt(slopes @ self.covariances[axis] @ slopes + SCATTER**2 * slopes @ slopes))


def fit_valley(trials: Trials, law: LossLaw) -> Valley:
    runs = trials.best(list(trials.logs))  # runs with equal numbers may differ in something unstated
    sites, best = list(trials.groups()), runs.best()
    swept = {name: [np.ptp(logs[rows]) >= NARROW for rows in sites] for name, logs in trials.logs.items()}
    axes = tuple(axis for axis in AXES if any(swept.get(axis, ())))
    origin = {name: float(best.logs[name].mean()) for name in SITE}
    priors = {key: prior for key, prior in _COUPLINGS.items() if set(key) <= set(axes)}
    priors["lr", "knee"] = (0.0, 1.5)
    for axis in axes:
        start = (np.median(best.logs[axis]), GRID), (0, 1), (0, 1)
        priors |= {(axis, name): prior for name, prior in (*zip(_LAW, start, strict=True), *_WALL.items())}
    mean, spread = np.array(list(priors.values())).T
    site = np.unique(runs.offsets(origin), axis=0, return_inverse=True)[1]
    seen, level = runs.losses - best.losses[site], np.median(best.losses)
    slopes = law.slope(runs.logs)

    def valley_of(vector: Array) -> Valley:
        return Valley(axes, origin, dict(zip(priors, vector.tolist(), strict=True)))

    def misses(vector: Array) -> Array:
        """Each site's floor takes up its weighted mean."""
        left = runs.losses - slopes * valley_of(vector).waste(runs.logs)
        left -= (np.bincount(site, weights**2 * left) / np.bincount(site, weights**2))[site]
        return np.append(left * weights, (vector - mean) / spread)

    def weights_at(heights: Array) -> Array:
        return np.asarray(1 / np.hypot(NOISE * level, MISFIT * heights * (1 + heights / (REACH * level))))

    vector, weights = mean, weights_at(seen)
    for _ in range(3):  # each round takes the heights, and which runs are outliers, from the one before
        vector = least_squares(misses, vector, method="lm", ftol=1e-4, max_nfev=30 * len(mean)).x
        left = misses(vector)[: len(seen)] / weights
        weights = weights_at((np.minimum(slopes * valley_of(vector).waste(runs.logs), level) + seen) / 2)
        weights /= np.hypot(1, left * weights / 2)

    # A hundred runs of one grid are only one test of a power law. So the priors on size are weighed against
    # each law as if it were fitted to one point for each size and length.
    valley, size_priors, first = valley_of(vector), dict(SIZE_PRIORS), best.trials[0]
    if "muon" in dict(first.recipe).get("optimizer", ""):
        size_priors["lr"] = (-0.25 if first.folder else 0.0, 0.25)  # only our step grows, as width^(1/2)
    valley.values.setdefault(("lr", "parameters"), size_priors["lr"][0])
    for axis in axes:
        offsets, keys = best.offsets(origin)[swept[axis]], [(axis, name) for name in _LAW]
        design = np.column_stack([np.ones(len(offsets)), offsets]) / SCATTER
        information = design.T @ design
        prior, doubt = np.array([priors[keys[0]], size_priors[axis], priors[keys[2]]]).T
        for _ in range(3):
            covariance = valley.covariances[axis] = np.linalg.inv(information + np.diag(doubt**-2))
            weighed = covariance @ (information @ [valley.values[key] for key in keys] + prior / doubt**2)
            if axis == "lr":  # recipes differ in this, so the prior gives way to runs that contradict it
                doubt = np.maximum(doubt, abs(weighed - prior))
        valley.values.update(zip(keys, weighed.tolist(), strict=True))
    return valley
