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
        text = "The logged learning rate barely falls, so the gain of a cooldown is not backed by data."
        yield Note("no cooldown seen", f"{text} Add the log of a short cooldown to measure it.")
    if fit.young > 0.5:
        text = "The logs are from early in training, when a loss may leave a plateau, so forecasts are rough."
        yield Note("young", text)


def notes_on_prediction(fit: Posterior, histories: Histories) -> Iterator[Note]:
    points, (horizon, other_lr) = fit.points, fit.distances(histories)
    fitted = histories.steps.round() >= points.first_step
    seen, asked = points.histories.cooled.max(), histories.cooled.max()
    if seen < _COOLDOWN <= asked or asked - seen > 3 * _COOLDOWN:
        cause = f"the logged learning rate never falls below {1 - seen:.0%} of its peak"
        yield Note("no cooldown seen", f"The gain of this cooldown is not backed by data: {cause}.")
    if (times := np.exp(horizon.max())) > 1.01 * _FAR_HORIZON:
        far = f"This looks {times:,.0f} times as far as the longest log"
        yield Note("far horizon", f"{far}, and forecasts were checked only up to {_FAR_HORIZON:g} times.")
    if (times := np.exp(other_lr[fitted].max(initial=0))) > _OTHER_LR:
        text = f"The peak learning rate differs by a factor of {times:.3g} from the nearest in the logs."
        yield Note("other learning rate", f"{text} The forecast cannot tell whether a higher one diverges.")
    if not fitted.all():
        yield Note("early steps", f"Steps before {points.first_step:,} were not fitted, and may be far off.")
