"""Choose a log's columns, and turn each into one value per step."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, Series
from lrplan.analysis.logs.log import Log, TooShortError
from lrplan.analysis.logs.schedule_fit.samples import placeholders

MAX_STEPS = 20_000_000
ENOUGH_VALIDATION = 5  # with fewer validation losses than this, the training loss says more


def has_losses(log: Log) -> bool:
    return bool(_loss_columns(log))


def awaits_losses(log: Log) -> bool:
    """Whether the log has a column for the loss, even an empty one."""
    wanted = log.choice.loss
    return any(
        columns.matches(wanted, n) if wanted else columns.loss_rank(n) is not None for n in log.columns
    )


def has_lrs(log: Log) -> bool:
    return bool(log.lrs_from or _candidates(log, log.choice.lr, columns.lr_rank))


def _candidates(log: Log, wanted: str | None, rank: Callable[[str], int | None]) -> list[str]:
    """The columns that can play a part, the best first."""
    if wanted is None:
        ranks = {name: found for name in log.filled() if (found := rank(name)) is not None}
        return sorted(ranks, key=ranks.__getitem__)
    exact = (wanted, wanted.rpartition(" - ")[2])
    return sorted(
        (n for n in log.filled() if columns.matches(wanted, n)), key=lambda name: name not in exact
    )[:1]


def _loss_columns(log: Log) -> list[str]:
    found = _candidates(log, log.choice.loss, columns.loss_rank)
    if not found and log.choice.loss is None:  # the one column of a TensorBoard download has no name
        return [name for name in log.filled() if columns.words(name) == ("value",)]
    return found


def find_losses(log: Log) -> Series:
    """The loss, of validation if there is enough of it. Notes on the choice go to the log."""
    found = _loss_columns(log)
    if not found:
        if not log.last_row and log.schedule:
            raise TooShortError(f"{log.source} has logged no step yet. Let it train, or leave it out.")
        if not log.last_row:
            raise TooShortError(f"{log.source} has no rows. Give a log with steps and losses.")
        cause = (
            f"no values under {log.choice.loss!r}" if log.choice.loss else "no column that looks like a loss"
        )
        raise (TooShortError if log.schedule or awaits_losses(log) else LogError)(
            f"{log.source} has {cause}. {log.describe_columns()} Name the loss with --loss-column."
        )
    sizes = {name: len(log.columns[name].values) for name in found}
    enough = min(ENOUGH_VALIDATION, max(sizes.values()))
    name = min(found, key=lambda name: (sizes[name] < enough, not columns.is_validation(name)))
    losses = read_series(log, name, is_loss=True)
    if len(losses.steps) < 2:
        raise TooShortError(
            f"{log.source} has too few points: {len(losses.steps)} under {name!r}, and a curve needs at "
            "least 2. Give a longer log, or name another loss with --loss-column."
        )
    others = [other for other in found if other != name and columns.is_validation(other)]
    if others and not columns.is_validation(name):
        log.note(
            "training_loss", f"Took the training loss, as {others[0]!r} has only {sizes[others[0]]} values."
        )
    elif others:
        log.note(
            "other_losses", f"--loss-column can choose another validation loss: {listing(others, most=3)}."
        )
    finite = losses.values[np.isfinite(losses.values)]
    if len(finite) and not 0 <= np.median(finite) < 100:
        log.note("unit", f"{name!r} is about {np.median(finite):.3g}, so it is not a loss in nats per token.")
    return losses


def find_training_losses(log: Log) -> Series | None:
    names = [name for name in _candidates(log, None, columns.loss_rank) if columns.is_training(name)]
    return find_other(log, lambda name: name in names[:1])


def find_lrs(log: Log) -> Series | None:
    log = log.lrs_from or log
    found = _candidates(log, log.choice.lr, columns.lr_rank)
    if not found and log.choice.lr:
        raise LogError(
            f"{log.source} has no values under {log.choice.lr!r}, and no file has that name. "
            f"{log.describe_columns()} Give one of them as --lr-column."
        )
    if not found:
        return None
    lrs = read_series(log, found[0], is_lr=True)
    lrs = lrs.where(~np.isnan(lrs.values))
    bad = np.flatnonzero(np.isinf(lrs.values) | (lrs.values < 0))
    if len(bad):
        raise LogError(
            f"{log.source} has the learning rate {lrs.values[bad[0]]} at step {lrs.steps[bad[0]]}, under "
            f"{lrs.column!r}. An LR is finite and not negative: fix it, or name another --lr-column."
        )
    return lrs if lrs.values.any() else None


def find_other(log: Log, fits: Callable[[str], bool]) -> Series | None:
    """A series that a curve can do without, so a fault in it is no error."""
    for name in filter(fits, log.filled()):
        try:
            return read_series(log, name)
        except LogError:
            continue
    return None


def read_series(log: Log, name: str, is_loss: bool = False, is_lr: bool = False) -> Series:
    rows, values = _cells(log, name)
    step_column = _step_column(log, name, rows)
    step_rows, steps = _cells(log, step_column)
    at = np.minimum(np.searchsorted(step_rows, rows), len(step_rows) - 1)
    keep = (step_rows[at] == rows) & ~np.isnan(steps[at]) & ~_nan_gaps(values)
    if is_lr:
        keep &= ~placeholders(values)
    steps, values = steps[at[keep]], values[keep]
    bad = np.flatnonzero((steps < 0) | (steps > MAX_STEPS) | (steps != np.round(steps)))
    if len(bad):
        raise LogError(
            f"{log.source} has {steps[bad[0]]:.12g} under {step_column!r}. A step counts optimizer updates: "
            f"an integer from 0 to the limit of {MAX_STEPS:,}. Name the right one with --step-column."
        )
    if is_loss and log.in_time_order and _counts_anew(steps, values):
        raise LogError(
            f"In {log.source}, {step_column!r} starts again while the loss goes on falling, as if it counted "
            "within an epoch or a job. Name a count over the entire run with --step-column, or add one."
        )
    order, undone = _surviving_rows(steps, log.in_time_order)
    repeated = len(steps) > len(order) + undone
    return Series(name, step_column, steps[order].astype(np.int64), values[order], repeated, undone)


def _cells(log: Log, name: str) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    column = log.columns[name]
    if column.fault:
        raise LogError(f"{log.source}: {column.fault}, which is not a number. Fix the cell, or empty it.")
    return np.array(column.rows), np.array(column.values)


def _step_column(log: Log, name: str, rows: NDArray[np.int64]) -> str:
    """The best step column that has a value in most rows of the column `name`."""
    wanted = log.choice.step
    for candidate in _candidates(log, wanted, columns.step_rank):
        step_rows = log.columns[candidate].rows
        if not step_rows:
            _cells(log, candidate)  # raises: the column holds nothing but text
        if np.isin(rows, step_rows).sum() >= len(rows) / 2:
            return candidate
    cause = f"no values under {wanted!r}" if wanted else "no column that looks like a step"
    raise LogError(
        f"{log.source} has {cause} beside {name!r}. {log.describe_columns()} "
        "Name the one that counts optimizer updates with --step-column."
    )


def _nan_gaps(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """NaN is a diverged loss, unless it is so common among the good values that it marks empty cells."""
    nan = np.isnan(values)
    before_last = nan[: np.flatnonzero(~nan)[-1]] if not nan.all() else nan[:0]
    stretches = np.count_nonzero(np.diff(before_last.astype(int), prepend=0) == 1)
    return nan & bool(stretches > 1 and before_last.mean() > 1 / 3)


def _counts_anew(steps: NDArray[np.float64], losses: NDArray[np.float64]) -> bool:
    """Whether the steps go back to their beginning and the loss does not, as it would in a restart."""
    again = np.flatnonzero((np.diff(steps) < 0) & (steps[1:] == steps[:1])) + 1
    if not len(again):
        return False
    first, before, after = losses[0], losses[again - 1], losses[again]
    return bool(((after < 0.9 * first) & (after < (first + before) / 2)).any())


def _surviving_rows(steps: NDArray[np.float64], in_time_order: bool) -> tuple[NDArray[np.intp], int]:
    """The rows to keep, by rising step, and how many lie past the end of the last restart."""
    if not len(steps):
        return np.arange(0), 0
    repeated = len(np.unique(steps)) < len(steps)
    if in_time_order and repeated and steps[0] == steps.min():
        # A restart undoes all that was logged after its checkpoint.
        least_later = np.append(np.minimum.accumulate(steps[:0:-1])[::-1], np.inf)
        return np.flatnonzero(steps < least_later), int(np.count_nonzero(steps > steps[-1]))
    # The pieces stand in any order. Of those that hold a step, the one that got furthest counts.
    piece = np.cumsum(np.diff(steps, prepend=steps[0]) < 0)
    reach = steps[np.append(np.flatnonzero(np.diff(piece)), -1)][piece]
    order = np.lexsort((reach, steps))
    return order[np.diff(steps[order], append=np.inf) > 0], 0
