"""Choose a log's columns, and turn each into one value per step."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import LogError, Series
from lrplan.analysis.logs.log import Column, Log, NotALogError
from lrplan.analysis.logs.schedule_fit.samples import placeholders
from lrplan.records.metrics import MEAN_LOSS

MAX_STEPS = 20_000_000
MAX_LR = 1_000_000
ENOUGH_VALIDATION = 5  # with fewer validation losses than this, the training loss says more
MAX_LOSS = 20  # a blind guess among a million tokens costs 14 nats, or 20 bits
_TOKEN_LOSS = {"lm", "ce", "nll", "cross", "crossentropy", "xent"}  # beside it, "loss" is a sum with others
_SCORES = {"acc", "accuracy", "score", "reward", "bleu", "rouge", "auc", "precision", "recall", "match"}


def awaits_losses(log: Log) -> bool:
    """Whether the log has a column for the loss, even an empty one."""
    wanted = log.options.loss
    is_loss = (columns.matches(wanted, n) if wanted else log.options.is_loss(n) for n in log.columns)
    return bool(log.schedule) or any(is_loss)


def lr_columns(log: Log) -> list[str]:
    log = log.lrs_from or log
    return _candidates(log, log.options.lr, columns.lr_rank)


def _candidates(log: Log, wanted: str | None, rank: Callable[[str], int | None]) -> list[str]:
    """The columns that can play a part, the best first."""
    if wanted is None:
        ranks = {name: found for name in log.filled() if (found := rank(name)) is not None}
        if MEAN_LOSS in ranks and "train_loss" in ranks:  # rows of version 0.1.0 have no mean
            means, rows = (len(log.columns[name].rows) for name in (MEAN_LOSS, "train_loss"))
            ranks[MEAN_LOSS if means >= 0.9 * rows else "train_loss"] -= 1
        return sorted(ranks, key=lambda name: (ranks[name], _TOKEN_LOSS.isdisjoint(columns.words(name))))
    exact = (wanted, wanted.rpartition(" - ")[2])
    matching = [name for name in log.filled() if columns.matches(wanted, name)]
    return sorted(matching, key=lambda name: name not in exact)[:1]


def loss_columns(log: Log) -> list[str]:
    found = _candidates(log, log.options.loss, columns.loss_rank)
    if not found and log.options.loss is None:  # the one column of a TensorBoard download has no name
        return [name for name in log.filled() if columns.words(name) == ("value",)]
    return found


def find_losses(log: Log) -> Series:
    """The loss, of validation if there is enough of it. Notes on the choice go to the log."""
    found = loss_columns(log)
    if not found:
        if not log.last_row:
            raise NotALogError(f"{log.source} has no rows yet. Let it train, or give a log with losses.")
        raise (NotALogError if awaits_losses(log) else LogError)(_lacks(log, "loss", log.options.loss))
    logged = {name: np.array(log.columns[name].values) for name in found}
    sizes = {name: int(_measured(name, values).sum()) for name, values in logged.items()}
    enough = min(ENOUGH_VALIDATION, max(sizes.values()))
    found = [name for name in found if log.schedule or _is_per_token(logged[name])] or found
    name = min(
        found, key=lambda n: (sizes[n] < enough, columns.is_bits_per_byte(n), not columns.is_validation(n))
    )
    _, cells = cells_by_step(log, name)
    if example := _two_series(cells.steps, cells.values):
        raise LogError(
            f"{log.source} has several series under {name!r}, such as {example}, and nothing in their rows "
            "tells them apart. Give each a name of its own, or name another loss with --loss-column."
        )
    losses = _after_restarts(cells, log.in_time_order)
    if len(losses.steps) < 2:
        raise NotALogError(
            f"{log.source} has too few points: {len(losses.steps)} under {name!r}, and a curve needs at "
            "least 2. Give a longer log, or name another loss with --loss-column."
        )
    if others := [f"{n!r} (points: {sizes[n]:,})" for n in found if n != name and columns.is_validation(n)]:
        kind = "other_losses" if columns.is_validation(name) else "training_loss"
        log.note(kind, f"--loss-column can choose another validation loss, such as {', '.join(others[:3])}.")
    # A loss beyond float32 has overflowed, and our own sums of it would overflow too.
    values = np.where(abs(losses.values) > np.finfo(np.float32).max, np.inf, losses.values)
    return _in_its_unit(log, losses._replace(values=values))


def _lacks(log: Log, part: str, wanted: str | None) -> str:
    cause = f"no values under {wanted!r}" if wanted else f"no column that looks like a {part}"
    return f"{log.source} has {cause}. {log.describe_columns()} Name the right one with --{part}-column."


def _is_per_token(losses: NDArray[np.float64]) -> bool:
    """False for a sum over a batch, which falls and yet stays above any guess, and for a log-likelihood."""
    finite = losses[np.isfinite(losses)]
    return not len(finite) or not (finite.max() < 0 or (finite.min() > MAX_LOSS and losses[-1] < finite[0]))


def _in_its_unit(log: Log, losses: Series) -> Series:
    """Refuses what is no loss, and turns a perplexity into one."""
    name, finite = losses.column, losses.values[np.isfinite(losses.values)]
    said = set(columns.words(name))
    if said & {"ppl", "perplexity"} and "log" not in said and (finite >= 1).all():
        log.unit = "nats"
        log.note("unit", f"{name!r} is a perplexity, so its logarithm is taken as the loss.")
        return losses._replace(values=np.log(losses.values.clip(1)))
    is_loss = finite.max(initial=-1) >= 0 or not len(finite)
    if is_loss and log.options.loss and columns.loss_rank(name) is None and len(finite) > 1:
        # A run that diverges has learnt something first, whereas a score rises from its start.
        levels = [np.median(part) for part in np.array_split(finite, min(len(finite), 10))]
        rises = levels[-1] > levels[0] and min(levels) > 0.9 * levels[0] and "loss" not in said
        is_score = said & _SCORES and (levels[-1] > levels[0] or finite.max() <= 1)
        is_loss = not (rises or is_score or columns.role_of(name) == "grad norm" or log.options.is_lr(name))
    if not is_loss:
        raise LogError(
            f"In {log.source}, {name!r} is not a loss: it goes from {finite[0]:.3g} to {finite[-1]:.3g}. "
            f"Advice needs the cross-entropy, so name that with --loss-column. {log.describe_columns()}"
        )
    log.unit = "bits per byte" if columns.is_bits_per_byte(name) else log.unit
    if not (log.schedule or _is_per_token(losses.values)):
        log.unit = f"summed {log.unit}"  # the advice is the same in any unit
    if log.unit != "nats":
        log.note("unit", f"{name!r} is in {log.unit}, and so are the forecasts from it.")
    return losses


def find_training_losses(log: Log) -> Series | None:
    names = [name for name in _candidates(log, None, columns.loss_rank) if columns.is_training(name)]
    training = first_series(log, names[:1])
    # A side loss may have any name, but it lies far below the validation losses from its start.
    validated = first_series(log, filter(columns.is_validation, filter(log.options.is_loss, log.filled())))
    lowest = np.fmin.reduce(validated.values, initial=np.nan) if validated else np.nan
    return None if training and (training.values < lowest / 4).all() else training


def find_lrs(run: Log) -> Series | None:
    log, found = run.lrs_from or run, lr_columns(run)
    if not found and log.options.lr:
        raise LogError(f"{_lacks(log, 'lr', log.options.lr)} No file has that name either.")
    if not found:
        return None
    lrs = read_series(log, found[0])
    lrs = lrs.where(~np.isnan(lrs.values))
    bad = np.flatnonzero((lrs.values > MAX_LR) | (lrs.values < 0))
    if len(bad):
        raise LogError(
            f"{log.source} has the learning rate {lrs.values[bad[0]]} at step {lrs.steps[bad[0]]}, under "
            f"{lrs.column!r}. It must be from 0 to {MAX_LR:,}. Fix it, or name another --lr-column."
        )
    if not (lrs.values > 1e-30).any():
        return None
    logged = {name: np.array(log.columns[name].values) for name in found if not columns.is_lr_factor(name)}
    peaks = {name: values[np.isfinite(values)].max(initial=0) for name, values in logged.items()}
    peak = peaks.get(lrs.column, 0.0)
    if others := [f"{n!r} ({p:.3g})" for n, p in peaks.items() if peak and p and abs(p / peak - 1) > 0.05]:
        run.note(
            "other_lrs",
            f"The log has several learning rates. Took {lrs.column!r}, which peaks at {peak:.3g}, so scale "
            f"the others by the same factors. --lr-column can choose another: {', '.join(others[:3])}.",
        )
    return lrs


def find_other(log: Log, role: columns.Role) -> Series | None:
    return first_series(log, (name for name in log.filled() if columns.role_of(name) == role))


def first_series(log: Log, names: Iterable[str]) -> Series | None:
    """A series that a curve can do without, so a fault in it is no error."""
    for name in names:
        with suppress(LogError):
            return read_series(log, name)
    return None


def read_series(log: Log, name: str) -> Series:
    return _after_restarts(cells_by_step(log, name)[1], log.in_time_order)


def cells_by_step(log: Log, name: str) -> tuple[NDArray[np.int64], Series]:
    """The rows of a column that have a step, and their values, in the order of the file."""
    column = _checked(log, name)
    rows, values = np.array(column.rows), np.array(column.values)
    step_column, steps = _steps_at(log, name, rows)
    keep = ~np.isnan(steps) & _measured(name, values)
    if log.options.is_lr(name):
        keep &= ~placeholders(values) & ~_only_evaluate(log, rows)
    rows, steps, values = rows[keep], steps[keep], values[keep]
    bad = np.flatnonzero((steps < 0) | (steps > MAX_STEPS) | (steps != np.round(steps)))
    if len(bad):
        raise LogError(
            f"{log.source} has {steps[bad[0]]:.12g} under {step_column!r}. A step counts optimizer updates: "
            f"an integer from 0 to the limit of {MAX_STEPS:,}. Name the right one with --step-column."
        )
    return rows, Series(name, step_column, np.ceil(steps / log.accumulation).astype(np.int64), values)


def _only_evaluate(log: Log, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The rows with only a validation loss, whose learning rate may be stale, if most rows are others."""
    has = {name: np.isin(rows, log.columns[name].rows) for name in _candidates(log, None, columns.loss_rank)}
    trained = np.any([rows < 0, *(has[name] for name in has if columns.is_training(name))], axis=0)
    return np.asarray(np.any([*has.values(), trained], axis=0) & ~trained & (2 * trained.sum() > len(rows)))


