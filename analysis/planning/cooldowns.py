"""The plans that end a run without extending it."""

from dataclasses import replace

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.history import History
from lrplan.scheduler import Plan, Schedule, cool_down
from lrplan.scheduler.extension import FINISH, as_plan

_NEARLY_COLD = 0.15  # of the peak; a cosine often ends at 0.1


def as_planned(history: History) -> Plan:
    return as_plan("planned", history.schedule, history.schedule.steps)


def cool_now(history: History) -> Plan:
    """A cooldown that takes the usual share of the run which it ends."""
    now, planned = history.done, history.schedule
    end = max(round(now / (1 - history.usual_cooldown.fraction)), now + 1)
    if now < planned.steps and planned(planned.steps) < planned(now):  # it is to be no slower than the plan
        end = min(end, planned.steps)
    return end_early(history, end, now)


def end_early(history: History, steps: int, start: int | None = None) -> Plan:
    """A cooldown that ends at `steps`: from `start`, or else for the usual share of the run."""
    planned, usual = history.schedule, history.usual_cooldown
    if start is None:
        if steps <= planned.warmup + 1:
            raise LogError(
                f"A run cannot end at step {steps:,}, in its warmup. Give more than {planned.warmup + 1:,}."
            )
        if steps == planned.steps and planned(steps) < planned(planned.warmup):
            return as_planned(history)
        start = steps - max(round(usual.fraction * steps), 1)
        if history.can_cool_down and start < history.done < steps:  # shorter, rather than give up steps
            start = history.done
    return plan_cooldown(planned, start, steps, usual.shape)


def plan_cooldown(planned: Schedule, start: int, steps: int, shape: str) -> Plan:
    """With a warning where the learning rate at `start` leaves little to cool down."""
    plan = as_plan(FINISH, cool_down(planned, start, steps, shape), start)
    share = planned(min(start, planned.steps - 1)) / planned.peak
    if start < planned.warmup:
        fix = f"Step {start:,} is inside the warmup: cool down from step {planned.warmup:,} or later."
    elif share * planned.peak < _NEARLY_COLD * planned(planned.steps // 10 + planned.warmup):
        fix = "It will gain little: cool down from an earlier checkpoint, or use `lrplan extend`."
    else:
        return plan
    warning = f"Warning: this cooldown starts at {share:.1%} of the peak learning rate. {fix}"
    return replace(plan, notes=(warning,))
