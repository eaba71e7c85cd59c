"""What a forecast assumes before it sees a log. scripts/score_forecast.md tells how these were chosen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prior:
    """A pair is a centre and a standard deviation: of the logarithm, where the value must be positive.

    "Units" are the logs' own fall in loss for each e-fold of steps.
    """

    # The loss model.
    slope: tuple[float, float] = (0.55, 0.4)  # units
    drop: tuple[float, float] = (0.029, 0.5)  # a fraction of the last loss, where the LRs sum to `usual_sum`
    drop_power: float = 0.28  # the drop grows as this power of the sum of the learning rates
    usual_sum: float = 5.0
    alpha: tuple[float, float] = (0.51, 0.05)
    p_minus_1: tuple[float, float] = (0.92, 0.15)
    q: tuple[float, float] = (1.16, 0.1)
    delay: tuple[float, float] = (2.0, 0.7)
    decay: tuple[float, float] = (0.1, 0.35)  # a weight decay that the logs state replaces this centre
    initial: tuple[float, float] = (0.0007, 0.25)
    gamma: tuple[float, float] = (0.41, 0.15)
    extra: tuple[float, float] = (0.12, 0.15)  # may be negative
    usual_lrs: tuple[float, float] = (5e-5, 1e-2)  # outside these, absolute values follow the peak LR

    # How real curves stray from the loss model, as standard deviations in units.
    smooth_error: float = 0.03
    reach: tuple[float, float, float] = (1.0, 1.0, 3.0)  # of the smooth error, along each axis of `locate`
    early_error: float = 0.03  # at the last step
    early_power: float = 1.5  # it grows as 1/step to this power towards the start
    early_reach: float = 4.0  # long, because the excess loss of the start keeps its sign while it fades
    rough_error: float = 0.0055
    run_error: float = 0.003  # between two fitted runs of one setting
    error_spread: float = 0.3  # of the logarithms of the factors by which a fit may scale the first three

    # What a new run adds to a forecast's standard deviation, in units (for each unit of distance).
    repeat_error: float = 0.008
    lr_error: float = 0.06
    schedule_error: float = 0.03
    width: float = 0.7  # a factor on the intervals from logs that span an e-fold or more

    # Short runs, which still learn in bursts. Their treatment fades out between the two `short_steps`.
    short_steps: tuple[int, int] = (1500, 3000)
    short_unit: float = 0.15  # the least unit, as a fraction of the loss: a slower fall is a plateau
    short_errors: float = 3.0  # a factor on the smooth, early and rough errors
    short_width: float = 0.55  # a factor on the interval, before the bursts are added below it
    burst: float = 0.034  # the standard deviation of the bursts in an e-fold, as a fraction of the loss


PRIOR = Prior()
