"""Each loss as a function of the stores' shares w:

    L = E - A ln(sum_i c_i w_i^gamma)

c_i is what store i is worth to that loss, and gamma below 1 makes the first tokens of a store worth the most.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from lrplan.scheduler.checks import Array

# The priors' standard deviations for E, ln A and ln gamma. Each ln c has 1 about what its store is worth to
# the other losses, and 3 about OWN where the loss is measured on that very store.
SPREADS = (100.0, 1.5, 0.3)
GAMMA, OWN = 0.6, 3.0
NOISE = 0.001  # nats: two runs of one recipe differ by at least this much
ROUNDS = 4


@dataclass(frozen=True)
class MixtureLaw:
    """Every array has a row for each loss."""

    constants: Array  # E, ln A, ln gamma and each ln c
    covariances: Array
    noise: Array  # the standard deviation of a run about the law
    freedom: Array  # the degrees of freedom of that estimate

    def losses(self, shares: Array) -> Array:
        """`shares` has a row for each mixture, and the result a column for each."""
        return _evaluate(self.constants, shares)[0]

    def margins(self, shares: Array) -> Array:
        """Half the width of the 90% interval of a new run."""
        slopes = _evaluate(self.constants, shares)[1]
        variances = self.noise[:, None] ** 2 + (slopes @ self.covariances * slopes).sum(axis=2)
        return np.asarray(stdtrit(self.freedom, 0.95)[:, None] * np.sqrt(variances))


def fit_law(shares: Array, losses: Array, is_own: NDArray[np.bool_]) -> MixtureLaw:
    """`losses` has a column for each run, and `is_own` marks the store that each loss is measured on.

    Each round takes the noise, the runs' weights and the priors on c from the round before.
    """
    scale, rows = np.maximum(losses.std(axis=1), NOISE), np.ones((len(losses), 1))
    mean = np.column_stack([losses.mean(axis=1), np.log(scale) / 2, np.log(GAMMA) * rows, OWN * is_own])
    precision = np.column_stack([rows * SPREADS, 1 + 2 * is_own]) ** -2.0
    constants, noise, trust = mean.copy(), scale / 3, np.ones(len(shares))
    for _ in range(ROUNDS):
        weights = trust / noise[:, None]
        constants, covariances = _minimize(constants, shares, losses, weights, mean, precision)
        misses = _evaluate(constants, shares)[0] - losses
        fitted = (1 - np.diagonal(covariances, axis1=1, axis2=2) * precision).sum(axis=1)
        freedom = np.maximum(len(shares) - fitted, 1)
        noise = np.maximum(np.sqrt((misses**2).sum(axis=1) / freedom), NOISE)
        trust = (1 + ((misses / noise[:, None]) ** 2).mean(axis=0)) ** -0.5  # a run may have gone badly
        worth, counts = constants[:, 3:] * ~is_own, (~is_own).sum(axis=0)
        mean[:, 3:] = np.where(is_own, OWN, (worth.sum(axis=0) - worth) / (counts + 2))
    return MixtureLaw(constants, covariances, noise, freedom)


def _evaluate(constants: Array, shares: Array) -> tuple[Array, Array]:
    """The losses, and their derivatives by each constant."""
    level, (amplitude, gamma) = constants[:, :1], np.exp(constants[:, 1:3].T[..., None])
    logs = np.log(np.maximum(shares, 1e-12))
    terms = np.exp(constants[:, None, 3:] + gamma[..., None] * logs)  # (loss, mixture, store)
    sums = terms.sum(axis=2)
    gains, by_worth = -amplitude * np.log(sums), terms * (-amplitude / sums)[..., None]
    by_gamma = gamma * np.einsum("lms,ms->lm", by_worth, logs)
    return level + gains, np.dstack([np.ones_like(gains), gains, by_gamma, by_worth])


def _minimize(
    constants: Array, shares: Array, losses: Array, weights: Array, mean: Array, precision: Array
) -> tuple[Array, Array]:
    """Gauss-Newton steps for all losses at once, where scipy would take one at a time, ten times slower."""
    best, lowest = constants, np.full(len(losses), np.inf)
    for _ in range(50):
        values, slopes = _evaluate(constants, shares)
        misses, slopes, pull = (values - losses) * weights, slopes * weights[..., None], constants - mean
        costs = (misses**2).sum(axis=1) + (precision * pull**2).sum(axis=1)
        curvature = slopes.transpose(0, 2, 1) @ slopes + precision[..., None] * np.eye(mean.shape[1])
        if (abs(lowest - costs) < 0.05).all():
            break
        gradient = (misses[:, None] @ slopes)[:, 0] + precision * pull
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        step /= np.maximum(abs(step[:, 1:]).max(axis=1, keepdims=True), 1)
        is_better = (costs < lowest)[:, None]  # else go half of the way back
        best, lowest = np.where(is_better, constants, best), np.minimum(costs, lowest)
        constants = np.where(is_better, constants - step, (constants + best) / 2)
    return best, np.asarray(np.linalg.inv(curvature))
