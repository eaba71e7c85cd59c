"""The best base learning rate of one schedule, from the final losses of a few runs.

The bound says that the final loss is h(γ) = A/γ + B·γ + C in the base LR γ, with its minimum at √(A/B).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.logs.curve import LogError

Floats = NDArray[np.float64]

CONFIDENCE = 0.9
FEWEST_LRS = 3


@dataclass(frozen=True, kw_only=True)
class LRFit:
    """h(γ) = a/γ + b·γ + c with a, b, c ≥ 0, and a 90% interval for its best learning rate."""

    lrs: tuple[float, ...]  # of each run, rising
    losses: tuple[float, ...]
    a: float
    b: float
    c: float
    best_lr: float | None  # None where h only falls or only rises
    low: float | None  # None where the runs set no limit on that side
    high: float | None
    edge: str | None  # "lowest" or "highest", if the grid ends too soon on that side

    def loss_at(self, lr: ArrayLike) -> Floats:
        lrs = np.asarray(lr, dtype=np.float64)
        return self.a / lrs + self.b * lrs + self.c

    @property
    def best_loss(self) -> float | None:
        return float(self.loss_at(self.best_lr)) if self.best_lr else None

    def log_error(self, noise: float) -> float:
        """The standard error of ln best_lr, if each loss has the standard error `noise`."""
        return noise * _sensitivity(np.array(self.lrs), self.a, self.b)


def fit_best_lr(lrs: ArrayLike, losses: ArrayLike) -> LRFit:
    """Fit h to one final loss for each run. A learning rate may occur more than once.

    >>> lrs = np.array([1e-4, 5e-4, 1e-3, 4e-3])
    >>> round(fit_best_lr(lrs, 2e-5 / lrs + 5 * lrs + 2.9).best_lr, 6)
    0.002
    """
    lrs, values = _checked(lrs, losses)
    a, b, c = _solve(lrs, values)
    best = _best(a, b)
    grid = np.unique(lrs)
    winner = grid[np.argmin([values[lrs == lr].mean() for lr in grid])]
    low, high = _interval(lrs, values, best) if 0 < best < math.inf else (0, math.inf)
    edge = None
    if not grid[0] < best < grid[-1] or winner in (grid[0], grid[-1]):
        edge = "lowest" if winner == grid[0] or (best <= grid[0] and winner != grid[-1]) else "highest"
    return LRFit(
        lrs=tuple(lrs.tolist()),
        losses=tuple(values.tolist()),
        a=a,
        b=b,
        c=c,
        best_lr=_finite_or_none(best),
        low=_finite_or_none(low),
        high=_finite_or_none(high),
        edge=edge,
    )


def _checked(lrs: ArrayLike, losses: ArrayLike) -> tuple[Floats, Floats]:
    lrs, values = np.asarray(lrs, dtype=np.float64), np.asarray(losses, dtype=np.float64)
    if lrs.ndim != 1 or lrs.shape != values.shape:
        raise LogError(f"There are {lrs.size} learning rates but {values.size} losses. Give one loss a run.")
    bad = np.flatnonzero(~(np.isfinite(lrs) & (lrs > 0) & np.isfinite(values)))
    if len(bad):
        raise LogError(
            f"Run {bad[0]} has the LR {lrs[bad[0]]} and the loss {values[bad[0]]}. A learning rate must "
            "be positive and a loss finite: leave out a run that diverged."
        )
    if len(np.unique(lrs)) < FEWEST_LRS:
        raise LogError(f"The fit needs {FEWEST_LRS} different learning rates, but has {len(np.unique(lrs))}.")
    order = np.argsort(lrs, kind="stable")
    return lrs[order], values[order]


def _terms(lrs: Floats) -> Floats:
    return np.column_stack([1 / lrs, lrs, np.ones_like(lrs)])


def _solve(lrs: Floats, losses: Floats) -> list[float]:
    from scipy.optimize import nnls

    terms = _terms(lrs)
    scale = terms.max(axis=0)
    weights = nnls(terms / scale, losses)[0]
    weights[weights < 1e-12 * abs(losses).max()] = 0  # rounding must not put a minimum into a flat sweep
    return (weights / scale).tolist()


def _best(a: float, b: float) -> float:
    return math.sqrt(a / b) if b else math.inf


def half_width(error: float, freedom: int) -> float:
    """Half the width of a 90% interval, from a standard error and its degrees of freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error


def _sensitivity(lrs: Floats, a: float, b: float) -> float:
    slopes = _terms(lrs) * [a, b, 1]  # of h, in ln a, ln b and c
    return float(np.linalg.norm(np.array([0.5, -0.5, 0]) @ np.linalg.pinv(slopes)))


def _interval(lrs: Floats, losses: Floats, best: float) -> tuple[float, float]:
    """From the scatter about the fit, widened to hold each fit that leaves one learning rate out.

    The second part matters most: h is not exact, so its minimum depends on the grid.
    """
    grid = np.unique(lrs)
    ends = []
    if freedom := len(lrs) - 3:
        weights = _solve(lrs, losses)
        noise = math.sqrt(np.sum((_terms(lrs) @ weights - losses) ** 2) / freedom)
        width = half_width(noise * _sensitivity(lrs, *weights[:2]), freedom)
        ends += [best * math.exp(-width), best * math.exp(width)] if width < 10 else [0, math.inf]
    if len(grid) > FEWEST_LRS:
        for lr in grid:
            other = _best(*_solve(lrs[lrs != lr], losses[lrs != lr])[:2])
            # Without the only LR on one side of the minimum, the rest show only on which side it lies.
            ends.append(np.clip(other, min(grid[0], best), max(grid[-1], best)))
    else:  # h passes through any three points, so all they show is whether they enclose the minimum
        ends += [grid[0] if best > grid[0] else 0, grid[-1] if best < grid[-1] else math.inf]
    return float(min(best, *ends)), float(max(best, *ends))


def _finite_or_none(lr: float) -> float | None:
    return lr if 0 < lr < math.inf else None
