"""The run that is to go on: which of the logs it is, its schedule, and how far it has got."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
from lrplan.scheduler import Schedule, cool_down
from lrplan.scheduler.pieces import Cooldown

_COLD = 0.02  # of the peak: a rate this low leaves nothing to cool down


@dataclass(frozen=True)
class History:
    curve: LossCurve
    schedule: Schedule  # as planned, where the log shows that; else as far as the log goes
    base_lr: float
    done: int  # finished updates
    notes: tuple[str, ...]  # what was assumed

    @classmethod
    def of(cls, curve: LossCurve, done: int | None = None) -> "History":
        if curve.schedule and curve.base_lr:
            done = int(curve.steps[-1]) if done is None else done
            return cls(curve, curve.schedule, curve.base_lr, done, ())
        schedule, note = planned_schedule(curve)
        return cls(curve, schedule, curve.peak_lr, len(curve.lrs) if done is None else done, (note,))

    def rates(self, schedule: Schedule, start: int) -> NDArray[np.float64]:
        """The log's own rates up to `start`, and those of `schedule` from there."""
        rates = self.base_lr * schedule.factors()
        logged = self.curve.lrs[:start]
        rates[: len(logged)] = logged
        return rates

    def hours(self, steps: int) -> float | None:
        pace = self.curve.seconds_per_step
        return None if pace is None else steps * pace / 3600

    @property
    def can_cool_down(self) -> bool:
        """Whether the run is past its warmup, and has neither begun its cooldown nor decayed to nothing."""
        schedule, done = self.schedule, self.done
        if done <= schedule.warmup or done >= (schedule.cooldown_start or done + 1):
            return False
        return self.base_lr * schedule(min(done, schedule.steps - 1)) > _COLD * self.curve.peak_lr

    @property
    def usual_cooldown(self) -> Cooldown:
        """That of the schedule which was tuned, if it is a part of the run; else the default."""
        usual = self.schedule.tuned._cooldown or Cooldown()
        return usual if 0 < usual.fraction < 1 else usual._replace(fraction=Cooldown().fraction)

    def cooled(self, start: int, steps: int) -> Schedule:
        return cool_down(self.schedule, start, steps, self.usual_cooldown.shape)


def choose(curves: Sequence[LossCurve], name: str | None = None) -> LossCurve:
    """The curve called `name`. By default the one that has got furthest, and of those the lowest."""
    if name is None:
        furthest = min((health_of(curve).severe, -curve.steps[-1]) for curve in curves)
        leaders = [curve for curve in curves if (health_of(curve).severe, -curve.steps[-1]) == furthest]
        whole = all(curve.final_loss is not None for curve in leaders)  # else the two scales would mix
        return min(leaders, key=lambda curve: (curve.final_loss or 0.0) if whole else curve.losses[-1])
    named = [curve for curve in curves if curve.name == name]
    found = named or [curve for curve in curves if name in curve.name]
    if len(found) != 1:
        names = listing([curve.name for curve in found or curves], most=20)
        raise LogError(
            f"{name!r} names {len(found)} of the logs. Give one of these, or a part of it: {names}."
        )
    return found[0]


def comparable(curves: Sequence[LossCurve], chosen: LossCurve) -> tuple[list[LossCurve], tuple[str, ...]]:
    """The curves that may be fitted together with `chosen`, and notes on those that may not."""
    kept, left_out = [], dict[str, list[str]]()
    for curve in curves:
        if keys := [key for key, value in curve.setup.items() if chosen.setup.get(key, value) != value]:
            left_out.setdefault(", ".join(keys), []).append(curve.name)
        else:
            kept.append(curve)
    notes = [
        f"Left out of the fit, for differing from {chosen.name} in {keys}: {listing(names, most=3)}."
        for keys, names in left_out.items()
    ]
    if len(columns := sorted({curve.column for curve in kept})) > 1:
        notes.append(
            f"The losses come from different columns: {listing(columns)}. Unless they measure the same "
            "thing, name one with --loss-column."
        )
    return kept, tuple(notes)
