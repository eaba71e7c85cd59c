"""The learning rates that led to a scheduler's state, and whether another schedule agrees with them."""

from collections.abc import Sequence
from typing import NamedTuple

from lrplan.scheduler.pieces import Formula
from lrplan.scheduler.schedule import Schedule

_SPREAD = 32
_TOLERANCE = 0.02  # of the peak: warmups differ by 0.01 between libraries, and a schedule may come from a log


class Contradiction(NamedTuple):
    step: int
    used: float
    planned: float


def sample_history(schedule: Schedule, done: int) -> list[list[float]]:
    """Pairs of a step and its factor: evenly over the first `done` steps, and more densely near the last."""
    even = {done * part // _SPREAD for part in range(_SPREAD)}
    recent = {done - 2**power for power in range(done.bit_length())}
    return [[step, float(schedule(step))] for step in sorted(even | recent)]


def contradiction(
    schedule: Schedule, done: int, history: Sequence[Sequence[float]], coming: float | None
) -> Contradiction | None:
    """The widest gap between `schedule` and a state after `done` updates, if it matters.

    A state that another class saved last has only `coming`, the factor that it had set for the next update.
    At a branch that is not the new schedule's, but it is a step away from the factor before.
    """
    found = [Contradiction(int(step), used, schedule(int(step))) for step, used in history if step < done]
    tolerance = _TOLERANCE * schedule.peak
    if coming is not None and done > 0 and (not found or found[-1].step < done - 1):
        last = schedule(done - 1)
        slope = max(abs(last - other) for other in (schedule(max(done - 2, 0)), _carried_on(schedule, done)))
        if abs(coming - last) > tolerance + 2 * slope:
            found.append(Contradiction(done, coming, schedule(done)))
    wrong = [each for each in found if abs(each.used - each.planned) > tolerance]
    return max(wrong, key=lambda each: abs(each.used - each.planned), default=None)


def _carried_on(schedule: Schedule, step: int) -> float:
    """The factor that `step` would have under the formula of the step before it."""
    piece = next(piece for piece in reversed(schedule._pieces) if piece.start < step)
    goes_on = isinstance(piece, Formula) and step - piece.start <= piece.span
    return piece.scalar()(step - piece.start) if goes_on else schedule(step - 1)
