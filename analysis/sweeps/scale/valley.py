"""The loss near the best settings: one valley, whose centre moves as a power law of size and tokens.

All quantities are logarithms. A *condition* is what a run is given, such as its size, and an *axis* is a
setting that is tuned. Runs with equal conditions are a *group*, and each group has a floor of its own.
Every run has a say in the shape and in the laws, so no group needs a complete grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from lrplan.analysis.sweeps.scale.trials import Indices
from lrplan.scheduler.checks import Array

Logs = Mapping[str, Array | float]

# Priors on an exponent, as (mean, standard deviation). They matter where the runs span a narrow range.
# Adam's stable step falls as 1/width, and parameters grow as width squared. As a model gets wider at fixed
# tokens its gradient noise tends to a limit, so its best batch size does too.
SIZE_PRIORS = {"lr": (-0.5, 0.25), "batch_tokens": (0.0, 0.25)}
OPEN_PRIOR = (0.0, 1.0)
_SHAPE_PRIORS = {"depth": (-3.0, 3.0), "above": (-0.3, 0.7), "below": (-0.3, 0.7)}
_COUPLINGS = {
    ("lr", "batch_tokens", "slope"): (0.75, 0.25),  # between Adam's square root and SGD's linear rule
    ("lr", "batch_tokens", "knee"): (0.0, 1.5),
    ("lr", "weight_decay", "slope"): (-0.5, 0.5),  # -1 if only lr x weight decay counted
    ("weight_decay", "batch_tokens", "slope"): (0.5, 0.5),
}
MISFIT = 0.4  # of a run's height above the floor, which the shape may miss
REACH = 0.02  # of the loss: above this height, runs count for ever less
SCATTERS = np.geomspace(0.1, 0.8, 10)  # how far one group's centre may lie from the law


@dataclass(frozen=True)
class Valley:
    axes: tuple[str, ...]  # "lr" first
    origin: dict[str, float]  # the mean of each condition
    values: dict[tuple[str, ...], float]
    covariance: Array | None = None  # of the laws, in the order of `law_keys`
    scatter: float = 0.0
    noise: float = 0.0  # of the loss of one good run

    @property
    def law_keys(self) -> list[tuple[str, ...]]:
        return [(axis, "law", name) for axis in self.axes for name in ("", *self.origin)]

    def exponent(self, axis: str, condition: str) -> tuple[float, float]:
        """With its standard error."""
        assert self.covariance is not None
        at = self.law_keys.index((axis, "law", condition))
        return self.values[axis, "law", condition], float(np.sqrt(self.covariance[at, at]))

    def centre(self, axis: str, at: Logs) -> Array:
        terms = (self.values[axis, "law", name] * (at[name] - mean) for name, mean in self.origin.items())
        return np.asarray(self.values[axis, "law", ""] + sum(terms))

    def best(self, axis: str, at: Logs) -> Array:
        """The centre, moved for the other axes that `at` fixes."""
        best, values = self.centre(axis, at), self.values
        if (axis, "batch_tokens", "slope") in values and "batch_tokens" in at:
            away = at["batch_tokens"] - self.centre("batch_tokens", at)
            if axis == "lr":  # it rises with the batch until noise no longer limits it
                knee = values[axis, "batch_tokens", "knee"]
                away = np.logaddexp(0, knee) - np.logaddexp(0, knee - away)
            best = best + values[axis, "batch_tokens", "slope"] * away
        if (axis, "weight_decay", "slope") in values and "weight_decay" in at:
            away = at["weight_decay"] - self.best("weight_decay", at)
            best = best + values[axis, "weight_decay", "slope"] * away
        return best

    def height(self, at: Logs) -> Array:
        """The loss above the floor. An axis that `at` leaves out is at its best.

        With both steepnesses at 1, a wall is the bound's A/lr + B*lr + C.
        """
        values, total = self.values, np.zeros(())
        for axis in (axis for axis in self.axes if axis in at):
            away = np.clip(at[axis] - self.best(axis, at), -12, 12)
            up, down = (np.exp(min(values[axis, side], 2)) for side in ("above", "below"))
            wall = (np.expm1(up * away) / up + np.expm1(-down * away) / down) / (up + down)
            flatter = values[axis, "flatter"] * (at["tokens"] - self.origin["tokens"])
            total = total + np.exp(np.minimum(values[axis, "depth"] + flatter, 10)) * wall
        return total

    def error(self, axis: str, at: Logs) -> float:
        """The standard error of `best`, for a group that had no say in the fit."""
        assert self.covariance is not None
        slopes = (
            np.array([self.moved(key).best(axis, at) - self.best(axis, at) for key in self.law_keys]) / _H
        )
        return float(np.sqrt(slopes @ self.covariance @ slopes + self.scatter**2))

    def moved(self, key: tuple[str, ...]) -> "Valley":
        return replace(self, values=self.values | {key: self.values[key] + _H})


_H = 1e-5  # the step of a finite difference


def fit_valley(
    runs: Mapping[str, Array], losses: Array, axes: tuple[str, ...], conditions: tuple[str, ...]
) -> "ValleyFit":
    """`runs` have not diverged."""
    table = np.column_stack([runs[name] for name in conditions])
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    origin = {name: float(runs[name][first].mean()) for name in conditions}
    lowest = np.full(len(first), np.inf)
    np.minimum.at(lowest, group, losses)
    seen, level = losses - lowest[group], float(np.median(lowest))
    priors = _priors(axes, conditions, {axis: float(np.median(runs[axis][seen == 0])) for axis in axes})
    mean, spread = np.array(list(priors.values())).T

    def valley_of(vector: Array) -> Valley:
        return Valley(axes, origin, dict(zip(priors, vector.tolist(), strict=True)))

    def centred(values: Array) -> Array:
        """Less each group's weighted mean, which its floor takes up."""
        return np.asarray(
            values - (np.bincount(group, weights * values) / np.bincount(group, weights))[group]
        )

    def misses(vector: Array) -> Array:
        return np.append(
            centred(losses - valley_of(vector).height(runs)) * weights**0.5, (vector - mean) / spread
        )

    vector, noise = mean, 0.002 * level
    weights = _doubt(seen, noise, level) ** -2
    for _ in range(3):  # each round takes the noise, and which runs are outliers, from the one before
        vector = least_squares(misses, vector, method="lm", ftol=1e-4, max_nfev=30 * len(mean)).x
        heights = valley_of(vector).height(runs)
        left = centred(losses - heights)
        noise = _noise(left, heights, group, len(mean), level)
        doubt = _doubt((np.minimum(heights, level) + seen) / 2, noise, level)
        weights = doubt**-2 / (1 + (left / doubt) ** 2 / 4)

    valley = valley_of(vector)
    slopes = [centred(valley.moved((axis, "law", "")).height(runs) - heights) / _H for axis in axes]
    pulls = np.column_stack([*slopes, centred(losses - heights)]) * weights[:, None] ** 0.5
    moments = np.zeros((len(first), len(axes) + 1, len(axes) + 1))
    np.add.at(moments, group, pulls[:, :, None] * pulls[:, None, :])
    design = np.column_stack([np.ones(len(first)), table[first] - list(origin.values())])
    pooled = _pool(replace(valley, noise=noise), priors, design, moments[:, :-1, :-1], moments[:, :-1, -1])
    total = np.bincount(group, weights)
    return ValleyFit(
        pooled,
        first,
        np.bincount(group, weights * (losses - heights)) / total,
        np.power(total, -0.5, dtype=float),
    )


