"""The plan of each method, and the step at which to branch. `auto` is the one with the lowest forecast."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.forecast.loss_model import Floats, Histories, factors_at
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.evidence import level_of
from lrplan.analysis.planning.history import History
from lrplan.scheduler import METHODS, Plan, Schedule, extend
from lrplan.scheduler.checks import choice, number, positive
from lrplan.scheduler.extension import checked_length
from lrplan.scheduler.words import lr_text

AUTO = "auto"
MANUAL = "manual"  # `auto`, with the multiplier, the cooldown or both given by hand
SHORTEST_COOLDOWN = 0.2  # no shorter one was among the extensions that the constants are fitted to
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
    if choice("method", method, (*METHODS, AUTO, MANUAL)) in METHODS:
        if cooldown is not None and method not in ("same", "rho"):
            raise LogError(
                f"The method {method} sets the cooldown itself. Leave out --method or --to-cooldown."
            )
        return extend(
            schedule, steps, method, start, ramp or 0, cooldown, grad_norms=norms, lr_multiplier=lr_multiplier
        )
    checked_length(schedule, steps)
    number("The ramp", ramp or 0, 0, steps - start - 1, "A step must be left after it.")
    positive("The learning rate multiplier", 1 if lr_multiplier is None else lr_multiplier)
    rise = _ramp(schedule, start, steps) if ramp is None else ramp
    multiplier, fraction = _lowest(history, steps, start, rise, lr_multiplier, cooldown)
    if ramp is None and rise and multiplier <= 1.05 * schedule(max(start - 1, 0)):
        return plan_by(method, history, steps, start, 0, lr_multiplier, cooldown)
    plan = extend(
        *(schedule, steps, "same", start, rise, fraction if cooldown is None else cooldown, "linear"),
        final=0.0,
        lr_multiplier=lr_multiplier or _three_digits(multiplier),
        grad_norms=norms,
    )
    return replace(plan, method=method)


def _ramp(schedule: Schedule, start: int, steps: int) -> int:
    """The steps in which to get back up, if the learning rate had decayed by step `start`."""
    if schedule(max(start - 1, 0)) >= 0.95 * level_of(schedule):
        return 0
    return min(schedule.warmup or math.ceil(schedule.tuned.steps / 100), (steps - start) // 4)


def _lowest(
    history: History, steps: int, start: int, ramp: int, lr_multiplier: float | None, cooldown: float | None
) -> tuple[float, float]:
    """The multiplier and the cooldown fraction at which a ramp, a plateau and a linear decay end lowest."""
    schedule, evidence = history.schedule, history.evidence
    levels = np.unique(np.minimum(level_of(schedule) * np.arange(2, 31) / 20, evidence.max_multiplier))
    levels = levels if lr_multiplier is None else np.array([lr_multiplier])
    fractions = np.arange(SHORTEST_COOLDOWN, 1.01, 0.025) if cooldown is None else np.array([cooldown])
    lengths = np.unique(np.clip(np.round(fractions * steps), 1, steps - start - ramp))
    plateau, before = levels[:, None, None], schedule(max(start - 1, 0))

    def lrs_at(at: NDArray[np.int64]) -> Floats:
        """Of the shape (multipliers, lengths, steps)."""
        factors = plateau * np.minimum(1, (steps - at) / lengths[:, None])
        rising = before + (plateau - before) * (at - start) / max(ramp, 1)
        factors = np.where(at < start + ramp, rising, factors)
        return evidence.base_lr * np.where(at < start, factors_at(schedule, at.clip(max=start)), factors)

    row, column = divmod(int(evidence.costs(Histories.sampled(lrs_at, steps)).argmin()), len(lengths))
    return float(levels[row]), float(lengths[column] / steps)


def reason_for(history: History, plan: Plan) -> str:
    """Why `auto` chose `plan`, and what would let it choose better."""
    if (limit := history.limit) and history.is_unstable(1.1 * plan.rho):
        return f"The advice stays at {lr_text(limit.lr)} or below, because {limit.why}."
    if history.evidence.drop.trust > 0.5:
        if 0.75 <= (weight := history.evidence.noise_weight) <= 1.25:
            return "This run's cooldown gained as much as usual, which suggests a well-tuned learning rate."
        gain, lr = ("little", "a higher") if weight < 1 else ("much", "a lower")
        return f"This run's cooldown gained {gain} for its pace, which favours {lr} learning rate."
    rests = "on little evidence" if history.facts.weight_decay is None else "mostly on the weight decay"
    reason = f"No cooldown was clearly measured, so the advice rests {rests}."
    if not (history.curve or history.run):
        return f"{reason} Give the run's log to improve it."
    return f"{reason} Give --weight-decay to improve it." if history.facts.weight_decay is None else reason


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
        schedule = plan_by(AUTO, history, steps, start).schedule
        return history.evidence.cost(schedule) + 100 * max(usual - start, 0) / steps

    nearest = sorted(left, key=lambda step: abs(step - usual))[:_MOST_CHECKPOINTS]
    return min(nearest, key=waste, default=int(min(usual, last_good)))
