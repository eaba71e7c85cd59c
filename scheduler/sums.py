"""The two sums behind the bound, taken from the end.

With R_k = Σ_{t≥k} η_t, the mass is R_1 and the noise is Σ_{k<T} η_k²G_k²/R_{k+1} + η_T·G_T². Then
T1 = D²/(2·mass) and T2 = noise/2. Every term is positive, so nothing cancels.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lrplan.scheduler.checks import Array, ScheduleError, per_step, positive
from lrplan.scheduler.pieces import Piece, evaluate

Norms = float | Array


class Sums(NamedTuple):
    mass: float
    noise: float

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
    return norms


def step_terms(pieces: tuple[Piece, ...], norms: Norms, begin: int, end: int) -> tuple[Array, Array]:
    """η and η²G² of the steps from `begin` up to `end`."""
    factors = evaluate(pieces, begin, end)
    return factors, np.square(factors * (norms if isinstance(norms, float) else norms[begin:end]))


class Stretch:
    """Steps that others follow, prepared so that many continuations can be tried."""

    def __init__(self, factors: Array, weights: Array) -> None:
        running = np.append(0.0, np.cumsum(factors[::-1]))
        self._weights, self._behind, self._mass = weights[::-1], running[:-1], float(running[-1])

    def followed_by(self, later: Sums) -> Sums:
        noise = float(np.sum(self._weights / (self._behind + later.mass)))
        return Sums(self._mass + later.mass, noise + later.noise)


def add_up(pieces: tuple[Piece, ...], norms: Norms, begin: int, end: int) -> Sums:
    """The sums of a run's last steps. It ends with its last step that moves."""
    factors, weights = step_terms(pieces, norms, begin, end)
    last = factors.size - 1 - np.argmax(factors[::-1] > 0)
    ending = Sums(float(factors[last]), float(weights[last] / factors[last]))
    return Stretch(factors[:last], weights[:last]).followed_by(ending)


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
