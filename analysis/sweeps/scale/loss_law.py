"""The best loss as a function of parameters N and tokens D.

    L = E + ((A/N^a)^k + (B/D^b)^k)^(1/k)

With k = 1 the two limits add, as in Hoffmann et al. (2022). With k > 1 the tighter one dominates, as in
Kaplan et al. (2020), so that a larger model gains more from a longer run. The runs choose k.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from lrplan.scheduler.checks import Array

# Of logit(E / the lowest loss), ln A, ln B, ln b, ln(a/b) and ln k, with N and D in units of the runs' own.
# b is near the bound's 1/2. Two sizes show a slope but no bend, so `a` is then taken to be near b.
_MEAN = np.array([0.0, -1.5, -1.5, np.log(0.5), 0.0, 0.0])
_SPREAD = np.array([2.0, 2.0, 2.0, 0.7, 0.4, 1.0])
MISFIT = 0.001  # of the loss: no law of six constants is expected to come closer


@dataclass(frozen=True)
class LossLaw:
    origin: tuple[float, float]
    unit: float
    vector: Array
    covariance: Array
    misfit: float

    def loss(self, size: Array | float, tokens: Array | float) -> Array:
        """At ln N and ln D."""
        return self.unit * _law(self.vector, size - self.origin[0], tokens - self.origin[1])

    def error(self, size: Array | float, tokens: Array | float) -> float:
        at = (size - self.origin[0], tokens - self.origin[1])
        steps = 1e-5 * np.eye(len(self.vector))
        slopes = np.array([_law(self.vector + step, *at) - _law(self.vector, *at) for step in steps]) / 1e-5
        return self.unit * float(np.sqrt(slopes @ self.covariance @ slopes + self.misfit**2))


def _law(vector: Array, size: Array | float, tokens: Array | float) -> Array:
    floor, size_term, token_term, *logs = vector
    b, ratio, k = np.exp(np.clip(logs, -5, 3))
    both = np.logaddexp(k * (size_term - b * ratio * size), k * (token_term - b * tokens)) / k
    return np.asarray(expit(floor) + np.exp(np.minimum(both, 50)))


def fit_loss_law(size: Array, tokens: Array, losses: Array, errors: Array) -> LossLaw:
    origin, unit = (float(size.mean()), float(tokens.mean())), float(losses.min())

    def misses(vector: Array) -> Array:
        return np.asarray(_law(vector, size - origin[0], tokens - origin[1]) - losses / unit)

    def weighted(vector: Array) -> Array:
        return np.append(misses(vector) / np.hypot(errors / unit, misfit), (vector - _MEAN) / _SPREAD)

    vector, misfit = _MEAN, 10 * MISFIT
    for _ in range(3):
        found = least_squares(weighted, vector, method="lm")
        vector, used = found.x, misfit
        misfit = max(float(np.sqrt((misses(vector) ** 2).sum() / max(len(losses) - 5, 1))), MISFIT)
    return LossLaw(origin, unit, vector, np.linalg.inv(found.jac.T @ found.jac), used)
