"""What a lower loss is worth: the tokens, parameters or steps that would buy the same gain.

The scaling law is L = E + A/N^α + B/D^β, for N parameters and D tokens, as fitted by Besiroglu et al.
(2024). Each function returns infinity where no amount would do, and less than 0 for a loss that got worse.
"""

import math

import numpy as np

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.scheduler import Schedule

A, ALPHA = 482.01, 0.3478
B, BETA = 2085.43, 0.3658


def extra_tokens(gain: float, tokens: float) -> float:
    """How many tokens more than `tokens` lower the loss by `gain` nats.

    >>> round(extra_tokens(0.01, 10.24e9) / 1e9, 2)
    0.64
    """
    return _extra(gain, "tokens", tokens, B, BETA)


def extra_parameters(gain: float, parameters: float) -> float:
    """How many parameters more than `parameters` lower the loss by `gain` nats.

    >>> round(extra_parameters(0.01, 124e6) / 1e6, 1)
    5.0
    """
    return _extra(gain, "parameters", parameters, A, ALPHA)


def extra_steps(gain: float, curve: LossCurve, between: tuple[int, int] | None = None) -> float:
    """How many more steps lower the loss by `gain` nats, at the slope of the run's own curve.

    The slope is that of a line through the losses `between` two steps. By default these span the last
    quarter of the run before its cooldown, in which the loss falls faster than more steps would make it.
    """
    _check_gain(gain)
    first, last = between or _before_cooldown(curve)
    inside = (curve.steps >= first) & (curve.steps <= last) & np.isfinite(curve.losses)
    if inside.sum() < 3:
        raise LogError(
            f"A slope needs 3 losses, and {curve.name or 'the curve'} has {inside.sum()} from step {first:,} "
            f"to {last:,}. Give a wider range of steps, or a log that measures the loss more often."
        )
    steps, losses = curve.steps[inside], curve.losses[inside]
    slope = np.polyfit(steps - steps[0], losses - losses[0], 1)[0]
    if gain == 0:
        return 0.0
    return float(gain / -slope) if slope < 0 else math.copysign(math.inf, gain)


def _before_cooldown(curve: LossCurve) -> tuple[int, int]:
    schedule = curve.schedule or Schedule.from_factors(curve.lrs / curve.peak_lr)
    last = min(schedule.branch_step, int(curve.steps[-1]))
    return last * 3 // 4, last


def _extra(gain: float, name: str, size: float, scale: float, exponent: float) -> float:
    _check_gain(gain)
    if not 0 < size < math.inf:
        raise LogError(f"{name} is {size}. Give a positive count, such as 1.24e8.")
    left = 1 - gain * size**exponent / scale  # the share of the law's term that remains
    return size * (left ** (-1 / exponent) - 1) if left > 0 else math.inf


def _check_gain(gain: float) -> None:
    if not math.isfinite(gain):
        raise LogError(f"gain is {gain}. Give the fall of the loss in nats, such as 0.01.")
