"""The loss as a function of the learning rates that led to it.

It keeps the two terms of the bound, progress and noise, but feeds them the effective learning rate: the
learning rate over the size of the weights, which updates raise and weight decay lowers. docs/theory.md has
the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.scheduler import Schedule

Floats = NDArray[np.float64]

# Fractions of a history: blocks that grow through its first tenth, then even ones up to its last tenth.
_FIRST_EDGES = np.concatenate([[0], np.geomspace(5e-4, 0.1, 14), np.linspace(0.1, 0.9, 25)[1:-1]])
_LATE_BLOCKS = 36
_SAMPLES = (np.arange(8) + 0.5) / 8  # the places in a block at which a learning rate is looked up
_IDLE_LR = 1e-30  # stands for a learning rate of 0, which has no logarithm


class Histories(NamedTuple):
    """One row for each loss: the steps before it, in blocks that are narrow at both ends."""

    widths: Floats  # (losses, blocks), in steps
    lrs: Floats  # (losses, blocks), the mean learning rate of each block

    @classmethod
    def of(cls, lrs: Floats, steps: NDArray[np.int64]) -> "Histories":
        """Summarise the first `steps[i]` learning rates, for each i. Step 0 is taken as step 1."""
        end = np.maximum(steps, 1)[:, None]
        edges = _edges(end)
        floors = np.minimum(edges.astype(np.int64), end - 1)
        marks = np.unique(floors)
        sums = np.append(0, np.cumsum(np.add.reduceat(lrs[: end.max()], marks)))  # copies no long schedule
        area = sums[np.searchsorted(marks, floors)] + (edges - floors) * lrs[floors]
        widths = np.diff(edges)
        return cls(widths, np.maximum(np.diff(area) / widths, _IDLE_LR))

    @classmethod
    def sampled(cls, lrs_at: Callable[[NDArray[np.int64]], Floats], end: int) -> "Histories":
        """Runs of any length, at a fixed cost. `lrs_at` gives a row of learning rates for each run."""
        edges = _edges(np.array([[end]]))[0]
        widths = np.diff(edges)
        steps = (edges[:-1, None] + widths[:, None] * _SAMPLES).astype(np.int64)
        lrs = lrs_at(steps.ravel()).reshape(-1, *steps.shape).mean(axis=2)
        return cls(np.broadcast_to(widths, lrs.shape), np.maximum(lrs, _IDLE_LR))

    @classmethod
    def of_schedule(cls, schedule: Schedule, base_lr: Floats | float = 1.0) -> "Histories":
        """The whole run, at each of the base learning rates."""
        return cls.sampled(lambda steps: np.outer(base_lr, factors_at(schedule, steps)), schedule.steps)

    @classmethod
    def stack(cls, parts: Sequence["Histories"]) -> "Histories":
        return cls(np.vstack([part.widths for part in parts]), np.vstack([part.lrs for part in parts]))

    @property
    def steps(self) -> Floats:
        return self.widths.sum(axis=1)

    @property
    def cooled(self) -> Floats:
        """How far the last learning rate of each history lies below its peak, as a fraction of that."""
        return 1 - self.mean_lr(0.005) / self.lrs.max(axis=1)

    def mean_lr(self, last: float) -> Floats:
        """The mean learning rate over the given last fraction of each history."""
        passed = np.cumsum(self.widths, axis=1) / self.steps[:, None]
        shares = np.diff(np.maximum(passed - (1 - last), 0), prepend=0) / last
        return (shares * self.lrs).sum(axis=1)


def _edges(end: NDArray[np.int64]) -> Floats:
    lags = np.geomspace(end[:, 0] / 10, np.minimum(0.5, end[:, 0] / 100), _LATE_BLOCKS, axis=1)
    return np.hstack([end * _FIRST_EDGES, end - lags, end])


def factors_at(schedule: Schedule, steps: NDArray[np.int64]) -> Floats:
    return np.array([schedule(step) for step in steps.tolist()])


class Shape(NamedTuple):
    """The parameters that the two terms depend on. Each may be an array (models, 1, 1), for many at once."""

    alpha: float  # how fast the progress term falls
    p_minus_1: float  # p is the power of the effective learning rate in the noise
    q: float  # how fast noise is forgotten
    delay: float  # the steps, at the peak learning rate, before forgetting begins
    decay: float  # the weight decay
    initial: float  # the mean square of the weights at the start
    gamma: float  # κ in the manual: the power of that mean square which divides the LR; 1/2 in theory
    extra: float  # what the progress term adds to gamma


def progress_and_noise(shape: Shape, histories: Histories, peak_lr: float) -> tuple[Floats, Floats]:
    """The effective steps made, and the noise not yet forgotten, at the end of each history."""
    widths, lrs = histories
    log_size = _log_weight_size(shape, histories)
    log_effective = np.log(lrs / peak_lr) - shape.gamma * log_size
    progress = (np.exp(log_effective - shape.extra * log_size) * widths).sum(axis=-1, keepdims=True)

    # The kernel (distance + delay)^-q is integrated exactly over each block.
    to_end = np.cumsum((np.exp(log_effective) * widths)[..., ::-1], axis=-1)[..., ::-1]
    log_distance = np.log(np.concatenate([to_end, 0 * to_end[..., :1]], axis=-1) + shape.delay)
    power = 1 - shape.q + 1e-12
    kernel = -np.diff(np.expm1(power * log_distance)) / power
    return progress, (kernel * np.exp(shape.p_minus_1 * log_effective)).sum(axis=-1, keepdims=True)


def _log_weight_size(shape: Shape, histories: Histories) -> Floats:
    """Solve dN/dt = lr²/initial - 2·decay·lr·N from N = 1, and give log N in each block."""
    widths, lrs = histories
    shrink = 2 * shape.decay * lrs * widths + 1e-12
    kept, added = np.exp(-shrink).T, (-np.expm1(-shrink) / shrink * lrs**2 * widths / shape.initial).T
    size = np.ones((len(kept) + 1, *kept.shape[1:]))
    for block in range(len(kept)):
        size[block + 1] = size[block] * kept[block] + added[block]
    return np.log((size[1:] + size[:-1]) / 2).T


@dataclass(frozen=True)
class Reference:
    """A wsd run of `steps` at `lr`, with a linear cooldown over its last fifth. Others are measured by it."""

    lr: float
    steps: int

    @cached_property
    def runs(self) -> Histories:
        """Two rows: without its cooldown, and with it."""
        lengths = np.array([[1], [max(self.steps / 5, 2)]])
        return Histories.sampled(lambda at: self.lr * np.minimum(1, (self.steps - at) / lengths), self.steps)

    def loss(self, slope: float, drop: float, shape: Shape, histories: Histories) -> Floats:
        """The loss above that of the first of `runs`.

        Progress lowers that run's loss by `slope` for each e-fold, and the cooldown sheds noise of `drop`.
        """
        progress, noise = progress_and_noise(shape, Histories.stack([self.runs, histories]), self.lr)
        held, cooled = noise[..., :1, :], noise[..., 1:2, :]
        to_gain = ((progress / progress[..., :1, :]) ** -shape.alpha - 1) / shape.alpha
        return (slope * to_gain + drop * (noise - held) / (held - cooled))[..., 2:, 0]
