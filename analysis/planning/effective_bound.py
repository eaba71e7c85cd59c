"""The bound's two terms, progress and noise, at AdamW's effective learning rate.

Updates grow the weights and weight decay shrinks them, d(w²)/dt = η² − 2ηλw², and a step matters less to
larger weights. With e = η/√w and S = Σe, progress is S^-0.5 and noise is Σ e²/(the sum of e still to come).
Sums run over a fixed number of blocks, so their cost does not depend on the number of steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.scheduler import Schedule

Floats = NDArray[np.float64]

EDGES = 1 - np.linspace(1, 0, 321) ** 2  # as shares of a run; narrow at the end, where the noise counts most
INITIAL_VARIANCE = 0.02**2 / 3  # the usual initialisation, over what momentum adds to the weights' growth
LAG = 0.001  # the share of a run that the loss needs to follow a change of the learning rate
COOLDOWN = 0.2  # of the reference run


def block_steps(ends: ArrayLike) -> NDArray[np.int64]:
    """The step in the middle of each block: (..., blocks), for runs that end at `ends`."""
    return (np.asarray(ends)[..., None] * (EDGES[1:] + EDGES[:-1]) / 2).astype(np.int64)


def sample(schedule: Schedule, end: int | None = None) -> Floats:
    """The factor in each block of a run that ends at `end`, by default the schedule's own end."""
    return np.array([schedule(step) for step in block_steps(end or schedule.steps).tolist()])


@dataclass(frozen=True)
class Reference:
    """A wsd run of `steps` at `lr`, with a linear cooldown of 0.2. Both of its terms count as 1."""

    lr: float
    steps: int
    weight_decay: float

    def terms(self, lrs: Floats, ends: ArrayLike) -> tuple[Floats, Floats]:
        """Progress and noise at the end of runs whose learning rates at `block_steps(ends)` are `lrs`."""
        own = self._own_moves
        moves, widths = self._moves(lrs, ends), np.asarray(ends)[..., None] * np.diff(EDGES)
        noise = self._noise(moves, widths) / self._noise(own, self.steps * np.diff(EDGES))
        return np.sqrt(own.sum() / np.maximum(moves.sum(axis=-1), 1e-12 * own.sum())), noise

    def cooldown_noise(self) -> float:
        """The noise that the reference run's cooldown removes."""
        return float(self.terms(np.full(len(EDGES) - 1, self.lr), (1 - COOLDOWN) * self.steps)[1]) - 1

    @cached_property
    def lrs(self) -> Floats:
        return self.lr * np.minimum(1, (1 - (EDGES[1:] + EDGES[:-1]) / 2) / COOLDOWN)

    @cached_property
    def _own_moves(self) -> Floats:
        return self._moves(self.lrs, self.steps)

    def _moves(self, lrs: Floats, ends: ArrayLike) -> Floats:
        """The sum of the effective learning rate over each block."""
        widths = np.asarray(ends)[..., None] * np.diff(EDGES)
        decay = 2 * self.weight_decay * lrs * widths + 1e-12
        growth = lrs**2 * widths * -np.expm1(-decay) / decay
        growth[..., 0] += INITIAL_VARIANCE * np.exp(-decay[..., 0])
        decayed = np.cumsum(decay, axis=-1)  # the recurrence is solved in logarithms: exp(decayed) overflows
        variance = np.exp(np.logaddexp.accumulate(np.log(growth + 1e-300) + decayed, axis=-1) - decayed)
        return lrs * widths / variance**0.25

    def _noise(self, moves: Floats, widths: Floats) -> Floats:
        to_come = np.cumsum(moves[..., ::-1], axis=-1)[..., ::-1] - moves / 2
        return np.sum(moves**2 / widths / (to_come + LAG * self._own_moves.sum()), axis=-1)
