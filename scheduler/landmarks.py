"""Finds a schedule's peak and plateaus, and the warmup and the cooldown in a table of factors."""

import math
from typing import NamedTuple

import numpy as np

from lrplan.scheduler.checks import Array
from lrplan.scheduler.pieces import Piece, Table

SAME = 1e-12  # factors this close, relatively, are one multiplier
# Of a table's length: a log that rounds its learning rates shows short plateaus in any decay.
SHORTEST_PLATEAU = 0.02
HIGHEST_FLOOR = 0.2  # of the peak: a decay that ends above it is more likely cut short, or a ramp


class Plateau(NamedTuple):
    start: int
    stop: int
    multiplier: float


def spans(pieces: tuple[Piece, ...], steps: int) -> list[tuple[Piece, int]]:
    """Each piece with the step at which it stops."""
    return list(zip(pieces, [piece.start for piece in pieces[1:]] + [steps], strict=True))


def peak(pieces: tuple[Piece, ...], steps: int) -> float:
    """The largest factor. Every formula is monotonic, so it lies at one of a piece's ends."""
    return max(
        float(piece.values.max()) if isinstance(piece, Table) else max(piece.first, piece.at(stop - 1))
        for piece, stop in spans(pieces, steps)
    )


def table_warmup(table: Table) -> int:
    """The length of the rise with which a table opens."""
    falls = np.flatnonzero(table.values[1:] < table.values[:-1] * (1 - SAME))
    rise = table.values[: falls[0] + 1] if falls.size else table.values
    top = int(np.argmax(rise >= rise[-1] * (1 - SAME)))
    return min([top, *(plateau.start for plateau in plateaus((table,), table.values.size))])


def plateaus(pieces: tuple[Piece, ...], steps: int) -> list[Plateau]:
    """Every stretch at one positive multiplier, in order, but not the floor that a cooldown ends on."""
    found = []
    for piece, stop in spans(pieces, steps):
        if isinstance(piece, Table):
            found += _table_plateaus(piece)
        elif piece.shape == "constant":
            found.append(Plateau(piece.start, stop, piece.first))
    return [plateau for plateau in found if plateau.multiplier > 0]


def _table_plateaus(table: Table) -> list[Plateau]:
    values = table.values
    changes = np.flatnonzero(np.abs(np.diff(values)) > SAME * values[1:]) + 1
    edges = np.concatenate([[0], changes, [values.size]])
    long_enough = np.flatnonzero(np.diff(edges) >= max(2, SHORTEST_PLATEAU * values.size))
    found = [
        Plateau(table.start + int(edges[i]), table.start + int(edges[i + 1]), float(values[edges[i]]))
        for i in long_enough
    ]
    return found[:-1] if len(found) > 1 and _is_floor(table, *found[-2:]) else found


def _is_floor(table: Table, before: Plateau, last: Plateau) -> bool:
    """Whether a cooldown ended early and left `last`. A ramp to a new plateau is short, and stays high."""
    length = last.start - before.stop
    if last.stop < table.start + table.values.size or length < SHORTEST_PLATEAU * table.values.size:
        return False
    low_or_brief = last.multiplier <= HIGHEST_FLOOR * before.multiplier or last.stop - last.start <= length
    return low_or_brief and is_cooldown(table.factors(before.stop - 1, last.start + 1))


def is_cooldown(factors: Array) -> bool:
    """Never rises, and does not open with a jump: 1-sqrt, the steepest shape, first drops by 1/√n."""
    no_jump = factors[1] > 0 and factors[1] >= factors[0] * (1 - 2 / math.sqrt(factors.size))
    return bool(no_jump and np.all(factors[1:] <= factors[:-1] * (1 + SAME)))
