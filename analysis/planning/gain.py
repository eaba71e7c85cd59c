"""What the advice gains on "same", and what else would buy as much."""

import math
from dataclasses import dataclass

import numpy as np

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.worth import extra_parameters, extra_steps, extra_tokens

_SMALLEST_GAIN = 0.0005  # less is far below the gap between two runs of one setting
# Far below the models that the scaling law was fitted to, it says nothing.
_FEWEST_TOKENS = 1e8
_FEWEST_PARAMETERS = 1e7


@dataclass(frozen=True)
class Gain:
    """Each extra is what "same" would need on top to end as low; None where that cannot be said."""

    nats: float  # in the unit of the curve, which is nearly always this
    extra_steps: float | None  # at the slope of its own forecast before its cooldown
    extra_tokens: float | None  # by the scaling law, on top of `tokens`
    extra_parameters: float | None  # by the scaling law, on top of `parameters`
    tokens: float | None  # of the whole extended run
    parameters: int | None


def gain_of(comparison: Comparison) -> Gain | None:
    """None where no gain on "same" is forecast, or the forecast is too rough to tell."""
    best = comparison.recommended
    same = next((each for each in comparison.candidates if each.method == "same"), None)
    if not (best and best.loss and same and same.loss) or best.loss.rough or same.loss.rough:
        return None
    gain = same.loss.value - best.loss.value
    if gain < _SMALLEST_GAIN:
        return None
    tokens = comparison.history.tokens_at(same.schedule.steps)
    size = comparison.history.parameters
    too_small = (tokens or math.inf) < _FEWEST_TOKENS or (size or math.inf) < _FEWEST_PARAMETERS
    nats = None if too_small else comparison.history.in_nats(gain)  # for the scaling law
    return Gain(
        nats=gain,
        extra_steps=_by_slope(gain, comparison, same),
        extra_tokens=_finite(extra_tokens(nats, tokens)) if tokens and nats else None,
        extra_parameters=_finite(extra_parameters(nats, size)) if size and nats else None,
        tokens=tokens,
        parameters=size,
    )


def _by_slope(gain: float, comparison: Comparison, same: Candidate) -> float | None:
    """The slope is taken at the new length: that of the log is steeper, and would understate the gain."""
    assert comparison.forecast is not None
    last = same.schedule.steps - same.plan.cooldown_steps
    first = last * 3 // 4
    steps = np.unique(np.linspace(first, last, 9).astype(np.int64))
    lrs = comparison.history.lrs(same.schedule, same.start)
    if len(steps) < 3 or np.ptp(lrs[first:last]) > 0.01 * lrs[first]:
        return None  # the slope would come from the change of the learning rate
    curve = LossCurve(lrs, steps, comparison.forecast.predict(lrs, steps))
    return _finite(extra_steps(gain, curve, (first, last)))


def _finite(amount: float) -> float | None:
    return amount if math.isfinite(amount) else None
