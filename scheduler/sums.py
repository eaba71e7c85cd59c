"""The two sums behind the bound, taken from the end and a chunk at a time.

With R_k = Σ_{t≥k} η_t, the mass is R_1 and the noise is Σ_{k<T} η_k²G_k²/R_{k+1} + η_T·G_T². Then
T1 = D²/(2·mass) and T2 = noise/2. Every term is positive, so nothing cancels.
"""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lrplan.scheduler.checks import Array, ScheduleError, per_step, positive
from lrplan.scheduler.pieces import Piece, evaluate

CHUNK = 8192  # steps whose temporaries stay in the processor's cache

Norms = float | Array


class Sums(NamedTuple):
    mass: float = 0.0
    noise: float = 0.0

    def scaled(self, multiplier: float) -> "Sums":
        """The sums of the same final stretch with every factor multiplied by `multiplier`."""
        return Sums(multiplier * self.mass, multiplier * self.noise)

    @property
    def best_lr(self) -> float:
        """γ* for D = 1."""
        return (self.mass * self.noise) ** -0.5

    def omega(self, lr: float) -> float:
        """Ω for D = 1."""
        return (1 / (lr * self.mass) + lr * self.noise) / 2


def checked_norms(grad_norms: Any, *lengths: int) -> Norms:
    """One positive number, or an array of one of the given lengths."""
    if isinstance(grad_norms, Real):
        return positive("grad_norms", grad_norms)
    norms = per_step("grad_norms", grad_norms)
    if norms.size not in lengths:
        needed = " or ".join(map(str, sorted(set(lengths) - {0})))
        raise ScheduleError(
            f"grad_norms has length {norms.size}, but needs one value per step: {needed}. "
            "Interpolate norms that were logged less often, or give a single number."
        )
    if not norms.any():
        raise ScheduleError(
            "grad_norms is all zero, so no learning rate is best. Give measured norms, or leave it out."
        )
    return norms


def backwards(pieces: tuple[Piece, ...], norms: Norms, begin: int, end: int) -> Iterator[tuple[Array, Array]]:
    """Chunks of η and of η²G², last step first."""
    for stop in range(end, begin, -CHUNK):
        start = max(stop - CHUNK, begin)
        factors = evaluate(pieces, start, stop)
        part = norms if isinstance(norms, float) else norms[start:stop]
        yield factors[::-1], np.square(factors * part)[::-1]


def mass_behind(factors: Array, mass: float) -> tuple[Array, float]:
    """R_{k+1} for a chunk given last step first, and the mass with the chunk included."""
    running = np.append(0.0, np.cumsum(factors)) + mass
    return running[:-1], float(running[-1])


def add_up(pieces: tuple[Piece, ...], norms: Norms, begin: int, end: int, later: Sums | None = None) -> Sums:
    """The sums of the steps from `begin` up to `end`, and of the `later` ones that follow them."""
    mass, noise = later or Sums()
    for factors, weights in backwards(pieces, norms, begin, end):
        if mass == 0:  # the run ends with its last step that moves
            last = int(np.argmax(factors > 0))
            if factors[last] == 0:
                continue
            mass, noise = float(factors[last]), float(weights[last] / factors[last])
            factors, weights = factors[last + 1 :], weights[last + 1 :]
        behind, mass = mass_behind(factors, mass)
        noise += float(np.sum(weights / behind))
    return Sums(mass, noise)


def run_sums(pieces: tuple[Piece, ...], norms: Norms, steps: int) -> Sums:
    """The sums of a whole run, refused if they give no best learning rate."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = add_up(pieces, norms, 0, steps)
    if not 0 < sums.mass * sums.noise < np.inf:
        raise ScheduleError(
            "The bound has no finite value: on the steps that move, the factors or grad_norms are zero or "
            "too extreme for float64. Scale them so that the largest is near 1."
        )
    return sums


class Prefix:
    """The steps before a branch, prepared so that many continuations can be tried."""

    def __init__(self, pieces: tuple[Piece, ...], norms: Norms, end: int) -> None:
        self.mass = 0.0
        self._chunks = []
        for factors, weights in backwards(pieces, norms, 0, end):
            behind, self.mass = mass_behind(factors, self.mass)
            self._chunks.append((weights.copy(), behind))

    def followed_by(self, later: Sums) -> Sums:
        noise = sum(float(np.sum(weights / (behind + later.mass))) for weights, behind in self._chunks)
        return Sums(self.mass + later.mass, noise + later.noise)
