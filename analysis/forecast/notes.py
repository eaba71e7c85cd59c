"""Sentences on what a fit, or one of its predictions, rests on."""

import numpy as np

from lrplan.analysis.forecast.fit import Fit
from lrplan.analysis.forecast.interval import distance, steepness
from lrplan.analysis.forecast.loss_model import Floats, Histories

_FAR_HORIZON = 5.0  # times the longest log: the farthest that docs/forecast.md scores
_OTHER_RATE = 1.25  # times the nearest peak rate
_COOLDOWN = 0.1  # a fall of the rate by less than this fraction of its peak is no cooldown
_POOR_FIT = 0.04  # the mean miss of the fitted points beyond their noise, in units of the prior


def notes_on_fit(fit: Fit) -> tuple[str, ...]:
    points = fit.points
    notes = list(points.notes)
    if _fall_of_rate(points.histories).max() < _COOLDOWN:
        notes.append(
            "The logs hold only a constant rate, or nearly, so the drop of the loss in a cooldown is not "
            "backed by data: it is assumed from other models. Add the log of a short cooldown to measure it."
        )
    misses = np.abs(fit.mean(points.histories) - points.losses)
    if misses.mean() > _POOR_FIT * fit.unit + points.scatter:
        notes.append(
            f"The form fits these logs badly: it misses their losses by {misses.mean():.3f} on average. "
            "Check that they share one model, data set, batch size and kind of loss, and that their rates "
            "are right."
        )
    best = points.losses[points.runs == 0].min()
    if (last := points.losses[points.runs == 0][-1]) > best + 0.1 * fit.unit + 3 * points.scatter:
        notes.append(
            f"The longest log ends at {last:.3f}, above its best of {best:.3f}. Unless a rise of the rate "
            "explains that, the run is overfitting or unstable, which the forecast does not foresee."
        )
    if steepness(fit) > 1:
        notes.append(
            "The loss is still falling steeply at the end of the logs. Forecasts from so early in training "
            "are rough, and their intervals wide."
        )
    return tuple(notes)


def notes_on_prediction(fit: Fit, histories: Histories) -> tuple[str, ...]:
    points, far = fit.points, distance(fit, histories)
    fitted = histories.steps.round() >= points.first_step
    notes = []
    seen = _fall_of_rate(points.histories).max()
    asked = _fall_of_rate(histories).max()
    if seen < _COOLDOWN <= asked:
        notes.append(
            "The drop of the loss in this cooldown is not backed by data: the logs hold only a constant rate."
        )
    elif asked - seen > 3 * _COOLDOWN:
        notes.append(
            f"The drop of the loss in this cooldown is only partly backed by data: the rate in the logs "
            f"never falls below {1 - seen:.0%} of its peak."
        )
    if (times := np.exp(far.horizon.max())) > 1.01 * _FAR_HORIZON:
        notes.append(
            f"This looks {times:.3g} times as far as the longest log. Forecasts have been checked up to "
            f"{_FAR_HORIZON:g} times."
        )
    if (times := np.exp(far.rate[fitted].max(initial=0))) > _OTHER_RATE:
        notes.append(
            f"The peak rate differs by a factor of {times:.3g} from the nearest in the logs. The forecast "
            "cannot tell whether a higher rate diverges."
        )
    if not fitted.all():
        notes.append(
            f"Steps before {points.first_step:,} precede all fitted losses, and are predicted poorly."
        )
    return tuple(notes)


def _fall_of_rate(histories: Histories) -> Floats:
    """How far the last rate of each history lies below its peak, as a fraction of that."""
    return 1 - histories.mean_lr(0.005) / histories.rates.max(axis=1)
