"""Where a run ends at any length, and the length at which it reaches a loss."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.advice import AUTO, branch_step, plan_by
from lrplan.analysis.planning.candidate import Candidate, Loss, evaluate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.cooldowns import end_early
from lrplan.analysis.planning.history import MOST_STEPS

FARTHEST = 20  # times the run's planned length
_GRID = 14  # lengths tried before bisecting: the ends of an interval need not fall with the length


@dataclass(frozen=True)
class Target:
    """Each count is the length of the whole run, within about 0.5%; None where no length tried will do."""

    loss: float
    method: str  # by which the run goes past its planned end
    reached_at: int | None  # where the log itself already ends at or below the loss
    candidate: Candidate | None  # the shortest whose forecast reaches it
    soonest: int | None  # where the low end of the interval does
    latest: int | None  # where the high end does
    searched_to: int


def end_at(comparison: Comparison, steps: int) -> Candidate:
    """The method `auto` past the planned end; up to it, an earlier cooldown."""
    history, best = comparison.history, comparison.recommended
    if steps <= history.schedule.steps:
        return evaluate(end_early(history, steps), history, comparison.forecast)
    plan = plan_by(AUTO, history, steps, best.start if best else branch_step(history, steps))
    return evaluate(plan, history, comparison.forecast)


def steps_to(comparison: Comparison, loss: float) -> Target:
    """The length of the run whose final loss is `loss`."""
    if not 0 < loss < math.inf:
        raise LogError(f"The target loss is {loss}. Give a loss in {comparison.history.unit}, above 0.")
    if comparison.forecast is None or comparison.history.curve is None:
        raise LogError(comparison.why_no_forecast)
    history, curve = comparison.history, comparison.history.curve
    last = min(FARTHEST * history.schedule.steps, MOST_STEPS)
    above = np.flatnonzero(~(curve.losses <= loss))
    stays_from = above.max(initial=-1) + 1
    # One lucky loss does not count: the fitted curve must be there too.
    if stays_from < len(curve.steps) and comparison.forecast.predict(curve.lrs, curve.steps[-1]) <= loss:
        return Target(loss, AUTO, int(curve.steps[stays_from]), None, None, None, last)

    @cache
    def final(steps: int) -> Loss:
        found = end_at(comparison, steps).loss
        assert found is not None
        return found

    first = max(history.done, history.schedule.warmup + 1) + 1
    grid = sorted({int(steps) for steps in np.geomspace(first, last, _GRID).round()})
    steps = _shortest(lambda steps: final(steps).value <= loss, grid)
    soonest = _shortest(lambda steps: final(steps).low <= loss, grid)
    latest = _shortest(lambda steps: final(steps).high <= loss, grid)
    return Target(loss, AUTO, None, end_at(comparison, steps) if steps else None, soonest, latest, last)


def _shortest(enough: Callable[[int], bool], grid: list[int]) -> int | None:
    index = next((i for i, steps in enumerate(grid) if enough(steps)), None)
    if index is None:
        return None
    short, long = grid[max(index - 1, 0)], grid[index]
    unit = 10 ** max(len(str(long // 200)) - 1, 0)  # so that the answer is a round number
    lengths = range((short // unit + 1) * unit, -(-long // unit) * unit + 1, unit) or [long]
    return lengths[bisect_left(lengths, True, hi=len(lengths) - 1, key=enough)]
