"""The stretches that a schedule is made of. Each runs from its `start` to the start of the next."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lrplan.scheduler.checks import Array

DECAYS = ("linear", "1-sqrt", "cosine", "exponential")
FORMULAS = ("constant", "ramp", "inv_sqrt", *DECAYS)


def formula(shape: str, xp: Any, span: Any, first: Any, last: Any, j: Any) -> Any:
    """The factor j steps into a piece. `xp` is math for one step and numpy for many.

    The decays are written in terms of the steps left, so that they keep their precision as they near zero.
    Stored schedules name these formulas, so none may ever change.
    """
    match shape:
        case "constant":
            return first + 0.0 * j
        case "ramp":
            return first + (last - first) * j / span
        case "inv_sqrt":
            return first * xp.sqrt(span / (span + j))
        case "linear":
            return last + (first - last) * ((span - j) / span)
        case "1-sqrt":
            return last + (first - last) * ((span - j) / span / (1.0 + xp.sqrt(j / span)))
        case "cosine":
            sine = xp.sin(math.pi / 2 * ((span - j) / span))
            return last + (first - last) * (sine * sine)
        case "exponential":
            return first * (last / first) ** (j / span)


class Cooldown(NamedTuple):
    """How a wsd schedule ends, and so how its extensions end by default."""

    fraction: float = 0.2
    shape: str = "linear"
    final: float = 0.0


@dataclass(frozen=True, slots=True)
class Formula:
    """Goes from `first` to `last` in `span` steps, unless the next piece cuts it short."""

    start: int
    shape: str
    span: float
    first: float
    last: float

    def at(self, step: int) -> float:
        return formula(self.shape, math, self.span, self.first, self.last, step - self.start)

    def factors(self, begin: int, end: int) -> Array:
        offsets = np.arange(begin - self.start, end - self.start, dtype=np.float64)
        return formula(self.shape, np, self.span, self.first, self.last, offsets)


@dataclass(frozen=True, slots=True)
class Table:
    """One given factor per step."""

    shape: ClassVar[str] = "table"
    start: int
    data: bytes  # float64; unlike an array, bytes are immutable, hashable and comparable

    @property
    def values(self) -> Array:
        return np.frombuffer(self.data)

    def at(self, step: int) -> float:
        return self.values.item(step - self.start)

    def factors(self, begin: int, end: int) -> Array:
        return self.values[begin - self.start : end - self.start]


Piece = Formula | Table


def hold(start: int, multiplier: float) -> Formula:
    """A plateau."""
    return Formula(start, "constant", 1.0, multiplier, multiplier)


def join(pieces: list[Piece], end: int) -> tuple[Piece, ...]:
    """Cut each piece where a later one or `end` begins, drop the empty ones and merge equal plateaus."""
    kept: list[Piece] = []
    for piece in reversed(pieces):
        if piece.start < end:
            if isinstance(piece, Table):
                piece = Table(piece.start, piece.factors(piece.start, end).tobytes())
            elif piece.shape == "constant" and kept[:1] == [hold(end, piece.first)]:
                del kept[0]
            kept.insert(0, piece)
            end = piece.start
    return tuple(kept)


def evaluate(pieces: tuple[Piece, ...], begin: int, end: int) -> Array:
    """The factors of the steps from `begin` up to `end`."""
    factors = np.empty(end - begin)
    for piece in reversed(pieces):
        first = max(piece.start, begin)
        if first < end:
            factors[first - begin : end - begin] = piece.factors(first, end)
            end = first
    return factors
