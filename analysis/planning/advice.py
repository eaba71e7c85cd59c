"""The plan of each method, `auto` included, and the step at which to branch."""

import math
from dataclasses import replace

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.auto import choose_extension, excess_loss, explain
from lrplan.analysis.planning.history import History
from lrplan.scheduler import METHODS, Plan, extend
from lrplan.scheduler.checks import choice
from lrplan.scheduler.extension import checked_length
from lrplan.scheduler.words import lr_text

AUTO = "auto"
MANUAL = "manual"  # `auto`, with the multiplier, the cooldown or both given by hand
_MOST_CHECKPOINTS = 12  # that are tried in place of a missing one


def plan_by(
    method: str,
    history: History,
    steps: int,
    start: int,
    ramp: int | None = None,
    lr_multiplier: float | None = None,
    cooldown: float | None = None,
) -> Plan:
    """A method's plan. What is given is held fixed."""
    schedule, norms = history.schedule, history.grad_norms
    if choice("method", method, (*METHODS, AUTO, MANUAL)) not in (AUTO, MANUAL):
        if cooldown is not None and method not in ("same", "rho"):
            raise LogError(
                f"The method {method} sets the cooldown itself. Leave out --method or --to-cooldown."
            )
        return extend(
            schedule, steps, method, start, ramp or 0, cooldown, grad_norms=norms, lr_multiplier=lr_multiplier
        )
    checked_length(schedule, steps)
    best = choose_extension(history.evidence, start, steps, ramp, lr_multiplier, cooldown)
    plan = extend(
        *(schedule, steps, "same", start, best.ramp),
        cooldown=best.cooldown_steps / steps if cooldown is None else cooldown,
        shape="linear",
        final=0.0,
        lr_multiplier=lr_multiplier or _three_digits(best.lr_multiplier),
        grad_norms=norms,
    )
    return replace(plan, method=method)


def reason_for(history: History) -> str:
    """Why `auto` chooses as it does, and what would let it choose better."""
    reason = explain(history.evidence)
    if limit := history.limit:
        reason += f" The advice stays at {lr_text(limit.lr)} or below, because {limit.why}."
    if not (history.curve or history.run):
        return f"{reason} Give the run's log to improve it."
    if history.evidence.product is None and history.evidence.drop.trust <= 0.5:
        return f"{reason} Give --weight-decay to improve it."
    return reason


def _three_digits(value: float) -> float:
    """Rounded down, so that it reads well in a command and stays within its limit."""
    digits = 2 - math.floor(math.log10(value))
    return round(math.floor(value * 10**digits + 1e-6) / 10**digits, digits)


def branch_step(history: History, steps: int) -> int:
    """Where the cooldown begins. If that checkpoint is gone or past a divergence, the best other one."""
    usual, saved, health = history.schedule.branch_step, history.checkpoints, history.health
    last_good = health.step or 0 if health.severe else math.inf
    if usual <= last_good and (not saved or usual in saved or usual > history.done):
        return usual
    left = [step for step in saved if step <= min(last_good, history.schedule.steps)]

    def waste(start: int) -> float:
        """In percent of compute. Steps before the usual branch have to be trained again, and count too."""
        plan = plan_by(AUTO, history, steps, start)
        return excess_loss(history.evidence, plan.schedule) + 100 * max(usual - start, 0) / steps

    nearest = sorted(left, key=lambda step: abs(step - usual))[:_MOST_CHECKPOINTS]
    return min(nearest, key=waste, default=int(min(usual, last_good)))
