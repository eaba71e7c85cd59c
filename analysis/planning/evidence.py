"""The loss model that a run's extensions are judged by, and the highest learning rate that they may take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.forecast.loss_model import Floats, Histories, LossModel
from lrplan.analysis.forecast.prior import PRIOR, shortness
from lrplan.scheduler import Schedule

MAX_RAISE = 1.5
# A run of which too little is known is taken for a tuned one of the paper: its steps, LR and weight decay.
_USUAL = 50_000, 1e-3, 0.1


@dataclass(frozen=True)
class Evidence:
    base_lr: float  # 1 where it is unknown
    model: LossModel
    loss: Callable[[Histories], Floats]  # that of `model`, corrected by the logs if it was fitted to some
    measured: bool  # whether the logs show a cooldown
    max_multiplier: float


def assumed(schedule: Schedule, base_lr: float, weight_decay: float | None, highest: float) -> Evidence:
    """For a run with no usable log. Its losses are in units of the run's last."""
    tuned = schedule.tuned
    own = tuned.steps, base_lr * level_of(tuned), weight_decay
    steps, lr, decay = _USUAL if weight_decay is None else own

    def scaled(histories: Histories) -> Histories:
        return Histories(histories.widths * steps / own[0], histories.lrs * lr / own[1])

    run = scaled(sampled(schedule, base_lr))
    fall, short = PRIOR.usual_fall(1.0, run.steps[0]), shortness(run.steps[0])
    model = PRIOR.expected(run, decay, 1.0, fall, short, burst=(1 - short) / 2)  # as likely as not
    return Evidence(base_lr, model, lambda histories: model.loss(scaled(histories)), False, highest)


def factors_at(schedule: Schedule, steps: NDArray[np.int64]) -> Floats:
    return np.array([schedule(step) for step in steps.tolist()])


def sampled(schedule: Schedule, base_lr: Floats | float = 1.0) -> Histories:
    """The whole run, at each of the base learning rates."""
    return Histories.sampled(lambda steps: np.outer(base_lr, factors_at(schedule, steps)), schedule.steps)


def level_of(schedule: Schedule) -> float:
    """The peak factor; less for a schedule such as inv_sqrt, which spends its time far below its peak."""
    mean = float(sampled(schedule).lr_sums[0]) / schedule.steps
    return min(schedule.peak, mean * (1 + 3 * mean / schedule.peak))  # the peak from a mean of 0.44 of it
