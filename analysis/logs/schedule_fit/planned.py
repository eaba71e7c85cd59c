"""The schedule that a log's learning rates follow, to its planned end, which may lie past the last row."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.schedule_fit.corners import Floats, roundest
from lrplan.analysis.logs.schedule_fit.kind import kind_of
from lrplan.scheduler import Schedule, ScheduleError, constant, cosine, linear, wsd
from lrplan.scheduler.search import golden_section

_SAME_LR = 0.005  # of the peak: a named schedule this close to a log's learning rates stands for them
_HIGHEST_FLOOR = 0.2  # of the peak: a decay that ends above it is taken as cut short
_USUAL_FLOORS = (0.0, 0.1, 0.01, 0.05)
_GIVE_PLAN = "give that plan with --steps, --lr, --warmup and the other schedule flags"

Decay = Callable[[int, float], Schedule]  # from the steps and the floor


def planned_schedule(curve: LossCurve) -> tuple[Schedule, str]:
    """The schedule for which the peak LR is taken to be tuned, and a note that says how it was found."""
    factors, stated = _LoggedFactors(curve), curve.planned_steps
    logged = factors.listed.steps
    if stated and stated > logged:
        if found := factors.up_to(stated):
            schedule, rest = found
            return schedule, (
                f"The log stops at step {logged:,} of the {stated:,} that it says were planned. {rest} "
                f"If that is wrong, {_GIVE_PLAN}."
            )
    elif stated != logged and (ending := factors.plain_end()):
        return ending, (
            f"The log stops at step {logged:,}, and its decay leads to {ending(ending.steps):.2g} of the "
            f"peak LR at step {ending.steps:,}. That is taken as the planned end; if it was another, "
            f"{_GIVE_PLAN}."
        )
    complete = factors.complete()
    note = f"The log is taken as a complete run of {logged:,} steps, with its peak LR tuned for that."
    if stated and stated > logged:
        note += f" It speaks of {stated:,} steps, but its LRs do not show how they would get there."
    elif stated == logged or any(abs(complete(logged) - floor) < 1e-3 for floor in _USUAL_FLOORS):
        return complete, note
    else:
        note += f" It ends at {complete(logged):.2g} of that learning rate."
    return complete, f"{note} If it was planned to go on, {_GIVE_PLAN}: the new learning rates depend on it."


class _LoggedFactors:
    """A log's learning rates over their peak, and the named schedules that begin with them."""

    def __init__(self, curve: LossCurve) -> None:
        self.factors: Floats = curve.lrs / curve.peak_lr
        self.listed = Schedule.from_factors(self.factors)
        self.warmup, self.branch = self.listed.warmup, self.listed.branch_step
        self.interval = int(np.diff(curve.steps[-3:]).max(initial=1))  # between two rows
        last = len(self.factors) - 1
        spread = [np.linspace(min(start, last), last, 24) for start in (self.warmup, self.branch)]
        self.probes: list[int] = np.unique(np.round(spread)).astype(int).tolist()

    def complete(self) -> Schedule:
        """The named schedule that ends with the log, so that an extension ends as it does; else the list."""
        steps, last, kind = self.listed.steps, float(self.factors[-1]), kind_of(self.factors)
        makers: list[Callable[[], Schedule]] = [partial(constant, steps, self.warmup)]
        for floor in (kind.final, last) if last <= _HIGHEST_FLOOR else ():
            makers += [partial(decay, steps, floor) for decay in self._decays(kind.shape)]
        for make in makers:
            with suppress(ScheduleError):
                if self._fits(named := make()):
                    return named
        return self.listed

    def up_to(self, steps: int) -> tuple[Schedule, str] | None:
        """The schedule of a stated length, and a sentence on the part that is not logged."""
        logged = self.listed.steps
        if logged > self.warmup + 1 and self.factors[self.warmup :].min() > 1 - 1e-9:
            if logged <= 0.8 * steps:
                return wsd(
                    steps, self.warmup
                ), "It shows no cooldown yet: a linear one of a fifth is assumed."
            return constant(steps, self.warmup), "Its learning rate is taken to stay as it is."
        floors = dict.fromkeys([*_USUAL_FLOORS, *(n / 100 for n in range(round(100 * _HIGHEST_FLOOR) + 1))])
        errors = {(d, floor): self._error(d, steps, floor) for floor in floors for d in self._decays()}
        near_best = min(errors.values()) + 5e-4  # early in a decay, many floors fit: the usual ones are first
        decay, floor = next(key for key, error in errors.items() if error <= near_best)
        if logged > self.warmup + 1 and near_best < 1 and self._fits(named := decay(steps, floor)):
            return named, f"Its decay is carried on, to {floor:g} of the peak learning rate."
        if steps - logged <= self.interval and logged > 1:
            slope = min(self.factors[-1] - self.factors[-2], 0)
            rest = (self.factors[-1] + slope * np.arange(1, steps - logged + 1)).clip(0)
            return Schedule.from_factors(np.append(self.factors, rest)), "Its last slope is carried on."
        return None

    def plain_end(self) -> Schedule | None:
        """The schedule whose decay reaches a usual floor about one row after the log's end, if any does."""
        logged, last = self.listed.steps, float(self.factors[-1])
        if last == 0 or last > 1 - _SAME_LR:
            return None
        found = [named for floor in _USUAL_FLOORS for named in self._ending_at(floor)]
        if last <= _HIGHEST_FLOOR + _SAME_LR:  # the log may be complete, with a floor of its own
            found += [named for named in self._ending_at(round(last, 2)) if named.steps == logged]
        # A line passes through every floor, so the roundest length decides, and then the nearest.
        best = max(found, key=lambda named: (_roundness(named.steps), -named.steps), default=None)
        return best if best and best.steps > logged else None

    def _ending_at(self, floor: float) -> Iterator[Schedule]:
        logged, reach = self.listed.steps, round(1.2 * self.interval) + 2
        for decay in self._decays():
            end = self._best_end(decay, floor, logged + 2 * reach)
            # A logged LR is rounded and may be one step off, and the peak may lie between two rows.
            error = min(self._error(decay, end, floor), _SAME_LR)
            doubt = 2 + round((end - self.warmup) * (5e-4 + error))
            end = logged if end - doubt <= logged else roundest(end - doubt, end + doubt)
            close = end <= logged + reach and self._error(decay, end, floor) <= _SAME_LR
            if close and self._fits(named := decay(end, floor)):
                yield named

    def _best_end(self, decay: Decay, floor: float, latest: int) -> int:
        return round(
            golden_section(lambda end: self._error(decay, round(end), floor), self.listed.steps, latest, 1)
        )

    def _decays(self, *shapes: str) -> list[Decay]:
        """Those of the entire run, and those from the end of the plateau."""
        warmup, branch = self.warmup, self.branch

        def of_shape(shape: str) -> list[Decay]:
            return [
                lambda steps, floor: wsd(steps, warmup, 1.0, shape, floor),
                lambda steps, floor: wsd(steps, warmup, None, shape, floor, cooldown_steps=steps - branch),
            ][: 1 + (branch < self.listed.steps)]

        return [
            lambda steps, floor: cosine(steps, warmup, floor),
            lambda steps, floor: linear(steps, warmup, floor),
            *(
                d
                for shape in shapes or ("linear", "1-sqrt", "cosine", "exponential")
                for d in of_shape(shape)
            ),
        ]

    def _error(self, decay: Decay, steps: int, floor: float) -> float:
        """The largest gap at a few steps, which is quick at any length; 1 where there is no such schedule."""
        try:
            named = decay(steps, floor)
        except ScheduleError:
            return 1.0
        return float(np.abs(self.factors[self.probes] - [named(step) for step in self.probes]).max())

    def _fits(self, named: Schedule) -> bool:
        gaps = named.factors()[: len(self.factors)] - self.factors
        return bool(np.abs(gaps[self.warmup :]).max() <= _SAME_LR)


def _roundness(steps: int) -> int:
    return max(unit for power in range(9) for unit in (10**power, 5 * 10**power) if steps % unit == 0)
