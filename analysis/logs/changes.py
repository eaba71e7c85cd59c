"""Events in a run that a forecast must know of: a failure, a new batch size, a sudden fall in the loss."""

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import Change, LogError, LossCurve, Series
from lrplan.analysis.logs.health import scatter
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.run_changes import UNMODELLED
from lrplan.analysis.logs.schedule_fit.samples import Floats
from lrplan.analysis.logs.series import also_needed, find_other, find_training_losses
from lrplan.records.stages import describe_changes

_BATCH_CHANGE = 1.3  # the smallest factor that counts
_SUDDEN = 0.05  # of the loss: a sudden fall of this size is a change of data, or of what is measured
_EARLY = 500  # steps in which a healthy run may fall that much at once, as it leaves a plateau
_MEMORISED = 0.01  # of a training loss: the same, once the data repeats


def with_failure(log: Log, losses: Series) -> Series:
    """The losses, ending in NaN if the run failed and its loss then went missing, or was printed as 0."""
    training = losses if columns.is_training(losses.column) else find_training_losses(log)
    norms = find_other(log, columns.is_gradient_norm)
    starts = [
        _last_stretch(training, ~np.isfinite(training.values) | (training.values == 0)) if training else None,
        _last_stretch(norms, ~np.isfinite(norms.values)) if norms else None,
    ]
    failed = min(filter(None, starts), default=None)
    if failed is None or not np.isfinite(losses.values[-1]) or failed <= losses.steps[0]:
        return losses
    later = losses.values[losses.steps >= failed]
    if starts[0] is None and np.count_nonzero(later):
        log.note("failure", f"The gradient norm is not finite from step {failed:,} on. Check the run.")
    elif not np.count_nonzero(later):
        before = losses.where(losses.steps < failed)
        return before._replace(steps=np.append(before.steps, failed), values=np.append(before.values, np.nan))
    return losses


def note_missing_losses(log: Log, losses: Series, lrs: Series) -> None:
    """pandas writes NaN as an empty cell, and JSON as null, so a failure may look like an early end."""
    training = losses if columns.is_training(losses.column) else find_training_losses(log)
    steps = np.union1d(losses.steps, training.steps if training else losses.steps)
    is_long = lrs.steps[-1] - steps[-1] > 3 * np.diff(steps[-10:]).max(initial=1)
    if is_long and np.isfinite(losses.values[-1]) and log.lrs_from is None:
        log.note(
            "failure",
            f"The losses end at step {steps[-1]:,}, but the rows go on to {lrs.steps[-1]:,}. If the loss "
            f"became NaN, the run failed there: branch no later, with --from-step {steps[-1]}.",
        )


def _last_stretch(series: Series, bad: NDArray[np.bool_]) -> int | None:
    """The step from which every value is bad, if two or more are, after some good ones."""
    good = np.flatnonzero(~bad)
    return int(series.steps[good[-1] + 1]) if len(good) and good[-1] < len(bad) - 2 else None


def find_changes(log: Log, losses: Series, lrs: Floats, parent: LossCurve | None) -> tuple[Change, ...]:
    """Each is noted in the log. A log that states its changes is believed. `parent` is joined to it."""
    stated = _since_parent(log, parent) if parent and log.changes is None else log.changes
    if stated:
        log.note("routine", f"The recipe changed {', '.join(map(str, stated))}.")
        return stated
    if log.changes is not None and not columns.is_training(losses.column):
        return ()
    batch = _batch_change(log)
    if batch:
        log.note("change", f"The {batch.text.replace(' from', ' goes from')} after step {batch.step:,}.")
    fall = _sudden_fall(log, losses.where(losses.steps > batch.step) if batch else losses, lrs)
    if fall:
        cause = f"{losses.column!r} falls suddenly {fall}, as when the data changes or repeats."
        if log.choice.loss is None and log.changes is None:
            raise LogError(
                f"In {log.source}, {cause} No forecast holds across such a fall. Log a validation loss on "
                f"fixed data, or give --loss-column {losses.column!r} to use this one.{also_needed(log)}"
            )
        log.note("change", f"{cause} If it repeats, a training loss shows what was memorised.")
    return tuple(filter(None, (batch, fall)))


