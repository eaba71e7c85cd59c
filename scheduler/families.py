"""The usual schedules. All share one warmup: step s of W has the factor 0.01 + 0.99·s/W."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lrplan.scheduler.checks import ScheduleError, choice, count, number, show
from lrplan.scheduler.pieces import DECAYS, Cooldown, Formula, Piece, hold, join
from lrplan.scheduler.schedule import Schedule

WARMUP_FROM = 0.01


def wsd(
    steps: int,
    warmup: int = 0,
    cooldown: float | None = None,
    shape: str = "linear",
    final: float = 0.0,
    *,
    cooldown_steps: int | None = None,
) -> Schedule:
    """Warm up, hold, then cool down. Maps a 0-based step to a factor on the base learning rate.

    `cooldown` is a fraction of `steps`, 0.2 by default; 1 means all that follows the warmup. `cooldown_steps`
    gives a count instead. At x = j/n, j steps into a cooldown of n, the factor is final + (1 - final)·h(x):
    h is 1 - x ("linear"), 1 - √x ("1-sqrt") or (1 + cos πx)/2 ("cosine"). "exponential" is final^x.

    >>> schedule = wsd(steps=10, warmup=2, cooldown=0.4)
    >>> [schedule(step) for step in range(11)]
    [0.01, 0.505, 1.0, 1.0, 1.0, 1.0, 1.0, 0.75, 0.5, 0.25, 0.0]
    """
    steps, warmup = _lengths(steps, warmup)
    if cooldown_steps is None:
        fraction = cooldown_fraction(Cooldown().fraction if cooldown is None else cooldown)
        length = _cooldown_length(steps, warmup, fraction)
    elif cooldown is None:
        length = count("cooldown_steps", cooldown_steps)
        fraction = min(length / steps, 1.0)  # a longer one is refused below
    else:
        raise ScheduleError(
            f"cooldown ({show(cooldown)}) and cooldown_steps ({show(cooldown_steps)}) both set the length of "
            "the cooldown. Give one of them."
        )
    ending = checked_cooldown(fraction, shape, final)
    return replace(_cooled(steps, hold(warmup, 1.0), length, ending), _cooldown=ending)


def cosine(steps: int, warmup: int = 0, final: float = 0.0, cycle: float = 1.0) -> Schedule:
    """Warm up, then follow final + (1 - final)·(1 + cos πx)/2, with x = (s - W)/(cycle·(T - W)).

    With `cycle` above 1 the run ends before the floor is reached.

    >>> [round(cosine(4, final=0.1)(step), 3) for step in range(5)]
    [1.0, 0.868, 0.55, 0.232, 0.1]
    """
    steps, warmup = _lengths(steps, warmup)
    cycle = number("cycle", cycle, 1, 1e6, "It is the length of the cosine's descent over that of the run.")
    span = cycle * _cooldown_length(steps, warmup, 1.0)
    return _assemble(steps, warmup, [Formula(warmup, "cosine", span, 1.0, _floor(final))])


def linear(steps: int, warmup: int = 0, final: float = 0.0) -> Schedule:
    """Warm up, then fall in a straight line that reaches `final` at step `steps`.

    >>> linear(4).factors().tolist()
    [1.0, 0.75, 0.5, 0.25]
    """
    return replace(wsd(steps, warmup, cooldown=1.0, final=final), _cooldown=None)


def constant(steps: int, warmup: int = 0) -> Schedule:
    """Warm up, then hold the factor 1, past the end too.

    >>> constant(4, warmup=2).factors().tolist()
    [0.01, 0.505, 1.0, 1.0]
    """
    steps, warmup = _lengths(steps, warmup)
    return _assemble(steps, warmup, [hold(warmup, 1.0)])


def inv_sqrt(steps: int, warmup: int = 0, cooldown: float = 0.0) -> Schedule:
    """Warm up, then follow √(τ/(τ + s - W)) with τ = max(W, 1). A cooldown falls linearly from there to 0.

    >>> [round(inv_sqrt(5, cooldown=0.4)(step), 3) for step in range(6)]
    [1.0, 0.707, 0.577, 0.5, 0.25, 0.0]
    """
    steps, warmup = _lengths(steps, warmup)
    length = _cooldown_length(steps, warmup, cooldown_fraction(cooldown))
    body = Formula(warmup, "inv_sqrt", max(warmup, 1), 1.0, 0.0)
    return _cooled(steps, body, length, Cooldown())


FAMILIES: dict[str, tuple[Callable[..., Schedule], tuple[str, ...]]] = {
    "wsd": (wsd, ("cooldown", "shape", "final")),
    "cosine": (cosine, ("final", "cycle")),
    "linear": (linear, ("final",)),
    "constant": (constant, ()),
    "inv_sqrt": (inv_sqrt, ("cooldown",)),
}


def named_schedule(
    name: str,
    steps: int,
    *,
    warmup: int = 0,
    cooldown: float | None = None,
    shape: str | None = None,
    final: float | None = None,
    cycle: float | None = None,
) -> Schedule:
    """The schedule that flags or a config file describe. None means not given.

    A value that the family has no use for is refused.

    >>> named_schedule("cosine", 100, final=0.1) == cosine(100, final=0.1)
    True
    """
    name = choice("schedule", "inv_sqrt" if name == "inv-sqrt" else name, FAMILIES)
    build, takes = FAMILIES[name]
    settings: dict[str, Any] = {"cooldown": cooldown, "shape": shape, "final": final, "cycle": cycle}
    given = {key: value for key, value in settings.items() if value is not None}
    for key, value in given.items():
        if key not in takes:
            users = " or ".join(family for family, (_, keys) in FAMILIES.items() if key in keys)
            raise ScheduleError(
                f"{key} is {show(value)}, but the {name} schedule has no such setting. "
                f"Leave it out, or use the schedule {users}."
            )
    return build(steps, warmup, **given)


def cooldown_fraction(value: float) -> float:
    return number(
        "cooldown", value, 0, 1, "It is a fraction of the steps: 0.2 cools down over the last fifth."
    )


def checked_cooldown(fraction: float, shape: str, final: float) -> Cooldown:
    ending = Cooldown(cooldown_fraction(fraction), choice("shape", shape, DECAYS), _floor(final))
    if ending.shape == "exponential" and ending.final == 0:
        raise ScheduleError(
            "An exponential cooldown never reaches 0, and final is 0. "
            "Set final above 0, such as 0.01, or choose another shape."
        )
    return ending


def decay(start: int, end: int, multiplier: float, ending: Cooldown) -> Formula:
    """A cooldown from `multiplier`. Its floor is relative to that multiplier."""
    return Formula(start, ending.shape, end - start, multiplier, multiplier * ending.final)


def from_pieces(pieces: list[Piece], steps: int, tuned: Schedule | None = None) -> Schedule:
    """Past its end, a schedule stays at the floor of its cooldown, or else at its last factor."""
    joined = join(pieces, steps)
    last = joined[-1]
    after = last.last if isinstance(last, Formula) and last.shape in DECAYS else last.at(steps - 1)
    return Schedule(steps, joined, after, _tuned=replace(tuned, _tuned=None) if tuned else None)


def _assemble(steps: int, warmup: int, body: list[Piece]) -> Schedule:
    return from_pieces([Formula(0, "ramp", warmup, WARMUP_FROM, 1.0), *body], steps)


def _cooled(steps: int, body: Formula, length: int, ending: Cooldown) -> Schedule:
    """The warmup, `body`, and a cooldown of `length` steps from the factor that it has reached."""
    warmup, start = body.start, steps - length
    if warmup > start:
        raise ScheduleError(
            f"warmup ({warmup} steps) and cooldown ({length} steps) overlap in a run of {steps} steps. "
            "Shorten one of them, or make the run longer. A cooldown of 1 takes all that follows the warmup."
        )
    return _assemble(steps, warmup, [body, decay(start, steps, body.at(start), ending)])


def _floor(final: float) -> float:
    return number(
        "final", final, 0, 1, "It is a factor on the base learning rate: 0.1 ends at a tenth of it."
    )


def _lengths(steps: int, warmup: int) -> tuple[int, int]:
    steps, warmup = count("steps", steps, least=1), count("warmup", warmup)
    if warmup > steps:
        raise ScheduleError(f"warmup ({warmup} steps) is longer than the run ({steps} steps). Shorten it.")
    return steps, warmup


def _cooldown_length(steps: int, warmup: int, fraction: float) -> int:
    if fraction < 1:
        return round(fraction * steps)
    if warmup == steps:
        raise ScheduleError(f"warmup takes all {steps} steps and leaves none for the decay. Shorten it.")
    return steps - warmup
