"""Continue a schedule from one of its steps: to a later end, or straight into a cooldown."""

import math
from dataclasses import dataclass, replace
from functools import partial

from numpy.typing import ArrayLike

from lrplan.scheduler.branch import Branch, Continuation, checked_start
from lrplan.scheduler.checks import ScheduleError, choice, count, positive
from lrplan.scheduler.families import checked_cooldown, decay, from_pieces
from lrplan.scheduler.landmarks import spans
from lrplan.scheduler.pieces import Cooldown, Formula, Table, hold
from lrplan.scheduler.schedule import Schedule, as_schedule
from lrplan.scheduler.sums import run_sums
from lrplan.scheduler.words import counted, factor_text

METHODS = ("same", "rho", "cooldown", "optimal")
FINISH = "finish"  # the method of a plain cooldown; "cooldown" already names a method of `extend`


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A schedule that continues another. It carries the whole change: the base learning rate stays."""

    method: str
    schedule: Schedule  # the whole run; before `start` it is the parent, bit for bit
    start: int  # the step to branch at
    ramp: int  # steps from `start` until the multiplier is reached
    rho: float  # the multiplier that follows the branch, as a factor on the base learning rate
    cooldown_steps: int
    shape: str  # of the cooldown
    bound_ratio: float  # Ω at the end, over Ω of a tuned linear run from scratch
    notes: tuple[str, ...]  # sentences that the user should read

    @property
    def extendable(self) -> bool:
        """Whether it has a plateau up to the usual cooldown, so that a later branch gives up only that."""
        held = self.schedule.steps - self.cooldown_steps - self.start - self.ramp
        usual = round(usual_cooldown(self.schedule.tuned).fraction * self.schedule.steps)
        short = self.method not in METHODS and self.cooldown_steps <= usual
        return (self.method in ("same", "rho") or short) and held > 0


def extend(
    s: Schedule,
    steps: int,
    method: str = "rho",
    start: int | None = None,
    ramp: int = 0,
    cooldown: float | None = None,
    shape: str | None = None,
    tuned: Schedule | None = None,
    *,
    grad_norms: ArrayLike = 1.0,
    lr_multiplier: float | None = None,
    final: float | None = None,
) -> Plan:
    """Plan how a run under `s` continues from step `start` to `steps`, without tuning it again.

    "same" keeps the multiplier and the cooldown fraction. "rho" moves to the multiplier at which the tuned
    learning rate is the best one again. "cooldown" keeps the multiplier and gets there by a longer cooldown.
    "optimal" decays linearly at once, from the multiplier that minimises the bound.

    `start` is `s.branch_step` by default. The multiplier is reached over `ramp` steps. `lr_multiplier` sets
    it by hand. `cooldown`, `shape` and the floor `final` are by default those of `tuned`, the schedule that
    the base learning rate was tuned for, if that is a wsd schedule with a cooldown. `grad_norms` has one
    value per step up to `start`, `s.steps` or `steps`.

    >>> from lrplan.scheduler import wsd
    >>> plan = extend(wsd(50_000, warmup=300), 100_000)
    >>> plan.start, round(plan.rho, 5), plan.cooldown_steps
    (40000, 0.53105, 20000)
    """
    s, method = as_schedule("s", s), choice("method", method, METHODS)
    tuned = s.tuned if tuned is None else as_schedule("tuned", tuned)
    steps = checked_length(s, steps)
    start = s.branch_step if start is None else checked_start(s, start)
    ending = _ending(tuned, cooldown, shape, final)
    given = None if lr_multiplier is None else positive("lr_multiplier", lr_multiplier)
    branch, notes = Branch(s, start, steps, tuned, grad_norms), []

    if method == "optimal" and shape not in (None, "linear"):
        notes.append(f"The optimal method sets the shape of the decay, so shape={shape} is not used.")
    if method in ("cooldown", "optimal") and cooldown is not None:
        notes.append(
            f"The {method} method sets the length of the cooldown, so cooldown={cooldown} is not used."
        )
    ramp_steps = _ramp(branch, method, count("ramp", ramp), given, notes)
    continuation = Continuation(branch, ramp_steps, Cooldown() if method == "optimal" else ending)
    multiplier, length = _solve(continuation, method, given, notes)
    notes += _warnings(continuation, multiplier)

    plan = Plan(
        method=method,
        schedule=from_pieces([*s._pieces, *continuation.pieces(multiplier, length)], steps, tuned),
        start=start,
        ramp=ramp_steps,
        rho=multiplier,
        cooldown_steps=length,
        shape=continuation.ending.shape,
        bound_ratio=branch.bound_ratio(continuation.sums(multiplier, length)),
        notes=tuple(notes),
    )
    if method == "rho" and given is None:
        same = extend(
            s, steps, "same", start, ramp, cooldown, shape, tuned, grad_norms=grad_norms, final=final
        )
        if plan.bound_ratio > same.bound_ratio * (1 + 1e-9):
            note = (
                f"The equation for rho gives a multiplier of {factor_text(multiplier)}, whose bound is worse "
                "than that of same. The multiplier of same is used instead."
            )
            return replace(same, method=method, notes=(note, *same.notes))
    return plan


def cool_down(
    s: Schedule, start: int, steps: int, shape: str = "linear", final: float | None = None
) -> Schedule:
    """`s` up to step `start`, then a cooldown from the factor reached there, to end at `steps`.

    `final` is the floor, as a fraction of that factor. It is 0 by default; an exponential cooldown takes the
    tuned one.

    >>> from lrplan.scheduler import wsd
    >>> cool_down(wsd(100), start=40, steps=44).factors()[39:].tolist()
    [1.0, 1.0, 0.75, 0.5, 0.25]
    """
    s = as_schedule("s", s)
    start, steps = checked_start(s, start), count("steps", steps, least=1)
    if steps <= start:
        raise ScheduleError(
            f"A cooldown from step {start} cannot end at step {steps}. "
            f"Give the step at which the whole run ends, above {start}."
        )
    if final is None:
        final = (s.tuned._cooldown or Cooldown()).final if shape == "exponential" else 0.0
    multiplier = s(min(start, s.steps - 1))
    if multiplier == 0:
        raise ScheduleError(
            f"The learning rate is already 0 at step {start}. Cool down from an earlier step."
        )
    ending = checked_cooldown(1.0, shape, final)
    return from_pieces([*s._pieces, decay(start, steps, multiplier, ending)], steps, s.tuned)


def scale_from(s: Schedule, start: int, by: float) -> Schedule:
    """`s` with its factors from step `start` on multiplied by `by`.

    >>> from lrplan.scheduler import wsd
    >>> scale_from(wsd(5, cooldown=0.4), start=2, by=0.5).factors().tolist()
    [1.0, 1.0, 0.5, 0.5, 0.25]
    """
    start, pieces = checked_start(s, start), list(s._pieces)
    for piece, end in spans(s._pieces, s.steps):
        if (begin := max(piece.start, start)) >= end:
            continue
        if isinstance(piece, Formula) and piece.shape == "constant":
            pieces.append(hold(begin, by * piece.first))
        elif isinstance(piece, Formula) and (begin == piece.start or piece.shape in ("ramp", "linear")):
            first = by * (piece.first if begin == piece.start else s(begin))
            pieces.append(
                Formula(begin, piece.shape, piece.span - begin + piece.start, first, by * piece.last)
            )
        else:  # no formula describes the rest of this curve
            pieces.append(Table(begin, (by * piece.factors(begin, end)).tobytes()))
    return from_pieces(pieces, s.steps, s.tuned)


def as_plan(method: str, s: Schedule, start: int) -> Plan:
    """Describe a schedule whose steps from `start` on, if there are any, are one cooldown."""
    branch = Branch(s, 0, s.steps, s.tuned, 1.0)
    return Plan(
        method=method,
        schedule=s,
        start=start,
        ramp=0,
        rho=s(start),
        cooldown_steps=s.steps - start,
        shape=s._pieces[-1].shape,
        bound_ratio=branch.bound_ratio(run_sums(s._pieces, 1.0, s.steps)),
        notes=(),
    )


def checked_length(s: Schedule, steps: int) -> int:
    steps = count("steps", steps, least=1)
    if steps <= s.steps:
        raise ScheduleError(
            f"An extension to {steps} steps is not longer than the {s.steps} that the run was planned for. "
            f"Give more than {s.steps}; to end sooner, cool down instead."
        )
    return steps


def usual_cooldown(tuned: Schedule) -> Cooldown:
    """That of a wsd schedule. One with a cooldown of 0 is a constant schedule, and gets the default too."""
    return tuned._cooldown if tuned._cooldown and tuned._cooldown.fraction else Cooldown()


def _ending(tuned: Schedule, cooldown: float | None, shape: str | None, final: float | None) -> Cooldown:
    usual = usual_cooldown(tuned) if cooldown is None else tuned._cooldown or Cooldown()
    usual = usual if final is None else usual._replace(final=final)
    return checked_cooldown(
        usual.fraction if cooldown is None else cooldown, usual.shape if shape is None else shape, usual.final
    )


def _ramp(branch: Branch, method: str, ramp: int, given: float | None, notes: list[str]) -> int:
    s, start = branch.parent, branch.start
    if ramp >= branch.steps - start:
        raise ScheduleError(
            f"A ramp of {counted(ramp, 'step')} leaves nothing between the branch at step {start} and "
            f"the end at step {branch.steps}. Shorten the ramp."
        )
    if start + ramp < s.warmup:
        notes.append(f"Step {start:,} is inside the warmup, which goes on until step {s.warmup:,}.")
        return s.warmup - start
    held = given or (branch.plateau if method in ("same", "cooldown") else None)
    return 0 if held and start > 0 and math.isclose(s(start - 1), held) else ramp


def _solve(
    continuation: Continuation, method: str, given: float | None, notes: list[str]
) -> tuple[float, int]:
    """The multiplier after the ramp, and the length of the cooldown."""
    branch = continuation.branch
    if method == "optimal":
        sums_at = partial(continuation.sums, length=continuation.room)
        return given or branch.best_multiplier(sums_at), continuation.room
    if method == "cooldown":
        multiplier = given or branch.plateau
        length, solved = branch.matching_length(partial(continuation.sums, multiplier), continuation.room)
        if not solved:
            notes.append(
                f"Even with a cooldown of all {length:,} steps left, the learning rate is too high."
                if length == continuation.room
                else f"No cooldown makes the tuned learning rate the best one. {length:,} steps come nearest."
            )
        return multiplier, length

    wanted = round(continuation.ending.fraction * branch.steps)
    length = min(wanted, continuation.room)
    if length < wanted and continuation.ending.fraction < 1:
        notes.append(f"The cooldown is cut from {wanted:,} steps to the {length:,} left.")
    if method == "same" or given:
        return given or branch.plateau, length
    sums_at = partial(continuation.sums, length=length)
    rho = branch.matching_multiplier(sums_at)
    if rho is None:
        notes.append(
            "The equation for rho has no root: after this history, no multiplier makes the tuned learning "
            "rate the best one again. The multiplier that gives the lowest bound is used instead."
        )
    return rho or branch.best_multiplier(sums_at), length


def _warnings(continuation: Continuation, multiplier: float) -> list[str]:
    branch, warnings = continuation.branch, []
    if multiplier > branch.peak * 1.001:
        times = factor_text(multiplier / branch.peak)
        warnings.append(f"This is {times} times the highest learning rate so far. Watch for spikes.")
    decayed = branch.start > 0 and continuation.ramp_from < 0.999 * branch.plateau
    if decayed and continuation.ramp == 0 and multiplier > 2 * continuation.ramp_from:
        warnings.append(
            f"The learning rate jumps up at step {branch.start:,}, because it had already decayed there. "
            "With no ramp, expect a spike in the loss."
        )
    return warnings
