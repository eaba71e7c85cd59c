"""Give a step to the printed rows that name none, and drop the lines that only look like rows."""

from array import array

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.formats.printed.fields import STEP
from lrplan.analysis.logs.log import WORDING, Column, Log
from lrplan.analysis.logs.schedule_fit.samples import Floats

Rows = NDArray[np.int64]


@np.errstate(invalid="ignore", over="ignore")  # a step that is not finite is refused later
def place_rows(
    log: Log, continued: list[int], evaluated: list[tuple[int, float]], bars: Floats, last_epoch: float | None
) -> None:
    steps = np.array(log.columns[STEP].values)  # one for each row
    sizes = {value for _, name, value in log.stated if name == "sequences" and value > 0}
    samples = next((name for name in log.columns if columns.role_of(name) == "samples"), None)
    if samples and len(sizes) == 1 and np.isnan(steps).all():  # MLPerf's logs count only samples
        steps = np.ceil(log.columns[samples].at(np.arange(log.last_row) + 1) / sizes.pop())
    named = ~np.isnan(steps)
    named[np.array(continued, dtype=int) - 1] = False
    losses = [name for name in log.filled() if log.options.is_loss(name)]
    if np.isnan(steps[_rows(log, losses)]).all():
        _place_by_progress(log, steps, losses, bars, last_epoch)
    else:
        _place_validation(log, steps, losses, evaluated)
    log.columns[STEP].values = array("d", steps.tobytes())
    if log.options.step and log.options.step in log.columns:
        log.columns[log.options.step] = log.columns[STEP]
    for name in log.filled():
        if name in losses or log.options.is_lr(name):
            _drop_strays(log, name, steps, named)
    if np.isnan(steps).all():
        log.last_row = 0


def _rows(log: Log, names: list[str]) -> Rows:
    """The 0-based rows that have one of the columns."""
    return np.unique(np.concatenate([array("q"), *(log.columns[name].rows for name in names)])) - 1


def _place_validation(log: Log, steps: Floats, losses: list[str], evaluated: list[tuple[int, float]]) -> None:
    """A validation loss on a line of its own belongs after the last update that was printed."""
    training = _rows(log, [name for name in losses if not columns.is_validation(name)])
    known = np.flatnonzero(~np.isnan(steps))
    rows = _rows(log, [name for name in losses if columns.is_validation(name)])
    rows = rows[np.isnan(steps[rows])]
    if not len(rows):
        return
    if evaluated:  # OLMo-core prints an evaluation before the record of its step
        below, at = np.array([*evaluated, (np.inf, np.nan)]).T
        steps[rows] = at[np.searchsorted(below, rows + 1)]
        return
    counts, above = steps[known], np.searchsorted(known, rows) - 1
    placed = counts[above] + (steps[training] == 0).any()  # a trainer that counts from 0 has made one more
    first, second = counts[0], counts[counts > counts[0]][:1]
    placed[above < 0] = np.nan if first > (second[0] if len(second) else 2 * first) - first + 1 else 0
    # A resumed job measures its checkpoint first, and that loss is not of the step printed above it.
    goes_back = (above >= 0) & (np.append(counts, np.inf)[above + 1] < counts[above])
    is_last = np.append(np.diff(above) > 0, True)
    placed[goes_back & is_last] = np.nan
    steps[rows] = placed
    # A script may end by evaluating something else, such as its best checkpoint, in the same words.
    for name in losses:
        own = rows[np.isin(rows + 1, log.columns[name].rows)]
        sizes = np.unique(np.searchsorted(known, own), return_counts=True)[1]
        if len(sizes) > 2 and (extra := sizes[-1] - sizes[1:-1].max()) > 0:
            steps[own[-extra:]] = np.nan


