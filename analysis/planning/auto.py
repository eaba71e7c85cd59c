"""The method `auto`: the multiplier and the cooldown that the run's evidence predicts to end lowest."""

import math
from dataclasses import dataclass

import numpy as np

from lrplan.analysis.planning.effective_bound import block_steps, sample
from lrplan.analysis.planning.evidence import Evidence
from lrplan.scheduler import Schedule, ScheduleError
from lrplan.scheduler.checks import number, positive
from lrplan.scheduler.families import cooldown_fraction

TOO_CLOSE = 3.0  # in percent of compute: `excess_loss` cannot order two schedules that differ by less
SHORTEST_COOLDOWN = 0.2  # no shorter one was among the extensions that the constants are fitted to


@dataclass(frozen=True, kw_only=True)
class AutoChoice:
    """After the branch: a linear ramp to the multiplier, a plateau, and a linear cooldown to 0."""

    lr_multiplier: float  # on the base learning rate
    cooldown_steps: int
    ramp: int


def excess_loss(evidence: Evidence, schedule: Schedule) -> float:
    """A score of the loss at the end of `schedule`, a complete schedule of this run. Lower is better.

    Only differences between schedules of one length have a meaning: the percentage of compute wasted.
    """
    terms = evidence.reference.terms(evidence.base_lr * sample(schedule), schedule.steps)
    return float(evidence.constants.score(*terms, evidence.noise_weight))


def choose_extension(
    evidence: Evidence,
    start: int,
    to_steps: int,
    ramp: int | None = None,
    lr_multiplier: float | None = None,
    cooldown: float | None = None,
) -> AutoChoice:
    """The best extension from step `start` to `to_steps`. An argument that is given is held fixed.

    `cooldown` is a fraction of `to_steps`, and is cut to the steps that follow the ramp.
    """
    schedule, peak = evidence.schedule, evidence.reference.lr / evidence.base_lr
    if not 0 <= start <= min(schedule.steps, to_steps - 1):
        raise ScheduleError(
            f"A run of {schedule.steps} steps cannot branch at step {start} to end at step {to_steps}. "
            "Branch at one of its steps, before the new end."
        )
    number("The ramp", ramp or 0, 0, to_steps - start - 1, "A step must be left after it.")
    positive("The learning rate multiplier", 1 if lr_multiplier is None else lr_multiplier)
    cooldown_fraction(cooldown or 0)
    before = schedule(max(start - 1, 0))
    if ramp is None:
        if before < 0.95 * peak:
            usual = min(schedule.warmup or math.ceil(schedule.tuned.steps / 100), (to_steps - start) // 4)
            ramped = choose_extension(evidence, start, to_steps, usual, lr_multiplier, cooldown)
            if ramped.lr_multiplier > 1.05 * before:
                return ramped
        ramp = 0

    multipliers = np.minimum(peak * np.arange(2, 31) / 20, evidence.max_multiplier)
    multipliers = np.unique(multipliers) if lr_multiplier is None else np.array([lr_multiplier])
    fractions = np.arange(SHORTEST_COOLDOWN, 1.01, 0.025) if cooldown is None else np.array([cooldown])
    lengths = np.unique(np.clip(np.round(fractions * to_steps), cooldown != 0, to_steps - start - ramp))

    steps, plateau = block_steps(to_steps), multipliers[:, None, None]  # (multipliers, lengths, blocks)
    factors = plateau * np.minimum(1, (to_steps - steps) / np.maximum(lengths, 1)[:, None])
    rising = before + (plateau - before) * (steps - start) / max(ramp, 1)
    factors = np.where(steps < start + ramp, rising, factors)
    factors = np.where(steps < start, sample(schedule, to_steps), factors)
    terms = evidence.reference.terms(evidence.base_lr * factors, to_steps)
    row, column = divmod(int(evidence.constants.score(*terms, evidence.noise_weight).argmin()), len(lengths))
    return AutoChoice(lr_multiplier=float(multipliers[row]), cooldown_steps=int(lengths[column]), ramp=ramp)


def explain(evidence: Evidence) -> str:
    """The finding that weighs most in the advice."""
    drop, weight = evidence.drop, evidence.noise_weight
    if drop.trust <= 0.5 and evidence.product is None:
        found = "No cooldown was clearly measured, so the advice rests on little evidence."
    elif drop.trust <= 0.5:
        found = "No cooldown was clearly measured, so the advice rests mostly on the weight decay."
    elif weight < 0.75 and drop.discounted < drop.nats - 0.01:
        found = "This run's loss still falls steeply, which favours a high learning rate."
    elif weight < 0.75:
        found = "This run's cooldown gained little, which suggests that its learning rate was low."
    elif weight > 1.25:
        found = "This run's cooldown gained much, which suggests that its learning rate was high."
    else:
        found = "This run's cooldown gained as much as usual, which suggests a well-tuned learning rate."
    if count := evidence.compared_runs:
        found += f" {count} other {'run was' if count == 1 else 'runs were'} compared by final loss."
    return found
