"""How far a prediction lies from the data, and how wide that makes its interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lrplan.analysis.forecast.fit import Fit
from lrplan.analysis.forecast.loss_model import Floats, Histories
from lrplan.analysis.forecast.residuals import locate

_DEGREES_OF_FREEDOM = 5  # a loss model that is wrong is often very wrong, so the tails are Student's


class Distance(NamedTuple):
    """One value for each prediction; 0 where the logs hold its like."""

    horizon: Floats  # e-folds of steps past the longest log
    lr: Floats  # e-folds from the nearest peak learning rate
    schedule: Floats  # from the nearest course of the learning rate, as a fraction of the peak


def distance(fit: Fit, histories: Histories) -> Distance:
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


def steepness(fit: Fit) -> float:
    """Above 1 where the loss still falls steeply. It then falls in bursts, which cannot be forecast."""
    return float(fit.unit / (fit.prior.steep_fall * fit.points.losses.min()))


def half_width(fit: Fit, histories: Histories, level: float, smooth: bool = False) -> Floats:
    """The fit's own uncertainty, the scatter of a logged loss, and the distances from the data."""
    prior, far = fit.prior, distance(fit, histories)
    beyond = (
        (prior.horizon_error * far.horizon) ** 2
        + (prior.lr_error * far.lr) ** 2
        + (prior.schedule_error * far.schedule) ** 2
    )
    of_curve = (fit.variance(histories) + fit.unit**2 * beyond) * (prior.width * max(1, steepness(fit))) ** 2
    variance = of_curve if smooth else of_curve + fit.points.scatter**2
    scale = np.sqrt(variance * (_DEGREES_OF_FREEDOM - 2) / _DEGREES_OF_FREEDOM)
    return stdtrit(_DEGREES_OF_FREEDOM, (1 + level) / 2) * scale
