"""The best base learning rate of one schedule, from the final losses of a few runs.

The bound says that the final loss is h(γ) = A/γ + B·γ + C in the base LR γ, with its minimum at √(A/B).
Real valleys are often lopsided, and then a run far from the minimum would decide where it lies. So the
outer learning rates are dropped, the worst first, until h holds on the rest.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.wording import lr_text

Floats = NDArray[np.float64]

CONFIDENCE = 0.9
FEWEST_LRS = 3
# These two are fractions of the grid's lowest loss.
TOLERANCE = 0.0025  # the largest residual with which h holds; the paper's sweeps reach 0.0022
NEAR = 0.02  # a loss this close to the lowest is near the minimum


class LRFit:
    """h(γ) = a/γ + b·γ + c with a, b, c ≥ 0 on `fit_range`, and a 90% interval for the best LR.

    It takes one final loss for each run, at three learning rates or more. Each may have several runs.

    >>> lrs = np.array([1e-4, 5e-4, 1e-3, 4e-3])
    >>> round(LRFit(lrs, 2e-5 / lrs + 5 * lrs + 2.9).best_lr, 6)
    0.002
    >>> fit = LRFit([1.5e-3, 3e-3, 6e-3, 1.2e-2, 2.4e-2], [4.050, 3.970, 4.176, 4.485, 4.738])
    >>> round(fit.best_lr, 4), fit.fit_range
    (0.0026, (0.0015, 0.006))
    """

    def __init__(self, lrs: ArrayLike, losses: ArrayLike) -> None:
        runs = np.array([lrs, losses], dtype=np.float64)
        if not (np.isfinite(runs).all() and runs[0].min() > 0):
            raise LogError("A learning rate must be positive and a loss finite. Leave out a diverged run.")
        self._lrs, self._losses = runs[:, np.argsort(runs[0], kind="stable")]
        self.lrs: tuple[float, ...] = tuple(self._lrs.tolist())  # of each run, rising
        self.losses: tuple[float, ...] = tuple(self._losses.tolist())

        # What the mean loss at each learning rate says about the minimum, without h.
        grid, counts = np.unique(self._lrs, return_counts=True)
        self.grid, self.means = grid, np.array([self._losses[self._lrs == lr].mean() for lr in grid])
        self.winner = int(self.means.argmin())
        self.lowest = float(self.means[self.winner])
        # Seeds scatter far more at a learning rate that nearly diverges, so those do not count as noise.
        squares, freedom = self.repeat_scatter(grid[self.means <= self.lowest + NEAR * abs(self.lowest)])
        self.errors = np.sqrt(squares / max(freedom, 1) / counts)
        tied = np.flatnonzero(self.means - self.lowest <= 2 * np.hypot(self.errors, self.errors[self.winner]))
        padded = [0.0, *grid.tolist(), math.inf]
        self.bracket = padded[tied[0]], padded[tied[-1] + 2]  # the neighbours of the best and of its ties

        (self.a, self.b, self.c), self.fitted = self._fit()
        self.fit_range = float(self.fitted[0]), float(self.fitted[-1])
        self.is_local = len(self.fitted) < len(grid)  # h does not hold over the whole grid
        best, winner = _best(self.a, self.b), grid[self.winner]
        # None where h only falls or only rises, or where the runs set no limit on that side.
        self.best_lr, self.low, self.high = map(_finite_or_none, (best, *self._interval(best)))
        self.edge = None  # the side on which the grid ends too soon
        if not grid[0] < best < grid[-1] or winner in (grid[0], grid[-1]):
            is_low = winner == grid[0] or (best <= grid[0] and winner != grid[-1])
            self.edge = "lowest" if is_low else "highest"

    def runs_at(self, lrs: ArrayLike) -> tuple[Floats, Floats]:
        """The learning rates and losses of the runs at one of `lrs`."""
        kept = np.isin(self._lrs, lrs)
        return self._lrs[kept], self._losses[kept]

    def repeat_scatter(self, at: Floats) -> tuple[float, int]:
        """The sum of squares of the losses about the mean at their LR, and its degrees of freedom."""
        lrs, losses = self.runs_at(at)
        return float(np.sum((losses - self.means[np.searchsorted(self.grid, lrs)]) ** 2)), len(lrs) - len(at)

    def loss_at(self, lr: ArrayLike) -> Floats:
        """h on `fit_range`, and straight lines in ln γ through the mean losses on the rest of the grid."""
        lrs, grid = np.asarray(lr, dtype=np.float64), self.grid
        knots = np.where(np.isin(grid, self.fitted), self._h(grid), self.means)
        within = lrs.clip(grid[0], grid[-1])
        lines = np.interp(np.log(within), np.log(grid), knots)
        return self._h(lrs) + (within.clip(*self.fit_range) != within) * (lines - self._h(within))

    def _h(self, lrs: Floats) -> Floats:
        return self.a / lrs + self.b * lrs + self.c

    @property
    def best_loss(self) -> float | None:
        return float(self.loss_at(self.best_lr)) if self.best_lr else None

    def describe_best(self) -> str:
        if self.best_lr:
            return lr_text(self.best_lr) + (" (edge)" if self.edge else "")
        if self.edge == "lowest":
            return f"{lr_text(self.lrs[0])} or lower"
        return f"{lr_text(self.lrs[-1])} or higher"

    def describe_interval(self) -> str:
        if self.low and self.high:
            whole = (self.low, self.high) == (self.lrs[0], self.lrs[-1])
            return f"{lr_text(self.low)} to {lr_text(self.high)}{' (whole grid)' if whole else ''}"
        if self.low:
            return f"above {lr_text(self.low)}"
        return f"below {lr_text(self.high)}" if self.high else "unknown"

    def log_error(self, noise: float) -> float:
        """The standard error of ln best_lr, if each loss has the standard error `noise`."""
        if self.is_local:  # h may be wrong near the minimum too, so take it as uniform over the interval
            return math.log((self.high or self.lrs[-1]) / (self.low or self.lrs[0])) / math.sqrt(12)
        slopes = _terms(self._lrs) * [self.a, self.b, 1]  # of h, in ln a, ln b and c
        return noise * float(np.linalg.norm(np.array([0.5, -0.5, 0]) @ np.linalg.pinv(slopes)))

    def _interval(self, best: float) -> tuple[float, float]:
        grid = self.grid
        if not 0 < best < math.inf:
            return 0.0, math.inf
        low, high = self.bracket if self.is_local else self._spread(best)
        # An end that only ran out of grid is open, unless the run there is clearly worse than the best.
        is_flat = self.means - self.lowest <= TOLERANCE * abs(self.lowest)
        low = 0.0 if is_flat[0] and low == min(grid[0], best) else low
        return low, math.inf if is_flat[-1] and high == max(grid[-1], best) else high

    def _spread(self, best: float) -> tuple[float, float]:
        """From the scatter about the fit, widened to hold each fit that leaves one learning rate out.

        The second part matters most: h is not exact, so its minimum depends on the grid.
        """
        grid, ends = self.grid, [best]
        if freedom := len(self.lrs) - 3:
            noise = math.sqrt(np.sum((self._h(self._lrs) - self._losses) ** 2) / freedom)
            width = half_width(self.log_error(noise), freedom)
            ends += [best * math.exp(-width), best * math.exp(width)] if width < 10 else [0, math.inf]
        if len(grid) > FEWEST_LRS:
            for lr in grid:
                other = _best(*_solve(*self.runs_at(grid[grid != lr]))[:2])
                # Without the only LR on one side of the minimum, the rest show only on which side it lies.
                ends.append(np.clip(other, min(grid[0], best), max(grid[-1], best)))
        else:  # h passes through any three points, so all they show is whether they enclose the minimum
            ends += [grid[0] if best > grid[0] else 0, grid[-1] if best < grid[-1] else math.inf]
        return float(min(ends)), float(max(ends))

    def _fit(self) -> tuple[list[float], Floats]:
        """The weights of h, and the most learning rates around the best run on which it holds."""
        first, last = 0, len(self.grid) - 1
        while len(inside := self.grid[first : last + 1]) >= FEWEST_LRS:
            if self._holds(weights := _solve(*self.runs_at(inside)), slice(first, last + 1)):
                return weights, inside
            spare_first, spare_last = first < self.winner - 1, last > self.winner + 1
            if spare_first and (not spare_last or self.means[first] > self.means[last]):
                first += 1
            else:
                last -= 1
        return self._at_best_run(), self.grid[[self.winner]]

    def _holds(self, weights: list[float], window: slice) -> bool:
        grid, best = self.grid[window], _best(*weights[:2])
        tolerance = np.maximum(TOLERANCE * abs(self.lowest), 3 * self.errors[window])
        if np.any(abs(_terms(grid) @ weights - self.means[window]) > tolerance):
            return False
        if not self.bracket[0] <= best <= self.bracket[1]:
            return False
        if len(grid) > FEWEST_LRS or not grid[0] < best < grid[-1]:
            return True
        # h passes through almost any three points. Beside a cliff it does so by a dip that no run supports.
        return bool((_terms(np.array([best])) @ weights)[0] >= self._floor(best) - tolerance.max())

    def _floor(self, lr: float) -> float:
        """The lowest credible loss at `lr`, beside the best run: a convex valley flattens as it falls."""
        side = 1 if lr > self.grid[self.winner] else -1
        inner, outer = self.winner + side, self.winner + 2 * side
        floor = self.lowest - NEAR * abs(self.lowest)
        if not 0 <= outer < len(self.grid):
            return floor
        slope = (self.means[outer] - self.means[inner]) / math.log(self.grid[outer] / self.grid[inner])
        return max(floor, min(self.lowest, self.means[inner] + slope * math.log(lr / self.grid[inner])))

    def _at_best_run(self) -> list[float]:
        """An h through the best run and its flatter neighbour. Its minimum is that run, or past the edge."""
        lr = float(self.grid[self.winner])
        has_a, has_b = self.winner > 0, self.winner < len(self.grid) - 1
        beside = [i for i in (self.winner - 1, self.winner + 1) if 0 <= i < len(self.grid)]
        shape = has_a * (lr / self.grid[beside] - 1) + has_b * (self.grid[beside] / lr - 1)
        slopes = (self.means[beside] - self.lowest) / shape
        slope = float(min([*slopes[slopes > 0], abs(self.lowest) / 2]))  # the last keeps c ≥ 0
        return [has_a * slope * lr, has_b * slope / lr, self.lowest - (has_a + has_b) * slope]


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


def half_width(error: float, freedom: float) -> float:
    """Half the width of a 90% interval, from a standard error and its degrees of freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error


def _finite_or_none(lr: float) -> float | None:
    return lr if 0 < lr < math.inf else None
