"""Between a schedule and its settings: steps, schedule, warmup, cooldown, shape, final and cycle."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.families import named_schedule, wsd
from lrplan.scheduler.pieces import DECAYS, Cooldown, Formula
from lrplan.scheduler.schedule import Schedule

CUSTOM = "custom"  # the name of a schedule that its settings describe only in part


def schedule_file(name: object) -> Path | None:
    """The saved schedule, if `name` is a path: no family's name has a dot or a slash."""
    if not (isinstance(name, str) and {".", "/"} & set(name)):
        return None
    return Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib raises where there is no such user)


def read_schedule(file: Path) -> Schedule:
    try:
        return Schedule.from_json(file.read_bytes())
    except ScheduleError as error:
        raise ScheduleError(f"{file}: {error}") from None


def from_settings(settings: Mapping[str, Any], prefix: str = "--") -> Schedule:
    """A family's schedule, or a saved one. None means not given, and `prefix` is how the flags begin."""
    given = {key: value for key, value in settings.items() if value is not None}
    name = given.pop("schedule", "wsd")
    if not (file := schedule_file(name)):
        return named_schedule(name, **given)
    schedule = read_schedule(file)
    if extra := [prefix + key for key, value in given.items() if (key, value) != ("steps", schedule.steps)]:
        raise ScheduleError(
            f"{file} already fixes the whole schedule, of {schedule.steps} steps. "
            f"Leave out {', '.join(extra)}."
        )
    return schedule


def to_settings(s: Schedule) -> dict[str, Any]:
    """Settings that are true of any schedule. They name it wsd only if they rebuild it exactly.

    >>> from lrplan.scheduler import cool_down
    >>> settings = to_settings(cool_down(wsd(100), start=30, steps=40, shape="1-sqrt"))
    >>> settings["schedule"], settings["cooldown"], settings["shape"]
    ('wsd', 0.25, '1-sqrt')
    """
    name, ending = CUSTOM, dict.fromkeys(("cooldown", "shape", "final"))
    if decay := _cooldown(s):
        ending = {"cooldown": (s.steps - decay.start) / s.steps, "shape": decay.shape, "final": decay.last}
        with suppress(ScheduleError):  # values that no wsd schedule has
            if wsd(s.steps, s.warmup, **ending)._pieces == s._pieces:  # type: ignore[arg-type]
                name = "wsd"
    return {"steps": s.steps, "schedule": name, "warmup": s.warmup, **ending, "cycle": None}


def cooldown_shape(s: Schedule) -> str:
    """The shape of the schedule's own cooldown. Without one, the shape that its extensions would have."""
    return (_cooldown(s) or s.tuned._cooldown or Cooldown()).shape


def _cooldown(s: Schedule) -> Formula | None:
    """The final decay, unless it is a list of factors or the body of a cosine or linear schedule."""
    last = s._pieces[-1]
    cools = isinstance(last, Formula) and last.shape in DECAYS and last.start + last.span == s.steps
    is_body = s.cooldown_start is None and s._cooldown is None and s._tuned is None
    return last if isinstance(last, Formula) and cools and not is_body else None
