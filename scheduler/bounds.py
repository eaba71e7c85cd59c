"""The bound on SGD for a convex problem, and the transfer of a learning rate that follows from it."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lrplan.scheduler.checks import Array, choice, number, positive
from lrplan.scheduler.curve import earlier_noise
from lrplan.scheduler.schedule import Schedule, as_schedule
from lrplan.scheduler.sums import Norms, checked_norms, run_sums, step_terms


@dataclass(frozen=True, eq=False)
class Bound:
    """Ω = t1/γ + γ·t2 at the base learning rate γ: t1 is the progress term, and t2 the gradient noise."""

    t1: float
    t2: float
    _schedule: Schedule = field(repr=False)
    _distance: float = field(repr=False)
    _norms: Norms = field(repr=False)
    _iterate: str = field(repr=False)

    @property
    def best_lr(self) -> float:
        """γ* = √(t1/t2)."""
        return math.sqrt(self.t1 / self.t2)

    @property
    def best_value(self) -> float:
        """Ω at γ*."""
        return 2 * math.sqrt(self.t1 * self.t2)

    def at(self, lr: float) -> float:
        """Ω at the last step."""
        lr = positive("lr", lr)
        return self.t1 / lr + lr * self.t2

    def curve(self, lr: float) -> Array:
        """Ω at every step: entry i is the bound after i + 1 updates. It has the shape of a loss curve."""
        lr = positive("lr", lr)
        t1, t2 = self.curve_terms()
        return t1 / lr + lr * t2

    def curve_terms(self) -> tuple[Array, Array]:
        """t1 and t2 at every step. A step with factor 0 repeats the last; t1 is infinite until one moves."""
        factors = self._schedule.factors()
        moves = factors > 0
        weights = ((factors * self._norms) ** 2 / 2)[moves]
        factors = factors[moves]
        t1 = self._distance**2 / 2 / np.cumsum(factors)
        if self._iterate == "best":
            t2 = np.cumsum(weights) / np.cumsum(factors)
        else:
            t2 = earlier_noise(factors, weights) + weights / factors
        moved = np.cumsum(moves)
        return np.append(np.inf, t1)[moved], np.append(0.0, t2)[moved]


def bound(s: Schedule, distance: float = 1.0, grad_norms: ArrayLike = 1.0, *, iterate: str = "last") -> Bound:
    """The bound on the suboptimality of the last iterate.

    `distance` is D, from the start to a solution. `grad_norms` is G: one number, or one per step. With R_k =
    Σ_{t≥k} η_t, t1 = D²/(2·R_1) and t2 = ½·(Σ_{k<T} η_k²G_k²/R_{k+1} + η_T·G_T²). Steps at learning rate 0
    move nothing and are left out. With iterate="best" it bounds the best iterate: t2 = Σ η²G²/(2·R_1).

    For mirror descent with a μ-strongly convex map, `grad_norms` are the gradients' dual norms over √μ, and
    `distance` is √(2·B), where B is the Bregman divergence from the start to a solution.

    >>> from lrplan.scheduler import linear
    >>> round(bound(linear(4000)).best_value * 4000**0.5, 6)
    2.001841
    """
    s, distance = as_schedule("s", s), number("distance", positive("distance", distance), 1e-100, 1e100)
    norms = checked_norms(grad_norms, s.steps)
    mass, noise = run_sums(s._pieces, norms, s.steps)
    if choice("iterate", iterate, ("last", "best")) == "best":
        noise = float(step_terms(s._pieces, norms, 0, s.steps)[1].sum()) / mass
    return Bound(distance**2 / (2 * mass), noise / 2, s, distance, norms, iterate)


def transfer_lr(lr: float, source: Schedule, target: Schedule, horizon_exponent: float = 0.5) -> float:
    """The best base learning rate for `target`, given that `lr` is the best for `source`.

    It is lr·γ*(target)/γ*(source), in which D and G cancel. That makes the learning rate fall as steps^-0.5;
    real optima fall more slowly, and `horizon_exponent` replaces the 0.5.

    >>> from lrplan.scheduler import linear, wsd
    >>> round(transfer_lr(1e-3, source=wsd(50_000, 300), target=linear(50_000, 300)), 7)
    0.0019375
    """
    lr, source, target = positive("lr", lr), as_schedule("source", source), as_schedule("target", target)
    exponent = number(
        "horizon_exponent", horizon_exponent, -1, 1, "The bound gives 0.5, real sweeps about 0.25."
    )
    horizon = (target.steps / source.steps) ** (0.5 - exponent)
    return lr * (bound(target).best_lr / bound(source).best_lr) * horizon
