"""Rebuild the learning rate of every step from the samples in a log, and say what was rebuilt."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.schedule_fit.fit import BEGIN, FIRST, WARMUP, Hints, Pin, ScheduleFit, fit_schedule
from lrplan.analysis.logs.schedule_fit.samples import Floats, Rows, Steps, digits, roundest, rounding_error
from lrplan.analysis.notes import Note
from lrplan.analysis.wording import counted

COARSEST = 0.03  # of the peak: with a larger rounding error, neither the peak nor a corner can be told
_MOST_STAGES = 20  # a log with more is only interpolated
NO_WARMUP = {WARMUP: Pin(0), FIRST: Pin(0, 1)}


def _unknown(log: Log, text: str) -> LogError:
    """The log does not show some of its learning rates, and nothing else says what they were."""
    flags = {"--steps": log.planned_steps, "--warmup": log.warmup}
    stated = " ".join(f"{flag} {value}" for flag, value in flags.items() if value is not None)
    hint = f" The log states {stated}, which you may leave out." if stated else ""
    fix = "or give the schedule with --steps, --lr, --schedule, --warmup and --cooldown"
    return LogError(f"{log.source} {text}, {fix}.{hint}")


class Filled(NamedTuple):
    lrs: Floats  # from step 0
    ending: ScheduleFit | None  # the fit to the last rows, which says how the schedule goes on
    cost: float  # as that of a fit
    coarse: bool = False  # whether rounding hides too much for `lrs` to be used


def rebuild(log: Log, parent: LossCurve | None) -> tuple[Floats, ScheduleFit | None]:
    """The LR of every step, which up to a branch is the parent's, and the fit to the last rows."""
    rows, evaluations = _rows(log), log.losses.steps
    last = int(max(evaluations[-1], rows.x[-1]))
    last += bool(rows.x[0] == 0 and rows.x[-1] == last and last % 10 == 9)  # rows 0 to 999 are 1,000 updates
    y = rows.y
    if len(y) > 2 and y[-1] == 0 and y[-2] > 3 * (abs(y[-3] - y[-2]) + min(rows.error[-2], y[-2] / 9)):
        rows = rows.take(slice(-1))  # a schedule may give 0 once it is over, but no update used that
    before = parent.lrs[: log.parent.step] if parent and log.parent else np.empty(0)
    interval = max(np.diff(steps[-3:]).max(initial=1) for steps in (rows.x, evaluations))
    warmup = log.warmup if log.options.warmup is None else log.options.warmup
    hints = Hints(max(last, log.last_step or 0), log.planned_steps, log.floor, warmup, interval)
    # The row of step n holds the LR of 0-based step n - offset. No update is made at step 0, or at LR 0.
    reaches_zero = rows.y[-1] == 0 and rows.error.max() < 4e-5 * y.max()
    offsets = [0] if rows.x[0] == 0 else [0, 1] if reaches_zero else [1, 0]
    results, errors = [], []
    for offset in offsets if log.lr_offset is None else [log.lr_offset]:
        own = rows._replace(x=rows.x - offset).take(rows.x - offset >= len(before))
        try:
            results.append((*_from_step_0(log, own, hints, before), offset))
        except LogError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    # People choose round steps, but one more zero may be chance.
    filled, start, offset = results[-1] if results[-1][0].cost + 1.2 < results[0][0].cost else results[0]
    if filled.coarse:
        cause = f"rounds its learning rates to {2 * rows.error.max():.1g}, with a peak of {y.max():g}"
        raise _unknown(log, f"{cause}, which is too coarse to show the schedule. Log more digits")
    update = "n" if offset else "n + 1"
    log.note("routine", f"Assumed that the row of step n holds the learning rate of update {update}.")
    if len(gaps := np.diff(rows.x)) and gaps.max() > 20 * np.median(gaps):
        hole = rows.x[gaps.argmax() :]
        log.note("schedule", f"No learning rate was logged from step {hole[0]:,} to {hole[1]:,}.")
    log.notes += [Note("schedule", start)] if start else []
    return filled.lrs, filled.ending


def _rows(log: Log) -> Rows:
    if log.lrs is None:
        fix = "Name their column, or a second file that has them, with --lr-column"
        raise _unknown(log, f"holds no learning rates. {log.describe_columns()} {fix}")
    scale = log.options.base_lr if log.has_factors else 1.0
    if scale is None:
        raise LogError(
            f"{log.source} has {log.lrs.column!r}, which is a multiplier. Give its base with --lr."
        )
    if log.has_factors:
        log.note("flags", f"Took {log.lrs.column!r} as a multiplier on the learning rate {scale:g}.")
    return Rows(log.lrs.steps, scale * log.lrs.values, scale * rounding_error(log.lrs.values))


