"""What the advice gains on "same", and what else would buy as much."""

import math
from dataclasses import dataclass

from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.worth import extra_parameters, extra_tokens

_SMALLEST_GAIN = 0.0005  # less is far below the gap between two runs of one setting
# Far below the models that the scaling law was fitted to, it says nothing.
_FEWEST_TOKENS = 1e8
_FEWEST_PARAMETERS = 1e7
_NATS = {"nats": 1.0, "bits": math.log(2)}  # bits per byte would need the bytes in a token


@dataclass(frozen=True)
class Gain:
    """Each extra is what "same" would need on top to end as low; None where that cannot be said."""

    nats: float  # in the unit of the curve, which is nearly always this
    extra_steps: float
    extra_tokens: float | None  # by the scaling law, on top of `tokens`
    extra_parameters: float | None  # by the scaling law, on top of `parameters`
    tokens: float | None  # of the whole extended run
    parameters: int | None


def gain_of(comparison: Comparison) -> Gain | None:
    """None where no gain on "same" is forecast."""
    best = comparison.recommended
    same = next((each for each in comparison.candidates if each.method == "same"), None)
    if not (best and best.loss and same and same.loss and same.regret):
        return None
    gain = same.loss.value - best.loss.value
    if gain < _SMALLEST_GAIN:
        return None
    tokens = comparison.history.tokens_at(same.schedule.steps)
    size = comparison.history.parameters
    too_small = (tokens or math.inf) < _FEWEST_TOKENS or (size or math.inf) < _FEWEST_PARAMETERS
    nats = 0 if too_small else gain * _NATS.get(comparison.history.unit, 0)  # for the scaling law
    more = [(extra_tokens, tokens), (extra_parameters, size)]
    extras = [extra(nats, amount) if amount and nats else math.inf for extra, amount in more]
    steps = same.schedule.steps * same.regret / 100
    more_tokens, more_parameters = (extra if math.isfinite(extra) else None for extra in extras)
    return Gain(gain, steps, more_tokens, more_parameters, tokens, size)
