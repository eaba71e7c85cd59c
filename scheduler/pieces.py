"""The stretches that a schedule is made of. Each runs from its `start` to the start of the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lrplan.scheduler.checks import Array

# Each formula gives the factor j steps into a piece. `xp` is math for one step and numpy for many. The
# decays are written in terms of the steps left, so that they keep their precision as they near zero. Stored
# schedules name these formulas, so none may ever change.


def _constant(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return first + 0.0 * j


def _ramp(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return first + (last - first) * j / span


def _inv_sqrt(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return first * xp.sqrt(span / (span + j))


def _linear(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return last + (first - last) * ((span - j) / span)


def _one_minus_sqrt(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return last + (first - last) * ((span - j) / span / (1.0 + xp.sqrt(j / span)))


def _cosine(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    sine = xp.sin(math.pi / 2 * ((span - j) / span))
    return last + (first - last) * (sine * sine)


def _exponential(xp: Any, span: float, first: float, last: float, j: Any) -> Any:
    return first * (last / first) ** (j / span)


DECAYS = {"linear": _linear, "1-sqrt": _one_minus_sqrt, "cosine": _cosine, "exponential": _exponential}
FORMULAS = {"constant": _constant, "ramp": _ramp, "inv_sqrt": _inv_sqrt, **DECAYS}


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

    def scalar(self) -> Callable[[int], float]:
        """A quick function from the steps since `start` to the factor."""
        return partial(FORMULAS[self.shape], math, self.span, self.first, self.last)

    def factors(self, begin: int, end: int) -> Array:
        offsets = np.arange(begin - self.start, end - self.start, dtype=np.float64)
        return FORMULAS[self.shape](np, self.span, self.first, self.last, offsets)

    def cut(self, end: int) -> "Formula":
        return self


@dataclass(frozen=True, slots=True)
class Table:
    """One given factor per step."""

    shape: ClassVar[str] = "table"
    start: int
    data: bytes  # float64; unlike an array, bytes are immutable, hashable and comparable

    @property
    def values(self) -> Array:
        return np.frombuffer(self.data)

    def scalar(self) -> Callable[[int], float]:
        return self.values.item

    def factors(self, begin: int, end: int) -> Array:
        return self.values[begin - self.start : end - self.start]

    def cut(self, end: int) -> "Table":
        return Table(self.start, self.factors(self.start, end).tobytes())


Piece = Formula | Table


def hold(start: int, multiplier: float) -> Formula:
    """A plateau."""
    return Formula(start, "constant", 1.0, multiplier, multiplier)


def join(pieces: list[Piece], end: int) -> tuple[Piece, ...]:
    """Cut each piece where a later one or `end` begins, drop the empty ones and merge equal plateaus."""
    kept: list[Piece] = []
    for piece in reversed(pieces):
        if piece.start < end:
            if kept and isinstance(piece, Formula) and piece.shape == "constant":
                kept = kept[1:] if kept[0] == hold(end, piece.first) else kept
            kept.insert(0, piece.cut(end))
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