def _from_step_0(log: Log, rows: Rows, hints: Hints, before: Floats) -> tuple[Filled, str]:
    """With a note on what was assumed about the steps before the first row."""
    if len(before):
        shared = np.arange(max(len(before) - 2, 0), len(before))
        y = np.append(before[shared], rows.y)
        error = np.append(np.full(len(shared), rounding_error(y)[0]), rows.error)
        filled = fill(Rows(np.append(shared, rows.x), y, error), hints, NO_WARMUP)
        return filled._replace(lrs=np.append(before, filled.lrs[len(before) :])), ""
    if not rows.y.any():
        raise _unknown(log, "has no learning rate after step 0. Name another column with --lr-column")
    rows, pins, note = _with_start(log, rows, hints.warmup)
    filled = fill(rows, hints, pins)
    return filled, note.format(filled.lrs[: rows.x[:2][-1] + 1].argmax())


def fill(rows: Rows, hints: Hints, pins: dict[int, Pin] | None = None) -> Filled:
    """The learning rate of every step: by one fit, else by one for each stage, else by interpolation.

    >>> y = np.array([1.0, 1.0, 0.75, 0.25])
    >>> fill(Rows(np.arange(0, 13, 4), y, y / 1e9), Hints(14)).lrs[4:9].tolist()
    [1.0, 1.0, 1.0, 0.875, 0.75]
    """
    x, y, error = rows
    pins = (NO_WARMUP if y[0] == y.max() else {}) if pins is None else pins
    steps = np.arange(min(hints.last, x[-1] + 1 + 2 * np.diff(x[-5:]).max(initial=0)))
    exact = rows.unrounded()
    # Round values such as 3e-4 may be exact, or all that printing left.
    coarse = error[y < y.max()].max(initial=0) > COARSEST * y.max()
    for each in [exact] * bool(error.max() > 2e-4 * y.max()) + [rows] * (not coarse):
        if fit := fit_schedule(each, hints, pins):
            return Filled(fit.lrs(steps).clip(0), fit, fit.cost)
    first, last = rows.runs()
    by_one_digit = abs(y[first[1:]] - y[last[:-1]]) < 2.5 * np.minimum(error[first[1:]], error[last[:-1]])
    stairs = by_one_digit & (last > first)[1:] & (last > first)[:-1]
    filled = _by_stages(exact if coarse else rows, hints, pins, steps)
    return filled._replace(coarse=bool(coarse and (stairs.any() or fit_schedule(rows, hints, pins))))


def _by_stages(rows: Rows, hints: Hints, pins: dict[int, Pin], steps: Steps) -> Filled:
    """Cut the rows at each plateau and each turn, and fit what lies between two cuts."""
    (x, y, _), (first, last), plateau = rows, rows.runs(), rows.plateaus()
    lrs, change = _interpolated(rows, pins, steps), np.diff(y[first])
    turns = np.flatnonzero(change[1:] * change[:-1] < 0) + 1
    cuts = np.unique(np.r_[0, np.flatnonzero(plateau), turns, len(first) - 1])
    fit, cost = None, 100.0
    for a, b in pairwise(cuts if len(cuts) <= _MOST_STAGES else []):
        # The row at a turn may belong to either side, so neither is fitted to it.
        opens, closes = a == 0 and WARMUP not in pins and not plateau[0], b == cuts[-1]
        start, stop = first[a] if plateau[a] or a == 0 else last[a] + 1, last[b] + (plateau[b] or closes)
        stage, fit = rows.take(slice(start, stop)), None
        if stop - start > 2 and (opens or closes or plateau[a]):
            own = hints if closes else Hints(x[stop - 1] + 1, warmup=hints.warmup)
            fit = fit_schedule(stage, own, pins if opens else NO_WARMUP)
        if fit:
            begin = 0 if opens else int(np.clip(np.ceil(fit.values[BEGIN]), x[last[a]] + 1, None))
            span = steps[min(begin, x[start]) : None if closes else x[stop - 1] + 1]
            lrs[span] = fit.lrs(span).clip(0)
            cost += plateau[a] * (fit.cost if closes else min(digits(fit.values[BEGIN]), 4) / 2)
        elif plateau[a] and (i := last[a]) + 2 < len(x):
            slope = (y[i + 2] - y[i + 1]) / (x[i + 2] - x[i + 1])
            if abs(change[a]) > 3 * max(abs(slope) * (x[i + 1] - x[i]), rows.error[i]):  # a jump
                at, gap = roundest(x[i] + 1, x[i + 1]), steps[x[i] : x[i + 1]]
                lrs[gap] = np.where(gap < at, y[i], (y[i + 1] + slope * (gap - x[i + 1])).clip(0))
                cost += digits(at)
    return Filled(lrs, fit, cost)


