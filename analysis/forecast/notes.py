"""Notes on what a fit, or one of its predictions, rests on."""

from collections.abc import Iterator

import numpy as np

from lrplan.analysis.forecast.fit import Posterior
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.notes import Note

_FAR_HORIZON = 5.0  # times the longest log: the farthest cooldown in scripts/score_forecast.md
_OTHER_LR = 1.25  # times the nearest peak learning rate
_COOLDOWN = 0.1  # a fall of the learning rate by less than this fraction of its peak is no cooldown
_STEEP = 0.11  # a fall for each e-fold of steps, as a fraction of the loss


def notes_on_fit(fit: Posterior) -> Iterator[Note]:
    points = fit.points
    yield from (Note("left out", text) for text in points.notes)
    if points.histories.cooled.max() < _COOLDOWN:
        yield Note(
            "no cooldown seen",
            "The logs hold only a constant learning rate, or nearly, so the drop of the loss in a cooldown "
            "is not backed by data: it is assumed from other models. Add the log of a short cooldown to "
            "measure it.",
        )
    if fit.fall > _STEEP * points.losses.min():
        yield Note(
            "steep",
            "The loss is still falling steeply at the end of the logs. Forecasts from so early in training "
            "are rough, and their intervals wide.",
        )
    elif fit.unit > fit.fall and fit.short == 1:
        yield Note(
            "short log",
            "The logs are short and their loss falls slowly. Early in pretraining that is often a plateau, "
            "so the intervals reach far below the forecasts.",
        )


def notes_on_prediction(fit: Posterior, histories: Histories) -> Iterator[Note]:
    points, (horizon, other_lr) = fit.points, fit.distances(histories)
    fitted = histories.steps.round() >= points.first_step
    seen, asked = points.histories.cooled.max(), histories.cooled.max()
    if seen < _COOLDOWN <= asked:
        yield Note(
            "no cooldown seen",
            "The drop of the loss in this cooldown is not backed by data: the logs hold only a constant "
            "learning rate.",
        )
    elif asked - seen > 3 * _COOLDOWN:
        yield Note(
            "deeper cooldown",
            "The drop of the loss in this cooldown is only partly backed by data: the learning rate in the "
            f"logs never falls below {1 - seen:.0%} of its peak.",
        )
    if (times := np.exp(horizon.max())) > 1.01 * _FAR_HORIZON:
        yield Note(
            "far horizon",
            f"This looks {times:,.0f} times as far as the longest log. Forecasts with a cooldown have been "
            f"checked up to {_FAR_HORIZON:g} times.",
        )
    if (times := np.exp(other_lr[fitted].max(initial=0))) > _OTHER_LR:
        yield Note(
            "other learning rate",
            f"The peak learning rate differs by a factor of {times:.3g} from the nearest in the logs. The "
            "forecast cannot tell whether a higher one diverges.",
        )
    if not fitted.all():
        yield Note(
            "early steps",
            f"Steps before {points.first_step:,} precede all fitted losses, and are predicted poorly.",
        )
