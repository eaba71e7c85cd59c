"""What is assumed of a run before its losses are seen. scripts/score_forecast.md tells how it was chosen."""

from typing import NamedTuple

from lrplan.analysis.forecast.loss_model import Shape


class Prior(NamedTuple):
    """The "fall" is that of the loss for each e-fold of steps. Errors are standard deviations, in falls."""

    slope: float = 0.55  # in falls
    drop: float = 0.029  # as a fraction of the loss, where the learning rates sum to 5
    drop_power: float = 0.28  # it grows as this power of that sum
    shape: Shape = Shape(0.51, 0.92, 1.16, 2.0, 0.1, 0.0007, 0.41, 0.12)
    smooth: float = 0.03  # the loss model's error between other lengths, learning rates and schedules
    early: float = 0.03  # what is left of the start at the last step; it fades as steps^-1.5

    # A young run is short, or falls as steeply as in a burst of learning. All but the powers are factors.
    young_errors: float = 4.79
    young_early: float = 4.18
    young_drop: float = 1.49
    steepest: float = 1.51  # on the usual fall: a pace above this does not last. It is 1 for a short run
    short_slope: float = 1.62
    short_power: float = 0.241  # a short run's slope shrinks as this power of the summed learning rates
    short_product: float = 0.218  # and as this power of 1 + that sum × the weight decay

    width: float = 0.453  # of an interval, as a factor on the fit's own uncertainty
    reach: float = 0.0849  # it grows as this power of how many times longer than the logs a run is
    young_width: float = 0.836
    unseen_below: float = 1.67  # in drops, an e-fold past the log of a young run that has not cooled down
    unseen_above: float = 0.705


PRIOR = Prior()
