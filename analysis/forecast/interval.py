"""How far a prediction lies from the data, and how wide that makes its interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lrplan.analysis.forecast.fit import Posterior
from lrplan.analysis.forecast.loss_model import Floats, Histories
from lrplan.analysis.forecast.residuals import locate

_DEGREES_OF_FREEDOM = 5  # a loss model that is wrong is often very wrong, so the tails are Student's


class Distance(NamedTuple):
    """One value for each prediction; 0 where the logs hold its like."""

    horizon: Floats  # e-folds of steps past the longest log
    lr: Floats  # e-folds from the nearest peak learning rate
    schedule: Floats  # from the nearest course of the learning rate, as a fraction of the peak


def distance(fit: Posterior, histories: Histories) -> Distance:
    places = locate(histories)
    courses, seen = _course(histories), _course(fit.points.histories)
    return Distance(
        horizon=np.maximum(places[:, 0] - np.log(fit.points.last_step), 0),
        lr=np.abs(places[:, 1, None] - fit.places[:, 1]).min(axis=1),
        schedule=np.abs(courses[:, None] - seen).mean(axis=2).min(axis=1),
    )


def _course(histories: Histories) -> Floats:
    """The mean learning rate over ever shorter last parts of each history, as fractions of its peak."""
    means = [histories.mean_lr(last) for last in (0.6, 0.2, 0.02)]
    return np.column_stack(means) / histories.lrs.max(axis=1, keepdims=True)


def margins(fit: Posterior, histories: Histories, level: float, smooth: bool = False) -> Floats:
    """Two rows: how far each interval reaches below its prediction, and how far above.

    They add the fit's own uncertainty, the distances from the data and the scatter of a logged loss.
    """
    prior, far = fit.prior, distance(fit, histories)
    beyond = (
        prior.repeat_error**2 + (prior.lr_error * far.lr) ** 2 + (prior.schedule_error * far.schedule) ** 2
    )
    width = prior.width**fit.span * prior.short_width**fit.shortness
    variance = (fit.variance(histories) + fit.unit**2 * beyond) * width**2
    if not smooth:
        variance += fit.points.scatter**2
    # A short run may have a burst ahead, or leave a plateau. Both can only lower the loss.
    burst = fit.shortness * prior.burst * fit.points.losses.min()
    gains = burst**2 * far.horizon + ((fit.unit - fit.fall) * far.horizon) ** 2
    scale = np.sqrt(np.array([variance + gains, variance]) * (_DEGREES_OF_FREEDOM - 2) / _DEGREES_OF_FREEDOM)
    return stdtrit(_DEGREES_OF_FREEDOM, (1 + level) / 2) * scale
