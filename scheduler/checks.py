"""The package's error type, and the checks that turn arguments into plain Python numbers."""

import math
import reprlib
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MAX_STEPS = 10**8


class ScheduleError(ValueError):
    """A schedule, or a question about one, that cannot be right. The message says what to change."""


def show(value: object) -> str:
    """A value as it should appear in a message: short, however large it is."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 100:
        return "a number of more than 30 digits"
    return reprlib.repr(value)


def count(name: str, value: Any, least: int = 0) -> int:
    """A number of steps. A float such as 1e5 passes if it is an integer."""
    is_integer = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_integer:
        raise ScheduleError(f"{name} is {show(value)}, but it counts updates. Give an integer.")
    if value < least:
        raise ScheduleError(f"{name} is {show(value)}. It must be at least {least}.")
    if value > MAX_STEPS:
        raise ScheduleError(
            f"{name} is {show(value)}, past the limit of {MAX_STEPS:,} steps. "
            "Count optimiser updates, not tokens or samples."
        )
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf, hint: str = "") -> float:
    """A finite number from `least` to `most`."""
    if not _is_finite(value):
        raise ScheduleError(f"{name} is {show(value)}. It must be a finite number.")
    if not least <= float(value) <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ScheduleError(f"{name} is {show(value)}. It must be {allowed}. {hint}".strip())
    return float(value)


def _is_finite(value: Any) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # an int too large for a float
        return False


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise ScheduleError(f"{name} is {show(value)}. It must be above 0.")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in allowed:
        raise ScheduleError(f"{name} is {show(value)}, which is unknown. Choose from: {', '.join(allowed)}.")
    return str(value)


def per_step(name: str, values: Any) -> Array:
    """A fresh float64 array of one finite, non-negative value per step."""
    array = None
    with suppress(TypeError, ValueError, OverflowError):
        if len(values) <= MAX_STEPS and (given := np.asarray(values)).dtype.kind in "iufO":
            array = given.astype(np.float64)
    if array is None or array.ndim != 1 or array.size == 0:
        found = f"is {show(values)}" if array is None else f"has shape {array.shape}"
        raise ScheduleError(
            f"{name} {found}. Give a flat list of one number per step, up to the limit of {MAX_STEPS:,}."
        )
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        step = int(bad.argmax())
        what = "NaN" if np.isnan(array[step]) else "negative" if array[step] < 0 else "infinite"
        raise ScheduleError(
            f"{name} is {what} at step {step} ({array[step]}). Every value must be finite and at least 0: "
            "fix or fill in that step."
        )
    return np.abs(array, out=array)  # -0.0 would make equal schedules compare unequal