def _place_by_progress(
    log: Log, steps: Floats, losses: list[str], bars: Floats, last_epoch: float | None
) -> None:
    """transformers prints no step, but logs at a fixed interval and draws a progress bar."""
    training = [name for name in losses if not columns.is_validation(name)] or losses
    if not training:
        return
    rows = _rows(log, [max(training, key=lambda name: len(log.columns[name].rows))])
    seen = bars[(bars[:, 2] > 0) & (np.abs(bars) < 2**53).all(axis=1)]
    stated = [value for _, name, value in log.stated if name == "steps"]
    total = stated[-1] if stated else None
    if len(seen):  # evaluations and the loading of data have bars of their own
        above = seen[(np.searchsorted(seen[:, 0], rows, side="right") - 1).clip(0), 2]
        totals, counts = np.unique(above, return_counts=True)
        total = total if total in seen[:, 2] else float(totals[counts.argmax()])
        seen = seen[seen[:, 2] == total]
    epochs = log.columns.get("epoch", Column()).at(np.arange(log.last_row) + 1)
    found = _from_bars(seen, rows, log.last_row) if len(seen) else None
    if found is None and total and last_epoch:
        found = _from_epochs(epochs, rows, total / last_epoch)
    steps[:] = np.nan if found is None else found
    log.stated.append((0, "steps", total or 0))


def _from_bars(bars: Floats, rows: Rows, length: int) -> Floats | None:
    """A bar is drawn before a row, after it or both. The side on which the counts are evenly spaced wins."""
    counts = np.concatenate([[np.nan], bars[:, 1], [np.nan]])
    above = np.searchsorted(bars[:, 0], np.arange(length), side="right")

    def score(steps: Floats) -> tuple[float, bool]:
        gaps = np.diff(steps[rows])
        interval = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.nan
        return float(np.mean(gaps == interval)) if len(gaps) else 0, bool(steps[rows[0]] == interval)

    best = max(counts[above + 1], counts[above], key=score)
    return best if score(best)[0] >= 0.8 else None


def _from_epochs(epochs: Floats, rows: Rows, steps_per_epoch: float) -> Floats | None:
    """Count the rows, if their epochs agree with that. An epoch is printed with two decimals at least."""
    interval = np.round(epochs[rows[-1]] * steps_per_epoch / len(rows))
    counted = interval * np.arange(1, len(rows) + 1)
    if not (interval >= 1 and np.allclose(counted / steps_per_epoch, epochs[rows], rtol=0.01, atol=0.011)):
        return None
    steps = np.round(epochs * steps_per_epoch)
    above = (np.searchsorted(rows, np.arange(len(epochs)), side="right") - 1).clip(0)
    return np.where(epochs == epochs[rows[above]], counted[above], steps)


def _drop_strays(log: Log, name: str, steps: Floats, named: NDArray[np.bool_]) -> None:
    """Drop the values in a header, a comment or a summary: their wording is rare, and their step is off."""
    column = log.columns[name]
    rows = np.array(column.rows) - 1
    at, wordings = steps[rows], np.array(log.labels[WORDING].values, dtype=int)[rows]
    kinds = 2 * wordings + named[rows]
    counts = np.bincount(kinds, weights=~np.isnan(at))
    count, has_step = counts[kinds], named[rows]
    usual = count >= min(counts.max(), max(3, counts.max() / 10))
    if counts.max() < 3 and has_step.any():
        usual = has_step.copy()
    # A job that was resumed, or a later stage, may have a wording of its own.
    in_a_row = np.diff(kinds, prepend=-1) * np.diff(kinds, append=-1) == 0
    usual |= has_step & in_a_row & (count >= 3)
    around = np.concatenate([[-np.inf], at[usual], [np.inf]])
    after = np.cumsum(usual)
    in_order = (around[after] < at) & (at < around[after + 1])
    opens_a_stage = (around[after + 1] < around[after]) & (at <= around[after + 1])
    keep = ~np.isnan(at) & (usual | (has_step & (count < 3) & (in_order | opens_a_stage)))
    if rows[-1] < named.argmax() and not (at > 0).any():  # it occurs only above the first step
        keep[:] = False
    log.columns[name] = column.where(keep)
    if not keep.any():
        del log.columns[name]