@dataclass(frozen=True)
class ValleyFit:
    valley: Valley
    first: Indices  # a run of each group
    floors: Array
    floor_errors: Array


def _priors(
    axes: tuple[str, ...], conditions: tuple[str, ...], start: Mapping[str, float]
) -> dict[tuple[str, ...], tuple[float, float]]:
    priors: dict[tuple[str, ...], tuple[float, float]] = {}
    for axis in axes:
        priors[axis, "law", ""] = (start[axis], 3.0)
        priors |= {(axis, "law", name): OPEN_PRIOR for name in conditions}
        priors[axis, "law", "parameters"] = SIZE_PRIORS.get(axis, OPEN_PRIOR)
        priors |= {(axis, name): prior for name, prior in _SHAPE_PRIORS.items()}
        priors[axis, "flatter"] = (0.0, 0.5)
    return priors | {key: prior for key, prior in _COUPLINGS.items() if set(key[:2]) <= set(axes)}


def _doubt(heights: Array, noise: float, level: float) -> Array:
    return np.asarray(np.hypot(noise, MISFIT * heights * (1 + heights / (REACH * level))))


def _noise(left: Array, heights: Array, group: Indices, fitted: int, level: float) -> float:
    """From the misses of the lowest third of the runs. A small sweep, which any shape fits, gets more."""
    shared = np.bincount(group)[group] > 1
    low = shared & (heights <= np.quantile(heights[shared], 1 / 3))
    free = max(1 - (fitted / 2 + group.max() + 1) / len(left), 0.2)
    return max(1.4826 * float(np.median(abs(left[low]))) / free**0.5, 0.0005 * level)


def _pool(
    valley: Valley,
    priors: Mapping[tuple[str, ...], tuple[float, float]],
    design: Array,
    information: Array,
    pull: Array,
) -> Valley:
    """Fit the laws again, with each group's centre free to scatter about them.

    Otherwise a hundred runs of one group would count as a hundred tests of a power law. This is a
    random-effects regression, with the scatter that makes the groups' pulls most likely.
    """
    keys, unit = valley.law_keys, np.eye(len(valley.axes))
    now = np.array([valley.values[key] for key in keys])
    mean, spread = np.array([priors[key] for key in keys]).T

    def solve(scatter: float) -> tuple[float, Valley]:
        slack = np.linalg.inv(unit + scatter**2 * information)
        eased = np.einsum("gab,gb->ga", slack, pull)
        precision = np.einsum("gab,gi,gj->aibj", slack @ information, design, design).reshape(len(keys), -1)
        covariance = np.linalg.inv(precision + np.diag(spread**-2))
        force = (eased.T @ design).ravel() - (now - mean) / spread**2
        step = covariance @ force
        volume = np.linalg.slogdet(slack)[1].sum() + np.linalg.slogdet(covariance)[1]
        laws = dict(zip(keys, (now + step).tolist(), strict=True))
        found = replace(valley, values=valley.values | laws, covariance=covariance, scatter=float(scatter))
        return volume + scatter**2 * (pull * eased).sum() + force @ step, found

    return max(map(solve, SCATTERS), key=lambda pair: pair[0])[1]
