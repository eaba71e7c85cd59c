"""What is assumed of a run before its losses are seen. scripts/fit_prior.py fits these constants."""

from typing import NamedTuple

import numpy as np

from lrplan.analysis.forecast.loss_model import Histories, LossModel, Shape

_USUAL_LRS = (5e-5, 1e-2)  # outside these, absolute values follow the peak learning rate
_USUAL_DECAY = 0.1
_LR_SUMS, _STEPS = (0.3, 150), (200, 100_000)  # the fitted laws are not extrapolated past these
_SHORT_STEPS = (1500, 3000)  # the treatment of short runs fades out between these


class Prior(NamedTuple):
    """The "fall" is that of the loss for each e-fold of steps. A "product" is weight decay × summed LRs."""

    fall: float = 0.142  # at 1,000 steps, as a fraction of the loss
    fall_power: float = 0.209  # it shrinks as this power of the steps
    slope: float = 0.59  # in falls
    drop: float = 0.0266  # as a fraction of the loss, where the learning rates sum to 5
    drop_power: float = 0.193  # it grows as this power of that sum
    drop_product: float = 0.138  # and as this power of 1 + the product
    shape: Shape = Shape(0.523, 0.909, 1.18, 2.19, _USUAL_DECAY, 0.000617, 0.439, 0.568)

    # Short runs still learn in bursts, so their logs say less of the slope, and their settings more.
    short_slope: float = 1.67  # a factor
    short_power: float = 0.465  # the slope shrinks as this power of the summed learning rates
    short_product: float = 0.221  # and as this power of 1 + the product
    short_drop: float = 1.35  # a factor
    short_errors: float = 2.93  # a factor on how far the losses stray from the loss model
    steepest: float = 1.36  # times the usual fall: a steeper log is in a burst, whose pace does not last
    burst_drop: float = 1.67  # a factor after a burst

    # How far the losses stray from the loss model, as standard deviations in falls.
    smooth: float = 0.0276  # between runs of other lengths, learning rates and schedules
    early: float = 0.0125  # what is left of the start at the last step; it fades as steps^-1.5
    short_early: float = 0.0998  # the same in a short run
    burst_early: float = 0.43  # and after a burst

    # The intervals.
    width: float = 0.653  # a factor on the fit's own uncertainty
    reach: float = -0.116  # it grows as this power of how many times longer than the logs a run is
    short_width: float = 1.25  # a further factor
    burst_width: float = 2.15  # and one after a burst

    def usual_fall(self, loss: float, steps: int) -> float:
        return self.fall * loss * float(np.clip(steps, *_STEPS) / 1000) ** -self.fall_power

    def expected(
        self,
        runs: Histories,
        weight_decay: float | None,
        loss: float,
        fall: float,
        short: float,
        burst: float,
    ) -> LossModel:
        """The most likely loss model of runs that have reached `loss`. `short` and `burst` are 0 to 1."""
        steps = round(runs.steps.max())
        lr = float(min(runs.lrs.max(), 2.3 * runs.lr_sums.max() / steps))  # inv_sqrt stays far below its peak
        unusual = lr / float(np.clip(lr, *_USUAL_LRS))
        decay = self.shape.decay / unusual if weight_decay is None else weight_decay
        lr_sum, product = float(np.clip(lr * steps / unusual, *_LR_SUMS)), 1 + min(decay * lr * steps, 20)
        slope = self.short_slope * (lr_sum / 2) ** -self.short_power * product**-self.short_product
        drop = self.short_drop**short * (lr_sum / 5) ** self.drop_power * product**self.drop_product
        drop *= self.burst_drop**burst
        shape = self.shape._replace(decay=max(decay, 1e-12), initial=self.shape.initial * unusual**2)
        return LossModel(lr, steps, loss, self.slope * slope**short * fall, self.drop * drop * loss, shape)


def shortness(steps: int) -> float:
    """From 0 to 1: how far the treatment of short runs applies."""
    return float(np.interp(steps, _SHORT_STEPS, (1, 0)))


PRIOR = Prior()
