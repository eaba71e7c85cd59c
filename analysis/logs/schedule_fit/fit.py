"""Fit a warmup, a plateau, a decay and a floor to logged learning rates, within the error of every one.

Many schedules round to the same rows. So each parameter in turn is pinned to the first value with which the
others can still be made to agree: one that the log states, a usual one, or else the roundest.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lrplan.analysis.logs.schedule_fit.samples import ROUND_STEPS, USUAL_FLOORS, Floats, Rows, digits
from lrplan.scheduler.pieces import DECAYS, formula

# The parameters: the LR of step 0, the step that reaches the peak LR, and the steps that bound the decay.
FIRST, WARMUP, PEAK, BEGIN, END, FLOOR = range(6)
_SHAPES = ("linear", "cosine", "1-sqrt", "exponential", "inv_sqrt")  # the most common first


class Pin(NamedTuple):
    """Holds a parameter at `value` plus `factor` times another parameter."""

    value: float
    factor: float = 0.0
    of: int = PEAK


class Hints(NamedTuple):
    last: int  # the number of steps that the log covers
    steps: int | None = None  # the length, floor and warmup that the log or the user states
    floor: Pin | None = None
    warmup: int | None = None
    interval: int = 1  # the steps from one row to the next


@dataclass(frozen=True, eq=False)
class ScheduleFit:
    rows: Rows
    rise: str  # the shape of the warmup
    shape: str  # of the decay, or "constant"
    values: Floats
    pins: dict[int, Pin]
    cost: float = 0.0  # about the number of digits that it takes to write the parameters down

    def lrs(self, steps: Any, values: Any = None) -> Any:
        first, warmup, peak, begin, end, floor = self.values if values is None else values
        span = np.maximum(end - begin, 1e-3)
        into = np.clip(steps - begin, 0, span if self.shape in DECAYS else np.inf)
        floor = np.maximum(floor, 1e-9 * peak) if self.shape == "exponential" else floor
        body = np.where(steps > begin.real, formula(self.shape, np, span, peak, floor, into), peak)
        rising = formula(self.rise, np, np.maximum(warmup, 1e-3), first, body, steps)
        return np.where(steps < warmup.real, np.maximum(rising, 0), body)

    def misses(self, rows: Rows) -> Floats:
        """How far each row lies from the schedule, in units of its error."""
        return (rows.y - self.lrs(rows.x)) / rows.error

    def _pinned(self, values: Any) -> Any:
        for index, pin in sorted(self.pins.items(), key=lambda item: item[1].factor != 0):
            values[index] = pin.value + pin.factor * values[pin.of]
        return values

    @cached_property
    def _scales(self) -> Floats:
        lr, steps = self.rows.y.max(), max(self.values[END] - self.values[BEGIN], 1)
        return np.array([lr, max(self.values[WARMUP], 1), lr, steps, steps, lr])

    @cached_property
    def _jacobian(self) -> Floats:
        """By complex steps, which are exact. Parameters are in units of `_scales`."""
        values = self._pinned(self.values[:, None] + 1e-30j * np.diag(self._scales))
        return 1e30 * self.lrs(self.rows.x[:, None], values).imag / self.rows.error[:, None]

    @cached_property
    def leeway(self) -> Floats:
        """A bound, to first order, on how far each parameter can move while all rows still agree."""
        padded = np.vstack([self._jacobian, 1e-2 * np.eye(6)])
        leeway = 2 * abs(np.linalg.pinv(padded, rcond=0)).sum(axis=1) * self._scales
        return self._pinned(leeway) - self._pinned(np.zeros(6))

    def freed(self, index: int) -> "ScheduleFit":
        return replace(self, pins={other: pin for other, pin in self.pins.items() if other != index})

    def solved(self, pins: dict[int, Pin]) -> "ScheduleFit | None":
        """With more pins, and the rest moved until every row agrees (Levenberg-Marquardt on the excess)."""
        fit = replace(self, pins=self.pins | pins)
        values, least, stalled = self.values.copy(), np.inf, 0
        while stalled < 5:
            fit = replace(fit, values=fit._pinned(values))
            misses = fit.misses(fit.rows)
            if abs(misses).max() <= 1.001:
                return fit
            excess = misses - misses.clip(-1, 1)
            size = float(np.linalg.norm(excess))
            if not np.isfinite(size):
                break
            least, stalled = (size, 0) if size < 0.9 * least else (least, stalled + 1)
            weights = np.where(excess != 0, 1, 0.03)[:, None]
            u, s, v = np.linalg.svd(weights * fit._jacobian, full_matrices=False)
            if size > 10 and np.linalg.norm((excess @ u)[s > 1e-3]) < 0.1 * size:  # no move would help
                break
            values = fit.values + fit._scales * ((excess @ u) * s / (s * s + size * size / 4) @ v)
            if self.shape == "exponential":
                values[FLOOR] = max(values[FLOOR], fit.values[FLOOR] / 4)
        return None

    def first_of(self, index: int, choices: Iterable[tuple[Pin, float]]) -> "ScheduleFit | None":
        """With a parameter pinned to the first choice that agrees. Each choice comes with its cost."""
        for pin, cost in choices:
            move = abs(pin.value + pin.factor * self.values[pin.of] - self.values[index])
            slack = 1 if index in (WARMUP, BEGIN, END) else 0  # a corner may have to cross a row
            near = move <= slack + self.leeway[index] + pin.factor * self.leeway[pin.of]
            if near and (fit := self.solved({index: pin})):
                return replace(fit, cost=self.cost + cost)
        return None

    def settled(self, index: int, *choices: tuple[Pin, float]) -> "ScheduleFit":
        """With a parameter at one of `choices`, or else at its roundest value."""
        if index in self.pins:
            return self
        value = self.values[index]
        if index in (WARMUP, BEGIN, END):
            bounds = ((int(value // unit) * unit, int(value // unit + 1) * unit) for unit in ROUND_STEPS)
            near = (step for pair in bounds for step in sorted(pair, key=lambda s: (abs(s - value), -s)))
            rounder = [(Pin(step), digits(step)) for step in dict.fromkeys(near) if step >= 0]
        else:
            lrs = [float(f"{value:.{n}e}") for n in range(4)] + [self.rows.y[0], self.rows.y[-1]]
            rounder = [(Pin(lr), min(digits(lr), 4)) for lr in (*lrs, self.rows.y.max()) if lr >= 0]
        return self.first_of(index, [*choices, *rounder]) or replace(self, cost=self.cost + 6)


def fit_schedule(rows: Rows, hints: Hints, pins: dict[int, Pin]) -> ScheduleFit | None:
    """The simplest schedule that agrees with every row, if there is one."""
    # A long log is fitted on some of its rows, and again with those that the result misses.
    edges = np.union1d(*rows.runs())
    top = np.searchsorted(edges, rows.y.argmax())
    some = np.r_[edges[:: len(edges) // 40 + 1], edges[:4], edges[max(top - 4, 0) : top + 6], edges[-4:]]
    for _ in range(8):
        with np.errstate(all="ignore"):
            fit = _simplest(rows.take(np.unique(some)), hints, pins)
        if fit is None:
            break
        misses = abs(fit.misses(rows))
        missed = np.flatnonzero(~(misses <= 1.001))
        if not len(missed):
            return fit
        some = np.r_[some, missed[:: len(missed) // 50 + 1], misses.argmax()]
    return None


def _simplest(rows: Rows, hints: Hints, pins: dict[int, Pin]) -> ScheduleFit | None:
    fits: dict[str, ScheduleFit] = {}
    for start, held in _starts(rows, pins):
        if start.shape not in fits and (fit := start.solved(held)):
            fit = _settled(replace(fit, pins=start.pins), hints)
            if fit.values[FLOOR] >= 0:
                fits[fit.shape] = replace(fit, cost=fit.cost + (*_SHAPES, fit.shape).index(fit.shape) / 4)
                if len(np.unique(rows.y[rows.x > fit.values[BEGIN]])) > 30:  # these leave no doubt
                    break
    return min(fits.values(), key=lambda fit: fit.cost, default=None)


def _starts(rows: Rows, pins: dict[int, Pin]) -> Iterator[tuple[ScheduleFit, dict[int, Pin]]]:
    """First guesses, each with the pins that hold only until it agrees."""
    x, y, error = rows
    tops = np.flatnonzero(y == (y[0] if WARMUP in pins and y[-1] > y[0] else y.max()))  # it may rise later
    top, peak, rise = tops[0], y[tops[0]], "linear"
    first, warmup = 0.0, x[top] + 0.5 * (top > 0)  # a row on the rise can pull the corner either way
    if top > 1 and y[top - 1] > y[0]:
        slope = (y[top - 1] - y[0]) / (x[top - 1] - x[0])
        first = y[0] - slope * x[0]
        if (abs(first + slope * x[:top] - y[:top]) > 2 * error[:top].max()).any():
            first, rise = y[0], "cosine"
        else:
            warmup = (peak + 3 * error[top] - first) / slope
    falling = x[tops[-1] + 1 :][:2]  # rows may be missing before these
    begin = 2 * falling[0] - falling[1] if len(falling) > 1 else 0
    begin = max(begin, x[tops[-1]], pins[WARMUP].value if WARMUP in pins else warmup)

    def guess(shape: str, end: float, floor: float, more: dict[int, Pin]) -> ScheduleFit:
        start, drops = begin, (peak - y[tops[-1] + 1 :][:2]) ** 2
        if shape == "1-sqrt" and len(drops) > 1 and drops[1] > drops[0]:  # too steep to be found from afar
            start = max(begin, falling[0] - drops[0] * np.ptp(falling) / np.ptp(drops))
        return ScheduleFit(rows, rise, shape, np.array([first, warmup, peak, start, end, floor]), pins | more)

    bottom, stop, left = rows.runs()[0][-1], x[-1] + 1, y[-1] / peak
    early = (x[bottom - 1] + x[bottom] + 1) / 2
    if y[-1] == peak:
        yield guess("constant", 0, 0, {BEGIN: Pin(stop), END: Pin(stop), FLOOR: Pin(0, 1)}), {}
        return
    if bottom == tops[-1] + 1 < len(y) - 1 and abs(y[-1] - peak) > 2.5 * error[bottom]:
        return  # a jump from one plateau to another has no shape
    for shape in _SHAPES[:-1]:
        # Short of its floor, only a cosine shows where it ends: the others would drift.
        if shape == "cosine" and 0.3 < left < 1:
            yield guess(shape, begin + (stop - begin) * np.pi / np.arccos(2 * left - 1), 0, {}), {}
        yield guess(shape, stop, y[-1], {}), {} if shape == "cosine" else {END: Pin(stop)}
        yield guess(shape, early, y[-1], {}), {}
    if 0 < left < 1:
        yield guess("inv_sqrt", begin + (stop - begin) / (left**-2 - 1), 0, {FLOOR: Pin(0)}), {}


def _settled(fit: ScheduleFit, hints: Hints) -> ScheduleFit:
    """With no plateau, if that agrees. A warmup of (s + 1)/W is at its peak one step before the decay."""
    doubt = fit.leeway[[WARMUP, BEGIN]].sum() + 2 * max(hints.interval, int(np.ptp(fit.rows.x[:2])))
    near = BEGIN not in fit.pins and fit.values[BEGIN] - fit.values[WARMUP] <= doubt
    tied = [each for more in (0, 1) if near and (each := fit.solved({BEGIN: Pin(more, 1, WARMUP)}))]
    return min((_with_rest(each, hints) for each in tied or [fit]), key=lambda each: each.cost)


def _with_rest(fit: ScheduleFit, hints: Hints) -> ScheduleFit:
    for step in (hints.warmup, hints.warmup - 1) if hints.warmup else ():
        fit = fit if WARMUP in fit.pins else fit.solved({WARMUP: Pin(step)}) or fit
    if fit.shape == "constant" and WARMUP not in fit.pins:  # the log may end inside its warmup
        fit = fit.first_of(WARMUP, [(Pin(hints.last), 0)]) or fit
    peaks = [float(f"{fit.values[PEAK]:.{decimals}e}") for decimals in (0, 1)]  # more digits may be rounding
    fit = fit.first_of(PEAK, [(Pin(lr), digits(lr)) for lr in peaks]) or fit
    if WARMUP not in fit.pins:
        fit = _with_warmup(fit)
    fit = fit.settled(FIRST, *((Pin(0, f), 0) for f in (0, 0.01, 1 / (abs(fit.values[WARMUP]) + 1))))
    if fit.shape not in DECAYS:
        return fit.settled(BEGIN).settled(END).settled(PEAK)
    return min(_endings(fit, hints), key=lambda fit: fit.cost).settled(PEAK)


def _with_warmup(fit: ScheduleFit) -> ScheduleFit:
    """A warmup of W steps reaches its peak at step W or, as (s + 1)/W, at step W - 1."""
    starts = (fit.first_of(FIRST, [(Pin(0, factor), 0)]) for factor in (0, 0.01))
    fits = [each.settled(WARMUP) for each in starts if each and FIRST not in fit.pins] + [fit.settled(WARMUP)]
    for length in {round(each.values[WARMUP]) + more for each in fits for more in (0, 1)} - {0}:
        if early := fit.first_of(WARMUP, [(Pin(length - 1), digits(length))]):
            fits += filter(None, [early.first_of(FIRST, [(Pin(0, 1 / length), 0)])])
    return min(fits, key=lambda each: each.cost + (FIRST not in each.pins))


def _endings(fit: ScheduleFit, hints: Hints) -> Iterator[ScheduleFit]:
    """A line passes through every floor, so rows alone seldom say where a decay was to end."""
    if hints.floor is not None and (floored := fit.solved({FLOOR: hints.floor})):
        fit = floored
    usual = [(Pin(0, floor), 0.0) for floor in USUAL_FLOORS]
    if ended := fit.solved({END: Pin(hints.steps or hints.last)}):
        ended = ended.settled(BEGIN)
        fit = ended.freed(END)
        ended = ended.settled(FLOOR, *usual)
        if ended.values[FLOOR] >= 0:
            yield replace(ended, cost=ended.cost + (0 if hints.steps else min(digits(hints.last), 1.5)))
            if hints.steps:
                return
    anywhere = FLOOR in fit.pins or hints.steps or not ended
    fit = fit.settled(BEGIN)
    for floored in filter(None, [fit] if FLOOR in fit.pins else [fit.first_of(FLOOR, [u]) for u in usual]):
        floored = floored.settled(END)
        if anywhere or floored.values[END] <= hints.last + 1.2 * hints.interval + 2:
            yield floored
    if not ended or ended.values[FLOOR] < 0:
        free = fit.settled(END).settled(FLOOR)
        yield replace(free, cost=free.cost + 100 * (free.values[FLOOR] < 0))