def _checked(log: Log, name: str) -> Column:
    column = log.columns[name]
    if column.fault:
        raise LogError(f"{log.source}: {column.fault}, which is not a number. Fix the cell, or empty it.")
    return column


def _steps_at(log: Log, name: str, rows: NDArray[np.int64]) -> tuple[str, NDArray[np.float64]]:
    """The best step column that has a value in most rows of the column `name`, and those values."""
    counters = _candidates(log, log.options.step, columns.step_rank)
    for counter in counters:
        column = log.columns[counter]
        if not column.rows or np.isin(rows, column.rows).sum() >= len(rows) / 2:
            steps = _checked(log, counter).at(rows)
            for other in counters:
                ratio = _ratio(log, counter, other) if counter not in (other, *columns.ROW_COUNTERS) else 1
                if ratio > 1 and counters.index(other) < counters.index(counter):
                    return other, np.round(steps / ratio)  # these rows have only the count of micro-batches
                if ratio > 1 and other not in columns.ROW_COUNTERS:
                    raise LogError(
                        f"{log.source} has two counters: {counter!r} is {ratio} times {other!r}. Name "
                        f"the one that counts optimizer updates with --step-column."
                    )
            return counter, steps
    raise LogError(_lacks(log, "step", log.options.step))


def _ratio(log: Log, counter: str, other: str) -> int:
    """How many times as fast one counter runs as another, if that is one integer throughout. Else 1."""
    rows, slow = (np.asarray(part) for part in (log.columns[other].rows, log.columns[other].values))
    fast = log.columns[counter].at(rows)
    both = (fast > 0) & (fast < 2**53) & (slow >= 1)
    if len(np.unique(slow[both])) < 3:
        return 1
    ratio = round(fast[both][-1] / slow[both][-1])
    return ratio if ratio > 1 and (np.abs(fast[both] / ratio - slow[both]) < 1).all() else 1


