"""The schedule: an immutable map from a 0-based step to a factor on the base learning rate."""

import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from lrplan.scheduler import landmarks, storage, words
from lrplan.scheduler.checks import Array, ScheduleError, per_step, positive, show
from lrplan.scheduler.pieces import DECAYS, Cooldown, Piece, Table, evaluate


class _EmptyDict:
    """LambdaLR saves a callable's `__dict__` and copies it back on load, which would restore an old horizon.

    It also fails if there is none. So a schedule keeps its fields in slots, and inherits an empty one.
    """


@dataclass(frozen=True, slots=True, repr=False)
class Schedule(_EmptyDict):
    """Maps a 0-based step to a factor on the base learning rate, as `LambdaLR` expects.

    Make one with `wsd`, `cosine`, `linear`, `constant`, `inv_sqrt`, `from_factors` or `from_json`.

    >>> schedule = Schedule.from_factors([0.5, 1.0, 0.25])
    >>> schedule.steps, schedule(1), schedule(99)
    (3, 1.0, 0.25)
    """

    steps: int
    _pieces: tuple[Piece, ...]
    _after: float  # the factor from step `steps` on
    _cooldown: Cooldown | None = None
    _tuned: "Schedule | None" = None

    def __call__(self, step: int) -> float:
        if type(step) is not int or step < 0:
            step = _plain_step(step)
        if step < self.steps:
            for piece in reversed(self._pieces):
                if piece.start <= step:
                    return piece.at(step)
        return self._after

    def factors(self) -> Array:
        """The factor of every step, as a new float64 array."""
        return evaluate(self._pieces, 0, self.steps)

    def describe(self, lr: float = 1.0) -> str:
        """The schedule in words, with its learning rates at the base learning rate `lr`."""
        spans = landmarks.spans(self._pieces, self.steps)
        phrases = [words.phrase(piece, stop, positive("lr", lr)) for piece, stop in spans]
        return "; ".join(phrases if self.warmup else ["no warmup", *phrases])

    @property
    def peak(self) -> float:
        """The largest factor."""
        return landmarks.peak(self._pieces, self.steps)

    @property
    def warmup(self) -> int:
        """The length of the opening rise."""
        piece, stop = landmarks.spans(self._pieces, self.steps)[0]
        if isinstance(piece, Table):
            return landmarks.table_warmup(piece)
        return stop if piece.shape == "ramp" and piece.first < piece.last else 0

    @property
    def branch_step(self) -> int:
        """Where `extend` branches by default: the last plateau's end if a cooldown follows, else `steps`."""
        found, last = landmarks.plateaus(self._pieces, self.steps), self._pieces[-1]
        if not found or found[-1].stop == self.steps:
            return self.steps
        _, stop, multiplier = found[-1]
        if isinstance(last, Table):  # a cooldown's first step is still at the plateau's multiplier
            cools = stop > last.start and landmarks.is_cooldown(last.factors(stop - 1, self.steps))
            return stop - 1 if cools else self.steps
        cools = last.start == stop and last.shape in DECAYS and math.isclose(last.first, multiplier)
        return stop if cools else self.steps

    @property
    def cooldown_start(self) -> int | None:
        """Where the final cooldown begins. None if there is none, or if it is all that follows the warmup."""
        if isinstance(last := self._pieces[-1], Table):
            return start if (start := self.branch_step) < self.steps else None
        return last.start if last.shape in DECAYS and last.start > self.warmup else None

    @property
    def tuned(self) -> "Schedule":
        """The schedule that the base learning rate was tuned for: this one, unless it is a branch."""
        return self._tuned or self

    @staticmethod
    def from_factors(factors: ArrayLike) -> "Schedule":
        """Any history, such as a log's learning rates divided by their peak. Some factors may be 0."""
        values = per_step("factors", factors)
        if not values.any():
            raise ScheduleError(
                f"All {values.size} factors are zero, so nothing is trained. Give one above 0."
            )
        return Schedule(values.size, (Table(0, values.tobytes()),), float(values[-1]))

    def to_json(self) -> str:
        """The schedule as JSON text, which every later release reads back to the same factors."""
        return storage.dumps(self._fields(), self._tuned._fields() if self._tuned else None)

    @staticmethod
    def from_json(text: str | bytes) -> "Schedule":
        """Read what `to_json` wrote."""
        fields, tuned = storage.loads(text)
        return Schedule(*fields, Schedule(*tuned) if tuned else None)

    def _fields(self) -> storage.Fields:
        return self.steps, self._pieces, self._after, self._cooldown

    def __repr__(self) -> str:
        return f"<Schedule: {self.describe()}>"


def as_schedule(name: str, value: object) -> Schedule:
    """Refuse anything else, such as a bare lambda or an array, and say how to convert it."""
    if not isinstance(value, Schedule):
        raise ScheduleError(
            f"{name} is {show(value)}, not a Schedule. "
            "Make one with wsd(), cosine() and the like, or with Schedule.from_factors()."
        )
    return value


def _plain_step(step: Any) -> int:
    try:
        if step >= 0 and int(step) == step:
            return int(step)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ScheduleError(f"step is {show(step)}. Give one integer from 0 up, or use factors() for all steps.")
