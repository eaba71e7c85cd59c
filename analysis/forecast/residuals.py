"""The residuals of the loss model, as a Gaussian process over horizon, peak LR and depth of cooldown."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from lrplan.analysis.forecast.clean import Points
from lrplan.analysis.forecast.loss_model import Floats, Histories
from lrplan.analysis.forecast.prior import Prior


def locate(histories: Histories) -> Floats:
    """A row for each history: log steps, log peak LR, and its recent LR as a fraction of the peak."""
    peak = histories.lrs.max(axis=1)
    return np.column_stack([np.log(histories.steps), np.log(peak), histories.mean_lr(0.1) / peak])


def _matern(here: Floats, there: Floats, reach: float | tuple[float, ...]) -> Floats:
    """The Matérn 3/2 correlation."""
    distance = np.sqrt(3) * cdist(here / reach, there / reach)
    return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True)
class ResidualKernel:
    """Standard deviations in nats. `early` is a soft burn-in: it takes the weight off the first losses."""

    smooth: float
    early: float
    rough: float
    run: float
    prior: Prior
    last_step: int

    @classmethod
    def of(cls, prior: Prior, unit: float, last_step: int, factors: Floats) -> "ResidualKernel":
        smooth, early, rough = unit * factors * (prior.smooth_error, prior.early_error, prior.rough_error)
        return cls(smooth, early, rough, unit * prior.run_error, prior, last_step)

    def between(self, here: Floats, there: Floats) -> Floats:
        """The covariance of the smooth and early errors at two sets of places."""
        early = np.outer(self._early_at(here), self._early_at(there))
        smooth = self.smooth**2 * _matern(here, there, self.prior.reach)
        return smooth + early * _matern(here, there, self.prior.early_reach)

    def variance(self, places: Floats) -> Floats:
        """Of a new run's loss about the loss model, before any data is seen."""
        return self.smooth**2 + self._early_at(places) ** 2 + self._rough_at(places) + self.run**2

    def among(self, points: Points, places: Floats) -> Floats:
        """The covariance of all that separates the points from the loss model."""
        same_run = points.runs[:, None] == points.runs
        own = points.variances + self._rough_at(places)
        return self.between(places, places) + self.run**2 * same_run + np.diag(own)

    def _early_at(self, places: Floats) -> Floats:
        return self.early * (self.last_step / np.exp(places[:, 0])) ** self.prior.early_power

    def _rough_at(self, places: Floats) -> Floats:
        return self.rough**2 + (0.1 * self._early_at(places)) ** 2
