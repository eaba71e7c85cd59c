"""A run at the step where it branches, and the bound of each continuation from there."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from lrplan.scheduler import landmarks
from lrplan.scheduler.checks import ScheduleError, count
from lrplan.scheduler.families import WARMUP_FROM, decay, linear
from lrplan.scheduler.pieces import Cooldown, Formula, Piece, hold
from lrplan.scheduler.schedule import Schedule
from lrplan.scheduler.sums import Norms, Stretch, Sums, add_up, checked_norms, run_sums, step_terms

MULTIPLIERS = 1e-9, 1e6  # the multipliers searched, over the peak of the schedule
GOLDEN = (math.sqrt(5) - 1) / 2


def checked_start(s: Schedule, start: int) -> int:
    start = count("start", start)
    if start > s.steps:
        raise ScheduleError(
            f"The branch at step {start} is past the end of the schedule ({s.steps} steps). "
            f"Branch at step {s.steps} or earlier."
        )
    return start


class Branch:
    """The first `start` steps of `s`, continued to `steps` at the best base learning rate of `tuned`."""

    def __init__(self, s: Schedule, start: int, steps: int, tuned: Schedule, grad_norms: ArrayLike) -> None:
        self.parent, self.start, self.steps = s, start, steps
        self.norms = _padded(checked_norms(grad_norms, start, s.steps, steps), max(steps, tuned.steps))
        self.lr = run_sums(tuned._pieces, self.norms, tuned.steps).best_lr
        self.history = Stretch(*step_terms(s._pieces, self.norms, 0, start))
        self.peak = s.peak
        self._searched = math.log(MULTIPLIERS[0] * self.peak), math.log(MULTIPLIERS[1] * self.peak)

    @property
    def plateau(self) -> float:
        """The factor of the last plateau before the branch, else of the first after it, else the peak."""
        found = landmarks.plateaus(self.parent._pieces, self.parent.steps)
        before = [plateau for plateau in found if plateau.start < self.start]
        return before[-1].multiplier if before else found[0].multiplier if found else self.peak

    def bound_ratio(self, sums: Sums) -> float:
        """Ω at the tuned learning rate, over that of a tuned linear run from scratch with the same warmup."""
        reference = linear(self.steps, min(self.parent.warmup, self.steps - 1))
        scratch = run_sums(reference._pieces, self.norms, self.steps)
        return sums.omega(self.lr) / scratch.omega(scratch.best_lr)

    def mismatch(self, sums: Sums) -> float:
        """Positive if the tuned learning rate is too high for a continuation, negative if too low."""
        return math.log(self.lr / sums.best_lr)

    def best_multiplier(self, sums_at: Callable[[float], Sums]) -> float:
        """The multiplier that minimises Ω at the tuned learning rate. Ω is convex in it."""
        return math.exp(golden_section(lambda x: sums_at(math.exp(x)).omega(self.lr), *self._searched, 1e-7))

    def matching_multiplier(self, sums_at: Callable[[float], Sums]) -> float | None:
        """The largest multiplier for which the tuned learning rate is the best one, if there is any.

        1/γ*² is convex in the multiplier, so there are at most two, one on each side of its minimum.
        """

        def mismatch(x: float) -> float:
            return self.mismatch(sums_at(math.exp(x)))

        low, high = self._searched
        dip = golden_section(mismatch, low, high, 1e-5)
        return math.exp(bisect(mismatch, dip, high, 1e-13)) if mismatch(dip) < 0 < mismatch(high) else None

    def matching_length(self, sums_at: Callable[[int], Sums], room: int) -> tuple[int, bool]:
        """The shortest cooldown that suits the tuned learning rate, and True; else the nearest, and False."""

        @cache
        def mismatch(length: int) -> float:
            return self.mismatch(sums_at(length))

        if mismatch(1) <= 0:
            return 1, False
        dip = room
        if room > 1 and mismatch(room) > max(0, mismatch(room - 1)):
            dip = round(golden_section(lambda x: mismatch(round(x)), 1, room, 1))
        if mismatch(dip) > 0:
            return dip, False
        near = round(bisect(lambda x: mismatch(round(x)), dip, 1, 1))
        return min(range(max(near - 1, 1), min(near + 1, room) + 1), key=lambda n: abs(mismatch(n))), True


class Continuation:
    """What follows a branch: a ramp to a multiplier, a plateau, and a cooldown. Any of them may be empty."""

    def __init__(self, branch: Branch, ramp: int, ending: Cooldown) -> None:
        self.branch, self.ramp, self.ending = branch, ramp, ending
        s, start = branch.parent, branch.start
        if start < s.warmup:
            self.ramp_from = s(start)
        else:
            self.ramp_from = s(start - 1) if start else 0.0
        self.ramp_from = self.ramp_from or WARMUP_FROM * branch.peak
        self.room = branch.steps - start - ramp  # the steps that follow the ramp
        self._unit_sums: dict[int, Sums] = {}

    def pieces(self, multiplier: float, length: int) -> tuple[Piece, ...]:
        """The ramp to `multiplier`, and all that follows it."""
        start, steps = self.branch.start, self.branch.steps
        ramp = Formula(start, "ramp", self.ramp, self.ramp_from, multiplier)
        cooldown = decay(steps - length, steps, multiplier, self.ending)
        return ramp, hold(start + self.ramp, multiplier), cooldown

    def sums(self, multiplier: float, length: int) -> Sums:
        """The sums of the whole run, with a cooldown of `length` steps from `multiplier`."""
        branch, ramp_end = self.branch, self.branch.start + self.ramp
        if length not in self._unit_sums:  # after the ramp, both sums are proportional to the multiplier
            self._unit_sums[length] = add_up(self.pieces(1.0, length), branch.norms, ramp_end, branch.steps)
        ramp = Stretch(*step_terms(self.pieces(multiplier, length), branch.norms, branch.start, ramp_end))
        return branch.history.followed_by(ramp.followed_by(self._unit_sums[length].scaled(multiplier)))


def _padded(norms: Norms, steps: int) -> Norms:
    """Steps that were not measured get the root mean square of the last tenth of those that were."""
    if isinstance(norms, float):
        return norms
    recent = math.sqrt(np.mean(np.square(norms[-max(norms.size // 10, 1) :])))
    if recent == 0:
        raise ScheduleError(
            "The last tenth of grad_norms is zero, so no learning rate is best. Fill in those steps."
        )
    return np.pad(norms, (0, steps - norms.size), constant_values=recent)


def golden_section(f: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a function that falls and then rises is lowest. scipy.optimize would take too long to import."""
    left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
    at_left, at_right = f(left), f(right)
    while high - low > tolerance:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - GOLDEN * (high - low)
            at_left = f(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + GOLDEN * (high - low)
            at_right = f(right)
    return (low + high) / 2


def bisect(f: Callable[[float], float], negative: float, positive: float, tolerance: float) -> float:
    """Where a function changes sign between two points, by bisection."""
    while abs(positive - negative) > tolerance:
        middle = (negative + positive) / 2
        if f(middle) < 0:
            negative = middle
        else:
            positive = middle
    return (negative + positive) / 2
