"""The loss as a function of the learning rates that led to it.

It keeps the two terms of the bound, progress and noise, but feeds them the effective learning rate: the
learning rate over the size of the weights, which updates raise and weight decay lowers. docs/theory.md has
the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

Floats = NDArray[np.float64]

# Fractions of a history: blocks that grow through its first tenth, then even ones up to its last tenth.
_FIRST_EDGES = np.concatenate([[0], np.geomspace(5e-4, 0.1, 14), np.linspace(0.1, 0.9, 25)[1:-1]])
_LATE_BLOCKS = 36
_IDLE_LR = 1e-30  # stands for a learning rate of 0, which has no logarithm


class Histories(NamedTuple):
    """One row for each loss: the steps before it, in blocks that are narrow at both ends."""

    widths: Floats  # (losses, blocks), in steps
    lrs: Floats  # (losses, blocks), the mean learning rate of each block

    @classmethod
    def of(cls, lrs: Floats, steps: NDArray[np.int64]) -> "Histories":
        """Summarise the first `steps[i]` learning rates, for each i. Step 0 is taken as step 1."""
        end = np.maximum(steps, 1)[:, None]
        last_block = np.minimum(0.5, end[:, 0] / 100)
        lags = np.geomspace(end[:, 0] / 10, last_block, _LATE_BLOCKS, axis=1)
        edges = np.hstack([end * _FIRST_EDGES, end - lags, end])
        floors = np.minimum(edges.astype(np.int64), end - 1)
        marks = np.unique(floors)
        sums = np.append(0, np.cumsum(np.add.reduceat(lrs[: end.max()], marks)))  # copies no long schedule
        area = sums[np.searchsorted(marks, floors)] + (edges - floors) * lrs[floors]
        widths = np.diff(edges)
        return cls(widths, np.maximum(np.diff(area) / widths, _IDLE_LR))

    @classmethod
    def stack(cls, parts: Sequence["Histories"]) -> "Histories":
        return cls(np.vstack([part.widths for part in parts]), np.vstack([part.lrs for part in parts]))

    @property
    def steps(self) -> Floats:
        return self.widths.sum(axis=1)

    def mean_lr(self, last: float) -> Floats:
        """The mean learning rate over the given last fraction of each history."""
        passed = np.cumsum(self.widths, axis=1) / self.steps[:, None]
        shares = np.diff(np.maximum(passed - (1 - last), 0), prepend=0) / last
        return (shares * self.lrs).sum(axis=1)


class Shape(NamedTuple):
    """The parameters that the two terms depend on."""

    alpha: float  # how fast the progress term falls
    p: float  # the power of the effective learning rate in the noise
    q: float  # how fast noise is forgotten
    delay: float  # the steps, at the peak learning rate, before forgetting begins
    decay: float  # the weight decay
    initial: float  # the mean square of the weights at the start
    gamma: float  # the power of that mean square which divides the learning rate; 1/2 in theory
    extra: float  # what the progress term adds to gamma


def progress_and_noise(shape: Shape, histories: Histories, peak_lr: float) -> tuple[Floats, Floats]:
    """The effective steps made, and the noise not yet forgotten, at the end of each history."""
    widths, lrs = histories
    log_size = _log_weight_size(shape, histories)
    log_effective = np.log(lrs / peak_lr) - shape.gamma * log_size
    moved = np.exp(log_effective) * widths
    progress = (moved * np.exp(-shape.extra * log_size)).sum(axis=1)

    # The kernel (distance + delay)^-q is integrated exactly over each block.
    to_end = np.cumsum(moved[:, ::-1], axis=1)[:, ::-1]
    log_distance = np.log(np.pad(to_end, ((0, 0), (0, 1))) + shape.delay)
    kernel = -np.diff(log_distance * exprel((1 - shape.q) * log_distance))
    return progress, (kernel * np.exp((shape.p - 1) * log_effective)).sum(axis=1)


def _log_weight_size(shape: Shape, histories: Histories) -> Floats:
    """Solve dN/dt = lr²/initial - 2·decay·lr·N from N = 1, and give log N in each block."""
    widths, lrs = histories.widths.T, histories.lrs.T
    shrink = 2 * shape.decay * lrs * widths
    kept, added = np.exp(-shrink), exprel(-shrink) * lrs**2 * widths / shape.initial
    size = np.ones((len(widths) + 1, widths.shape[1]))
    for block in range(len(widths)):
        size[block + 1] = size[block] * kept[block] + added[block]
    return np.log((size[1:] + size[:-1]) / 2).T


class LossModel:
    """The loss, with its coefficients stated for a reference run so that they are all in nats.

    The reference run holds `peak_lr` for `steps` steps. It ends at the loss `level`, where progress lowers
    its loss by `slope` for each e-fold, and a linear cooldown over its last fifth would shed noise of `drop`.
    """

    def __init__(self, peak_lr: float, steps: int) -> None:
        self.peak_lr = peak_lr
        self.steps = steps
        cooled = peak_lr * np.minimum(1, np.arange(steps, 0, -1) / max(steps / 5, 2))
        self._reference = Histories.stack(
            [Histories.of(lrs, np.array([steps])) for lrs in (np.full(steps, peak_lr), cooled)]
        )

    def loss(self, level: float, slope: float, drop: float, shape: Shape, histories: Histories) -> Floats:
        both = Histories.stack([self._reference, histories])
        progress, noise = progress_and_noise(shape, both, self.peak_lr)
        to_gain = ((progress[2:] / progress[0]) ** -shape.alpha - 1) / shape.alpha
        return level + slope * to_gain + drop * (noise[2:] - noise[0]) / (noise[0] - noise[1])
