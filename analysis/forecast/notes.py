"""Notes on what a fit, or one of its predictions, rests on."""

from collections.abc import Iterator

import numpy as np

from lrplan.analysis.forecast.fit import Posterior
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.notes import Note

_FAR_HORIZON = 5.0  # times the longest log: the farthest cooldown in scripts/score_forecast.md
_OTHER_LR = 1.25  # times the nearest peak learning rate
_COOLDOWN = 0.1  # a fall of the learning rate by less than this fraction of its peak is no cooldown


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
    if fit.young > 0.5:
        yield Note(
            "young",
            "The logs are from early in training, when a loss falls unevenly, and may leave a plateau at any "
            "time. Such forecasts are rough, and their intervals wide.",
        )


def notes_on_prediction(fit: Posterior, histories: Histories) -> Iterator[Note]:
    points, (horizon, other_lr) = fit.points, fit.distances(histories)
    fitted = histories.steps.round() >= points.first_step
    seen, asked = points.histories.cooled.max(), histories.cooled.max()
    if seen < _COOLDOWN <= asked or asked - seen > 3 * _COOLDOWN:
        yield Note(
            "no cooldown seen",
            "The drop of the loss in this cooldown is not backed by data: the learning rate in the logs "
            f"never falls below {1 - seen:.0%} of its peak.",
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
