"""Where a run ends at any length, and the length at which it reaches a loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.comparison import MOST_STEPS, Ending, Loss, Outlook, follow
from lrplan.scheduler import extend

FARTHEST = 20  # times the run's planned length
_GRID = 14  # lengths tried before bisecting: the ends of an interval need not fall with the length


@dataclass(frozen=True)
class Target:
    """Each count is the length of the whole run, within about 0.5%; None where no length tried will do."""

    loss: float
    method: str  # by which the run goes past its planned end
    reached_at: int | None  # where the log itself already ends at or below the loss
    ending: Ending | None  # the shortest whose forecast reaches it
    soonest: int | None  # where the low end of the interval does
    latest: int | None  # where the high end does
    searched_to: int


def end_at(outlook: Outlook, steps: int) -> Ending:
    """Past the planned end, the recommended way (else rho). Up to it, the usual cooldown brought forward."""
    history, way = outlook.history, outlook.recommended
    planned = history.schedule
    if steps > planned.steps:
        start = way.start if way else planned.branch_step
        ramp = min(way.plan.ramp, steps - start - 1) if way else 0
        plan = extend(planned, steps, _method(outlook), start, ramp)
        return follow(history, outlook.forecast, plan.schedule, start)
    return end_early(outlook, steps)


def end_early(outlook: Outlook, steps: int, start: int | None = None) -> Ending:
    """A cooldown that ends at `steps`: from `start`, or else for the usual share of the run."""
    history, planned = outlook.history, outlook.history.schedule
    if start is not None:
        return follow(history, outlook.forecast, history.cooled(start, steps), start)
    if steps <= planned.warmup + 1:
        raise LogError(
            f"A run cannot end at step {steps:,}, in its warmup. Give more than {planned.warmup + 1:,}."
        )
    if steps == planned.steps and planned(steps) < planned(planned.warmup):
        return outlook.as_planned
    start = steps - max(round(history.usual_cooldown.fraction * steps), 1)
    if history.can_cool_down and start < history.done < steps:  # shorter, rather than give up steps
        start = history.done
    return follow(history, outlook.forecast, history.cooled(start, steps), start)


def steps_to(outlook: Outlook, loss: float) -> Target:
    """The length of the run whose final loss is `loss`."""
    if not 0 < loss < math.inf:
        raise LogError(f"The target loss is {loss}. Give a loss in nats, above 0, such as 2.85.")
    if outlook.forecast is None:
        raise LogError(outlook.why_no_forecast)
    history, method = outlook.history, _method(outlook)
    curve, last = history.curve, min(FARTHEST * history.schedule.steps, MOST_STEPS)
    above = np.flatnonzero(~(curve.losses <= loss))
    stays_from = above.max(initial=-1) + 1
    # One lucky loss does not count: the fitted curve must be there too.
    if stays_from < len(curve.steps) and outlook.forecast.predict(curve.lrs, curve.steps[-1]) <= loss:
        return Target(loss, method, int(curve.steps[stays_from]), None, None, None, last)

    @cache
    def final(steps: int) -> Loss:
        found = end_at(outlook, steps).loss
        assert found is not None
        return found

    first = max(history.done, history.schedule.warmup + 1) + 1
    grid = sorted({int(steps) for steps in np.geomspace(first, last, _GRID).round()})
    steps = _shortest(lambda steps: final(steps).value <= loss, grid)
    soonest = _shortest(lambda steps: final(steps).low <= loss, grid)
    latest = _shortest(lambda steps: final(steps).high <= loss, grid)
    return Target(loss, method, None, end_at(outlook, steps) if steps else None, soonest, latest, last)


def _method(outlook: Outlook) -> str:
    return outlook.recommended.method if outlook.recommended else "rho"


def _shortest(enough: Callable[[int], bool], grid: list[int]) -> int | None:
    index = next((i for i, steps in enumerate(grid) if enough(steps)), None)
    if index is None:
        return None
    short, long = grid[max(index - 1, 0)], grid[index]
    unit = 10 ** max(len(str(long // 200)) - 1, 0)  # so that the answer is a round number
    short, long = short // unit, -(-long // unit)
    while long - short > 1:
        middle = (short + long) // 2
        short, long = (short, middle) if enough(middle * unit) else (middle, long)
    return long * unit
