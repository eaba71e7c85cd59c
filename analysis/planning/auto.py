"""The method `auto`: the multiplier and the cooldown that the run's evidence predicts to end lowest."""

import math
from dataclasses import dataclass

import numpy as np

from lrplan.analysis.planning.effective_bound import block_steps, sample
from lrplan.analysis.planning.evidence import Evidence
from lrplan.scheduler import Schedule, ScheduleError

TOO_CLOSE = 3.0  # in percent of compute: `excess_loss` cannot order two schedules that differ by less
SHORTEST_COOLDOWN = 0.2  # no shorter one was among the extensions that the constants are fitted to


@dataclass(frozen=True, kw_only=True)
class AutoChoice:
    """After the branch: a linear ramp to the multiplier, a plateau, and a linear cooldown to 0."""

    lr_multiplier: float  # on the base learning rate
    cooldown_steps: int
    ramp: int
    reason: str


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
    _check(schedule, start, to_steps, ramp, lr_multiplier, cooldown)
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
    multiplier, length = float(multipliers[row]), int(lengths[column])
    reason = f"{_findings(evidence)} {_conclusion(evidence, multiplier, length / to_steps)}"
    return AutoChoice(lr_multiplier=multiplier, cooldown_steps=length, ramp=ramp, reason=reason)


def _check(
    schedule: Schedule,
    start: int,
    end: int,
    ramp: int | None,
    multiplier: float | None,
    cooldown: float | None,
) -> None:
    if not 0 <= start <= min(schedule.steps, end - 1):
        raise ScheduleError(
            f"A run of {schedule.steps} steps cannot branch at step {start} to end at step {end}. "
            "Branch at one of its steps, before the new end."
        )
    if ramp is not None and not 0 <= ramp < end - start:
        raise ScheduleError(
            f"The ramp is {ramp} steps. Give 0 to {end - start - 1}, to leave a step after it."
        )
    if multiplier is not None and not 0 < multiplier < math.inf:
        raise ScheduleError(f"The learning rate multiplier is {multiplier}. Give a finite number above 0.")
    if cooldown is not None and not 0 <= cooldown <= 1:
        raise ScheduleError(f"The cooldown is {cooldown}. Give a fraction of the steps, from 0 to 1.")


def _findings(evidence: Evidence) -> str:
    drop, found = evidence.drop, []
    if drop.trust:
        worth = f"{'about' if drop.trust > 0.5 else 'very roughly'} {drop.nats:.2f} nats"
        worth = worth if drop.nats >= 0.005 else "next to nothing"
        if drop.discounted < drop.nats - 0.01:
            worth += f", or {drop.discounted:.2f} for a loss that still falls so steeply"
        found.append(f"by the log, a 20% cooldown is worth {worth} (noise and progress balance at 0.15 nats)")
    if evidence.product is not None and drop.trust <= 0.5:
        found.append(
            f"learning rate × weight decay × steps is {evidence.product:.3g} (under about 3, growing "
            "weights lower the effective learning rate by themselves)"
        )
    if count := evidence.compared_runs:
        found.append(f"{count} other {'run was' if count == 1 else 'runs were'} compared by final loss")
    sentence = (
        ", and ".join(found)
        or "with no measured cooldown and no stated weight decay, there is little evidence"
    )
    return f"{sentence[0].upper()}{sentence[1:]}."


def _conclusion(evidence: Evidence, multiplier: float, fraction: float) -> str:
    if not evidence.drop.trust and evidence.product is None:
        lead = "The cautious choice is"
    elif evidence.noise_weight < 0.75:
        lead = "So progress matters more than noise, which favours"
    elif evidence.noise_weight > 1.25:
        lead = "So noise matters more than progress, which favours"
    else:
        lead = "So noise and progress are about balanced, which favours"
    times = "" if math.isclose(multiplier, 1) else f"{multiplier:.3g} times "
    return f"{lead} {times}the base learning rate with a cooldown of {fraction:.0%}."
