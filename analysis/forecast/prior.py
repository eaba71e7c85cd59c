"""What a forecast assumes before it sees a log. docs/forecast.md tells how these were chosen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prior:
    """A pair is a centre and a standard deviation: of the logarithm, where the value must be positive.

    "Units" are the logs' own fall in loss for each e-fold of steps.
    """

    # The loss model.
    slope: tuple[float, float] = (0.7, 1.5)  # units
    drop: tuple[float, float] = (0.03, 0.6)  # as a fraction of the last loss
    alpha: tuple[float, float] = (0.5, 0.1)
    p_minus_1: tuple[float, float] = (0.9, 0.15)
    q: tuple[float, float] = (1.25, 0.1)
    delay: tuple[float, float] = (5.0, 0.7)
    decay: tuple[float, float] = (0.1, 0.35)  # the usual weight decay of AdamW
    initial: tuple[float, float] = (0.0008, 0.8)
    gamma: tuple[float, float] = (0.5, 0.15)
    extra: tuple[float, float] = (0.1, 0.15)  # may be negative
    usual_lrs: tuple[float, float] = (
        5e-5,
        1e-2,
    )  # outside these, decay and initial follow the peak learning rate

    # How real curves stray from the loss model, as standard deviations in units.
    smooth_error: float = 0.013
    early_error: float = 0.08  # at the last step; it grows as 1/step towards the start
    rough_error: float = 0.005
    run_error: float = 0.003  # between two runs of one setting
    error_spread: float = 0.7  # of the logarithms of the factors by which a fit may scale the first three
    reach: tuple[float, float, float] = (1.0, 1.0, 1.0)  # of smooth errors, along each axis of `locate`

    # What leaving the data adds to a forecast's standard deviation, in units for each unit of distance.
    horizon_error: float = 0.02
    lr_error: float = 0.04
    schedule_error: float = 0.03
    steep_fall: float = 0.11  # intervals widen where a unit is more than this fraction of the loss
    width: float = 0.85  # a factor on every interval, the largest that leaving out a family of runs gave


PRIOR = Prior()