def _since_parent(log: Log, parent: LossCurve) -> tuple[Change, ...]:
    """For a branch whose log has only its own rows: its parent's changes, and where their configs differ."""
    step, old, new = log.parent.step if log.parent else 0, parent.setup, log.facts.setup
    pairs = {key: (old[key], new[key]) for key in UNMODELLED if key in old and key in new}
    changed = {key: pair for key, pair in pairs.items() if pair[0] != pair[1] and "mix" in pairs}
    own = [Change(step, describe_changes(changed), tuple(changed))] if changed else []
    return (*(change for change in parent.stated_changes if change.step <= step), *own)


def _batch_change(log: Log) -> Change | None:
    sizes, unit = find_other(log, columns.is_batch_size), ""
    for counts, word in ((columns.is_token_count, " tokens"), (columns.is_sample_count, "")):
        if sizes is None and (total := find_other(log, counts)) and len(total.steps) > 1:
            total = total.where(np.abs(total.values) < 1e18)
            growth = np.diff(total.values) / np.diff(total.steps)
            sizes, unit = total._replace(steps=total.steps[1:], values=growth), word
    sizes = sizes.where(np.isfinite(sizes.values) & (sizes.values > 0)) if sizes else None
    if sizes is None or len(sizes.steps) < 5:
        return None
    if np.mean(np.abs(np.diff(sizes.values)) < 0.1 * sizes.values[1:]) < 0.7:
        return None  # batches of varying size
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sizes.values, 2, "reflect"), 5)
    smooth = np.median(windows, axis=1)  # without the short batch that ends an epoch
    other = np.flatnonzero(np.abs(np.log(smooth / smooth[-1])) > np.log(_BATCH_CHANGE))
    if not len(other):
        return None
    step, before = int(sizes.steps[other[-1]]), smooth[other[-1]]
    text = f"batch size from {before:,.0f} to {smooth[-1]:,.0f}{unit}"
    return Change(step, text, ("batch_size",), stated=False)


def _sudden_fall(log: Log, losses: Series, lrs: Floats) -> Change | None:
    """The last place where the loss falls far faster than on either side, and the learning rate does not."""
    losses = losses.where(np.isfinite(losses.values) & (losses.values > 0) & (losses.steps > 0))
    width = len(losses.steps) // 100 * 2 + 1  # odd, so that a block's median lies on one side of a fall
    count = len(losses.steps) // width
    if count < 8:
        return None
    steps = losses.steps[width // 2 :: width][:count]
    medians = np.median(losses.values[: count * width].reshape(count, width), axis=1)
    epochs = find_other(log, columns.is_epoch) if columns.is_training(losses.column) else None
    repeats = epochs is not None and (epochs.values[:-1] >= 1).any()
    smallest, early = (_MEMORISED, 0) if repeats else (_SUDDEN, _EARLY)
    slopes, noise = np.diff(medians) / np.diff(steps), scatter(medians)
    for i in range(count - 3, 0, -1):
        fall = medians[: i + 1].min() - medians[i + 1]  # so the end of a spike is none
        is_large = fall > max(smallest * medians[i], 7 * noise) and steps[i] > max(early, steps[-1] / 10)
        is_sudden = -slopes[i] > 3 * max(abs(slopes[i - 1]), abs(slopes[i + 1]))
        earlier, before, after = lrs[steps[[max(i - 3, 0), i - 1, i + 1]] - 1]
        lr_drop = before - after - max(earlier - before, 0)  # beyond that of a steady decay
        if is_large and is_sudden and lr_drop < min(0.15 * lrs.max(), 0.4 * before):
            near = losses.where((steps[i] <= losses.steps) & (losses.steps <= steps[i + 1]))
            step = int(near.steps[np.diff(near.values).argmin()])
            return Change(step, f"the loss fell by {fall / medians[i]:.0%}", (), stated=False)
    return None