def _measured(name: str, values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """False for the cells that only fill the rows between two measurements."""
    keep = ~_nan_gaps(values)
    if columns.is_validation(name) and len(values):
        if np.mean(values <= 0) > 1 / 3 and (values > 0).any():
            keep &= ~(values <= 0)
        elif _is_carried_forward(values):
            keep &= np.append(True, values[1:] != values[:-1])
            keep &= np.maximum.accumulate((values > 0) & (values < 100))  # not the placeholder it began with
    return keep


def _is_carried_forward(values: NDArray[np.float64]) -> bool:
    """Whether nearly every value is repeated, and not just because it has too few digits to change."""
    values = values[np.isfinite(values) & (values > 0) & (values < 100)]
    starts = np.append(0, np.flatnonzero(np.diff(values)) + 1)
    if len(starts) < 2 or np.mean(np.diff(starts) > 1) < 0.8:
        return False
    decimals = next((n for n in range(6) if np.allclose(values, values.round(n), rtol=0, atol=1e-9)), 6)
    return bool(np.median(np.abs(np.diff(values[starts]))) > 1.5 * 10.0**-decimals)


def _two_series(steps: NDArray[np.int64], values: NDArray[np.float64]) -> str | None:
    """An example, if most steps have losses that differ always in one direction, as noise does not."""
    first = np.flatnonzero(np.diff(steps, prepend=-1))
    several = first[np.diff(first, append=len(steps)) > 1]
    several = several[np.isfinite(values[several]) & np.isfinite(values[several + 1])]
    if len(several) < max(3, len(first) / 2):
        return None
    one, other = values[several], values[several + 1]
    gap = np.median(np.abs(one - other)) / max(np.median(np.abs(one)), 1e-9)
    if max(np.mean(one > other), np.mean(one < other)) < 0.9 or gap < (0.005 if len(several) >= 10 else 0.1):
        return None
    return f"{one[-1]:.4g} and {other[-1]:.4g} at step {steps[several[-1]]:,}"


def _nan_gaps(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """NaN is a diverged loss, unless it is so common among the good values that it marks empty cells."""
    nan = np.isnan(values)
    before_last = nan[: np.flatnonzero(~nan)[-1]] if not nan.all() else nan[:0]
    stretches = np.count_nonzero(np.diff(before_last.astype(int), prepend=0) == 1)
    return nan & bool(stretches > 1 and before_last.mean() > 1 / 3)


def _after_restarts(cells: Series, in_time_order: bool) -> Series:
    """One value for each step, by rising step."""
    steps, undone = cells.steps, 0
    if (np.diff(steps) > 0).all():
        return cells
    if in_time_order and len(np.unique(steps)) < len(steps) and steps[0] == steps.min():
        # A restart undoes all that was logged after its checkpoint.
        least_later = np.append(np.minimum.accumulate(steps[:0:-1])[::-1], np.inf)
        kept, undone = np.flatnonzero(steps < least_later), int(np.count_nonzero(steps > steps[-1]))
    else:  # The pieces stand in any order. Of those that hold a step, the one that got furthest counts.
        piece = np.cumsum(np.diff(steps, prepend=steps[0]) < 0)
        reach = steps[np.append(np.flatnonzero(np.diff(piece)), -1)][piece]
        order = np.lexsort((reach, steps))
        kept = order[np.diff(steps[order], append=MAX_STEPS + 1) > 0]
    # A row for each process or micro-batch repeats steps too, but never goes back.
    repeated = len(kept) < len(steps) and bool((np.diff(steps) < 0).any())
    return cells._replace(steps=steps[kept], values=cells.values[kept], repeated=repeated, undone=undone)