def _interpolated(rows: Rows, pins: dict[int, Pin], steps: Steps) -> Floats:
    """Straight lines from row to row, through the middle of each stair that rounding made."""
    (x, y, error), (first, last) = rows, rows.runs()
    knots = np.where(rows.plateaus(), [x[first], x[last]], (x[first] + x[last]) / 2).T.ravel()
    smooth = np.interp(x, knots, y[first].repeat(2)).clip(y - 0.99 * error, y + 0.99 * error)
    lrs = np.interp(steps, x, smooth)
    top = min(pins[WARMUP].value, x[0]) if WARMUP in pins else x[0]
    lrs[: x[0]] *= np.minimum((steps[: x[0]] + 1) / (top + 1), 1)
    if len(x) > 2 and (y[-1] - y[-2]) * (y[-2] - y[-3]) > 0:
        lrs[x[-1] :] += (steps[x[-1] :] - x[-1]) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return lrs.clip(0)


def _with_start(log: Log, rows: Rows, warmup: int | None) -> tuple[Rows, dict[int, Pin], str]:
    """What must be assumed about the steps before the first row, as more rows or as pins, with a note."""
    x, y, error = rows
    top = int(np.argmax(np.append(np.diff(y) < 0, True)))
    top = int(np.argmax(y == y[top]))  # the number of rows in the first rise
    gap = x[1] - x[0] if len(x) > 1 else x[0]
    late = x[0] > max(2 * gap, 1)

    def unknown(cause: str, fix: str = "the log of its parent too") -> LogError:
        begins = f"begins at about step {x[0]:,}{cause}"
        return _unknown(log, f"{begins}, so the earlier learning rates are not known. Give {fix}")

    if top > 1 or (top == 1 and len(x) == 2):
        i = max(top - 1, 1) if y[top - 1] > y[0] else top
        origin = (y[0] - (y[i] - y[0]) / (x[i] - x[0]) * x[0]) / y[top]  # a warmup leads back to about 0
        if x[0] > 1 and (origin < -0.5 or (late and origin > 0.5)):
            raise unknown(" with a learning rate that is rising again")
        note = f"The log begins at about step {x[0]:,}, inside the warmup, which was extrapolated to step 0."
        return rows, {}, note if late else ""
    if top == 1:
        if warmup is not None and x[0] < warmup <= x[1] + 1:
            return rows, {}, ""
        if late:
            raise unknown("")
        note = "At most one row lies in the warmup, so it is assumed to rise linearly until step {:,}."
        return rows, {}, f"{note} --warmup gives its length." if gap > 1 or x[0] > 1 else ""
    if x[0] <= 1:
        return rows, NO_WARMUP, ""
    if warmup is None and _decays_from_round_lr(x, y):
        warmup = 0
    missing = x[0] - min(warmup or 0, x[0])
    orphan = log.parent and y[0] <= (log.peak_lr or -1) and missing > 2  # a branch without its parent
    held = len(x) < 2 or rows.plateaus()[0]
    if not (orphan or held) and missing > max(3 * gap, 0.1 * (x[-1] - x[0])):
        raise unknown(" with a learning rate that is already falling")
    if warmup is None:
        raise unknown(", after any warmup", "--warmup (0 for none), or the log of a branch's parent too")
    if warmup > x[0] + 2 and (len(x) < 2 or warmup >= x[1] or y[1] == y[0]):
        raise unknown(f" at its peak, which a warmup of {warmup:,} steps does not fit", "another --warmup")
    if warmup > x[0] + 2:
        return rows, {}, ""
    warmup = min(warmup, x[0] + 1)
    note = f"Assumed a linear warmup of {counted(warmup, 'step')}" if warmup else "Assumed no warmup"
    if orphan and log.peak_lr:
        lrs = np.full(2, log.peak_lr)
        rows = Rows(np.r_[warmup, warmup + 1, x], np.r_[lrs, y], np.r_[error[0], error[0], error])
        note += f", and the config's learning rate of {log.peak_lr:g} until the log shows otherwise"
    elif held and missing:
        note += f", and the learning rate {y[0]:g} from there to the first row"
    return rows, {WARMUP: Pin(max(warmup - 1, 0)), FIRST: Pin(0, 1 / max(warmup, 1))}, f"{note}."


def _decays_from_round_lr(x: Steps, y: Floats) -> bool:
    """Whether the samples lie on a line that is a one-digit LR, such as 5e-5, at step 0 and only there."""
    if len(x) < 3 or not y[0] > y[1] > y[2] or x[0] > x[1] - x[0]:
        return False
    line = y[0] + (np.arange(x[2] + 1) - x[0]) * (y[1] - y[0]) / (x[1] - x[0])
    leading = line[: x[0] + 1] / 10 ** np.floor(np.log10(line[: x[0] + 1]) + 1e-9)
    is_round = np.isclose(leading, leading.round(), rtol=1e-7, atol=0)
    return bool(np.isclose(line[-1], y[2], rtol=1e-7, atol=0) and is_round[0] and is_round.sum() == 1)
