"""What happened during a run that a forecast must know: a failure, a new batch size, a jump in the loss."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import Change, LossCurve, Series
from lrplan.analysis.logs.health import scatter
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.run_changes import UNMODELLED
from lrplan.analysis.logs.series import find_other, find_training_losses
from lrplan.records.stages import describe_changes

Floats = NDArray[np.float64]

_BATCH_CHANGE = 1.3  # the smallest factor that counts
_JUMP = 0.08  # of the loss: a sudden fall of this size is a change of data, or of what is measured
_EARLY = 500  # steps in which a healthy run may fall that much at once, as it leaves a plateau
_STAIR = 0.01  # of the loss: a sudden fall of this size where an epoch begins comes from repeated data
_ENOUGH = 8  # losses after a change, for a forecast to rest on them alone


class SeenChanges(NamedTuple):
    batch_step: int = 0  # the last step at an earlier batch size
    fit_after: int = 0
    repeats: tuple[int, ...] = ()
    each: tuple[Change, ...] = ()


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


def find_changes(log: Log, losses: Series, lrs: Floats, parent: LossCurve | None = None) -> SeenChanges:
    """Each is noted in the log. One that states its changes is believed. `parent` is joined to it."""
    valid = losses.where(np.isfinite(losses.values) & (losses.values > 0) & (losses.steps > 0))
    drops = _sudden_drops(valid, lrs)
    repeats = _repeats(log, drops, valid) if columns.is_training(losses.column) else ()
    if log.changes is not None:
        return _stated(log, log.changes, repeats)
    if parent and (inherited := _since_parent(log, parent)):
        return _stated(log, inherited, repeats)
    found = {}  # each change, with its sentence
    if batch := _batch_change(log):
        found[batch] = f"The {batch.text.replace(' from', ' goes from')} after step {batch.step:,}."
    batch_step = batch.step if batch else 0
    for step, size in [] if repeats else drops.items():
        if size > _JUMP and step > _EARLY and step != batch_step:
            jump = Change(step, f"a sudden fall of the loss by {size:.0%}", (), stated=False)
            found[jump] = (
                f"The loss falls by {size:.0%} at once after step {step:,}, as if the data had changed."
            )
    each = tuple(sorted(found))
    last = each[-1].step if each else 0
    fit_after = last if np.count_nonzero(valid.steps > last) >= _ENOUGH else 0
    if found:
        rest = (
            f"A forecast rests only on the losses after step {last:,}."
            if fit_after
            else "Too few losses follow, so a forecast rests mostly on those before, and may be far off."
        )
        log.note("change", " ".join([*(found[change] for change in each[-3:]), rest]))
    return SeenChanges(batch_step, fit_after, repeats, each)


def _stated(log: Log, changes: tuple[Change, ...], repeats: tuple[int, ...]) -> SeenChanges:
    if not changes:
        return SeenChanges(repeats=repeats)
    log.note("routine", f"The recipe changed {', '.join(map(str, changes))}.")
    paced = [change.step for change in changes if {"batch_size", "seq_len"} & set(change.keys)]
    last = changes[-1].step
    return SeenChanges(
        max(paced, default=0), last, tuple(step for step in repeats if step > 1.05 * last), changes
    )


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
    smooth = _medians(sizes.values, 5)  # without the short batch that ends an epoch
    other = np.flatnonzero(np.abs(np.log(smooth / smooth[-1])) > np.log(_BATCH_CHANGE))
    if not len(other):
        return None
    step, before = int(sizes.steps[other[-1]]), smooth[other[-1]]
    text = f"batch size from {before:,.0f} to {smooth[-1]:,.0f}{unit}"
    return Change(step, text, ("batch_size",), stated=False)


def _medians(values: Floats, width: int) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, width // 2, "reflect"), width)
    return np.asarray(np.median(windows, axis=1))


def _sudden_drops(losses: Series, lrs: Floats) -> dict[int, float]:
    """The steps after which the loss falls at once for good while the LR does not, and by what fraction."""
    steps, values = losses.steps, losses.values
    width = int(np.clip(len(values) // 50, 1 if len(values) < 30 else 3, 50))
    if len(values) < 8:
        return {}
    sums = np.append(0, np.cumsum(_medians(values, 3)))  # without single spikes
    means = (sums[width:] - sums[:-width]) / width  # of `width` losses from each one on
    at = np.arange(2 * width, len(means) - width)  # the first loss after a possible drop
    before, after = means[at - width], means[at]
    trend = np.maximum(means[at - 2 * width] - before, after - means[at + width]).clip(0)
    drop = np.minimum.accumulate(means)[at - width] - after  # so the end of a spike is none
    lr_before, lr_after = (lrs[steps[i] - 1] for i in (at - 2 * width, at + width - 1))
    steady = (lrs[steps[(at - 5 * width + 1).clip(0)] - 1] - lr_before).clip(0)  # as in a long decay
    gaps = np.diff(steps, prepend=0)
    sudden = (
        (drop - trend > np.maximum(_STAIR * before, 5 * scatter(values) * np.sqrt(2 / width)))
        & (drop > 2.5 * trend)
        & (means[at + width] < before - drop / 2)
        & (lr_before - lr_after - steady < np.minimum(0.15 * lrs.max(), 0.4 * lr_before))
        & (steps[at] - steps[at - width] < 3 * width * gaps[at - width])  # no hole in the log
        & (steps[at] > 0.1 * steps[-1])
    )
    drops = {}
    for start, stop in np.flatnonzero(np.diff(sudden, prepend=False, append=False)).reshape(-1, 2):
        best = start + int((before - after)[start:stop].argmax())
        drops[int(steps[at[best] - 1])] = float(drop[best] / (drop[best] + after[best]))
    return drops


def _repeats(log: Log, drops: dict[int, float], losses: Series) -> tuple[int, ...]:
    """The drops that lie where an epoch ends or, in a log with no epochs, at multiples of the first."""
    steps = np.array(list(drops))
    if not len(steps):
        return ()
    reach = max(2 * np.median(np.diff(losses.steps)), 0.01 * losses.steps[-1])
    epochs = find_other(log, columns.is_epoch)
    if epochs and len(epochs.steps) > 1:
        ends = epochs.steps[1:][np.diff(np.floor(epochs.values)) > 0]
        return tuple(int(step) for step in steps if np.abs(ends - step).min(initial=10**9) <= reach)
    multiples = steps[0] * np.arange(1, len(steps) + 1)
    return tuple(steps.tolist()) if len(steps) > 1 and (np.abs(steps - multiples) <= reach).all() else ()
