"""Fill in the learning rate between sparse samples, keeping the corners of the schedule sharp."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.schedule_fit.rounding import rounding_unit

Floats = NDArray[np.float64]

ROUNDING = 0.02  # a smaller relative change between two plateaus may be the log's rounding, not a drop


class Filled(NamedTuple):
    lrs: Floats  # of every step from the first sample to the last
    plateau_ends: list[int]  # the steps at which a decay or a drop begins


def fill(x: NDArray[np.int64], y: Floats) -> Filled:
    """The learning rate at every step from x[0] to x[-1], through the samples y.

    >>> fill(np.array([0, 4, 8, 12]), np.array([1.0, 1.0, 0.75, 0.25])).lrs[4:9].tolist()
    [1.0, 1.0, 1.0, 0.875, 0.75]
    """
    unit = rounding_unit(y)
    lrs = _smooth(x, y)
    ends = []
    for end, first, values in _plateau_exits(x, y, unit):
        lrs[first - x[0] :][: len(values)] = values
        ends.append(end)
    for _, first, values in _plateau_exits(-x[::-1], y[::-1], unit, arrivals=True):
        lrs[::-1][first + x[-1] :][: len(values)] = values
    _sharpen_peak(x, y, lrs)
    lrs[x - x[0]] = y
    if rounded := _rounded_cooldown(x, y):
        end, first, values = rounded
        lrs[first - x[0] :][: len(values)] = values
        ends = [step for step in ends if step < first] + [end]
    return Filled(lrs, ends)


def extrapolate(x: NDArray[np.int64], y: Floats, at: NDArray[np.int64]) -> Floats:
    """The line or parabola through the first samples, up to three."""
    if len(x) < 2 or y[0] == y[1]:
        return np.full(len(at), y[0])
    slopes = np.diff(y[:3]) / np.diff(x[:3])
    bend = (slopes[1] - slopes[0]) / (x[2] - x[0]) if len(slopes) > 1 else 0.0
    return y[0] + (at - x[0]) * (slopes[0] + bend * (at - x[1]))


def roundest(low: int, high: int) -> int:
    """The number from low to high, both included, that ends in the most zeros; a 5 is half a zero.

    >>> roundest(7937, 8000), roundest(31, 49), roundest(7, 7)
    (8000, 40, 7)
    """
    units = (base * 10**power for power in range(8, -1, -1) for base in (5, 1))
    return next(high // unit * unit for unit in units if high // unit * unit >= low)


def _smooth(x: NDArray[np.int64], y: Floats) -> Floats:
    """A parabola in each gap, as bent as the less bent of its neighbours: a corner does not spread."""
    if len(x) == x[-1] - x[0] + 1:
        return y.copy()
    slopes = np.diff(y) / np.diff(x)
    bends = np.diff(slopes) / (x[2:] - x[:-2])
    padded = np.concatenate([bends[1:2], bends, bends[-2:-1]]) if len(bends) > 1 else np.zeros(len(x))
    left, right = padded[:-1], padded[1:]
    bend = np.where(left * right > 0, np.where(abs(left) < abs(right), left, right), 0.0)
    gap = np.repeat(np.arange(len(slopes)), np.diff(x))
    steps = np.arange(x[0], x[-1])
    lrs = y[gap] + (steps - x[gap]) * (slopes[gap] + bend[gap] * (steps - x[gap + 1]))
    return np.append(lrs.clip(np.minimum(y[:-1], y[1:])[gap], np.maximum(y[:-1], y[1:])[gap]), y[-1])


def _plateau_exits(
    x: NDArray[np.int64], y: Floats, unit: float, arrivals: bool = False
) -> Iterator[tuple[int, int, Floats]]:
    """For each plateau that ends: its last step, a first step, and the learning rates from that step on.

    An arrival at a plateau is an exit from it in the mirrored samples.
    """
    direction = np.where(np.isclose(y[1:], y[:-1], rtol=1e-9, atol=0), 0, np.sign(np.diff(y)))
    turns = np.append(np.flatnonzero(np.diff(direction)) + 1, len(direction))
    for i in np.flatnonzero((direction[:-1] == 0) & (direction[1:] != 0)) + 1:
        last = turns[np.searchsorted(turns, i, side="right")]  # the sample at which the move ends
        sudden = abs(y[i + 1] - y[i]) > ROUNDING * max(y[i], y[i + 1])
        if last == i + 1 and not sudden:
            continue
        if x[i + 1] == x[i] + 1:
            steep = last == i + 1 or abs(y[i + 1] - y[i]) > 3 * abs(y[i + 2] - y[i + 1])
            yield int(x[i] + (sudden and steep)), x[i], y[i : i + 1]
            continue
        move = slice(i + 1, min(last + 1, i + 9))
        # Two samples fit any shape. A cooldown may be linear or 1-sqrt, but a warmup is a line.
        shapes = _shapes(y[i], y[last])[: None if last > i + 3 else 1 if arrivals else 2]
        decay = _decay(x[i], y[i], x[move], y[move], y[last], shapes, unit) if last > i + 1 else None
        if decay:
            yield decay[0], x[i], decay[1]
        elif not arrivals and sudden and i + 2 < len(x):
            at = roundest(x[i] + 1, x[i + 1])
            after = extrapolate(x[move], y[move], np.arange(at, x[i + 1]))
            yield int(at), x[i], np.append(np.full(at - x[i], y[i]), after.clip(*sorted(y[i : i + 2])))


class _Shape(NamedTuple):
    straighten: Callable[[Floats], Floats]  # maps the LRs of this shape to a line that is 0 on the plateau
    restore: Callable[[Floats], Floats]


def _shapes(plateau: float, floor: float) -> list[_Shape]:
    """Linear, 1-sqrt, cosine and exponential moves from `plateau` towards `floor`."""
    depth = plateau - floor
    shapes = [
        _Shape(lambda y: (plateau - y) / depth, lambda u: plateau - depth * u),
        _Shape(lambda y: ((plateau - y) / depth) ** 2, lambda u: plateau - depth * np.sqrt(u)),
        _Shape(
            lambda y: np.arccos(np.clip(1 - 2 * (plateau - y) / depth, -1, 1)),
            lambda u: plateau - depth * (1 - np.cos(u)) / 2,
        ),
    ]
    if depth > 0 and floor > 0:
        shapes.append(_Shape(lambda y: np.log(plateau / y), lambda u: plateau * np.exp(-u)))
    return shapes


def _decay(
    x0: int, plateau: float, x: NDArray[np.int64], y: Floats, floor: float, shapes: list[_Shape], unit: float
) -> tuple[int, Floats] | None:
    """Where a decay left the plateau, last seen at x0, and its LRs from x0 on. None if no shape fits."""
    if len(x) > 2 and y[-1] == floor:  # the last sample may lie past the end of the decay
        x, y = x[:-1], y[:-1]
    fits = []
    for shape in shapes:
        u = shape.straighten(y)
        starts = x[0] - u[0] * (x[1:] - x[0]) / np.maximum(u[1:] - u[0], 1e-300)  # by each later sample
        misfit = np.ptp(starts)
        blur = abs(shape.straighten(y[:1] + unit / 2)[0] - u[0])  # by the rounding of the first sample
        doubt = misfit + 0.5 + min(blur * (x[-1] - x[0]) / max(u[-1] - u[0], 1e-9), (x[0] - x0) / 10)
        if x0 - min(doubt, (x[0] - x0) / 2) <= starts[-1] < x[0]:
            fits.append((misfit, doubt, starts[-1], shape, u))
    if not fits:
        return None
    _, doubt, start, shape, u = min(fits, key=lambda fit: fit[0])
    low, high = np.clip([np.ceil(start - doubt), np.floor(start + doubt)], x0, x[0] - 1).astype(int)
    end = int(roundest(low, high))
    lrs = shape.restore(np.interp(np.arange(x0, x[-1]), np.append(end, x), np.append(0, u)))
    lrs[: end - x0 + 1] = plateau
    return end, lrs


def _rounded_cooldown(x: NDArray[np.int64], y: Floats) -> tuple[int, int, Floats] | None:
    """Like one of `_plateau_exits`, for a last decay whose learning rates were printed with 3 or 4 digits.

    Rounding hides the first steps of a decay, so its start is found by a line through all of it.
    """
    rises = np.flatnonzero(np.diff(y) > 0)
    top = rises[-1] + 1 if len(rises) else 0
    x, y = x[top:], y[top:]
    distinct, counts = np.unique(y, return_counts=True)
    plateau = distinct[counts.argmax()]
    if counts.max() < 3 or np.count_nonzero(distinct < plateau) < 12:
        return None
    x, y = x[y <= plateau], y[y <= plateau]
    last = counts.max() - 1  # of the plateau's samples
    unit = rounding_unit(y)
    middle = abs((y - y[-1]) / (plateau - y[-1]) - 0.5) < 0.4
    if not unit or middle.sum() < 8:
        return None
    for shape in _shapes(plateau, y[-1]):
        u = shape.straighten(y[middle])
        (run, start), spread = np.polyfit(u, x[middle], 1, cov=True)
        error = abs(shape.restore((x[middle] - start).clip(0) / run) - y[middle]).max()
        if error <= unit and x[0] < start < x[last + 1] - 1:
            # Sparse samples of a line can all be rounded the same way, which their scatter does not show.
            bias = min(run * unit / (plateau - y[-1]), x[last + 1] - x[last]) / 2
            doubt = 0.5 + bias + 3 * np.sqrt(spread[1, 1])
            end = min(roundest(int(np.ceil(start - doubt)), int(start + doubt)), int(x[last + 1]) - 1)
            steps = np.arange(max(min(end, x[last]), x[0]), x[last + 1])
            return end, steps[0], shape.restore((steps - end).clip(0) / run).clip(y[last + 1], plateau)
    return None


def _sharpen_peak(x: NDArray[np.int64], y: Floats, lrs: Floats) -> None:
    """Where a straight warmup runs into a decay, the peak lies between two samples, above both."""
    falls = np.flatnonzero(np.diff(y) <= 0)
    if not len(falls) or falls[0] == 0 or y[falls[0]] == y[falls[0] + 1]:
        return
    for i in (falls[0] - 1, falls[0]):  # the last sample of the warmup
        if i < 1:
            continue
        slope = (y[i] - y[i - 1]) / (x[i] - x[i - 1])
        if i > 1 and not np.isclose(slope, (y[i - 1] - y[i - 2]) / (x[i - 1] - x[i - 2]), rtol=0.05, atol=0):
            return
        steps = np.arange(x[i], x[i + 1] + 1)
        rising = y[i] + slope * (steps - x[i])
        if rising[-1] > y[i + 1] * 1.002:
            falling = extrapolate(x[i + 1 :], y[i + 1 :], steps).clip(y[i + 1], 1.5 * y[falls[0]])
            if falling[0] > y[i] * 1.0001:  # else the sample is itself the peak
                lrs[steps - x[0]] = np.minimum(rising, falling)
            return
