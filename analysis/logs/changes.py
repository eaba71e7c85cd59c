"""Events in a run that a forecast must know of: a failure, a new batch size, a shift in the loss."""

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs import columns
from lrplan.analysis.logs.curve import FEWEST_LOSSES, REPEAT, Change, LossCurve, Series
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.noise import levels, running_median, scatter
from lrplan.analysis.logs.schedule_fit.samples import Floats
from lrplan.analysis.logs.series import find_other
from lrplan.analysis.logs.setup import UNMODELLED
from lrplan.records.stages import describe_changes

_BATCH_CHANGE = 1.3  # the smallest factor that counts
_SUDDEN = 0.05  # of the loss: a sudden fall of this size is a change of data, or of what is measured
_EARLY = 500  # steps in which a healthy run may fall that much at once, as it leaves a plateau
_MEMORISED = 0.01  # of a training loss: the same, once the data repeats
_SHIFT = (0.02, 0.5)  # of the loss: the smallest and the largest rise that other data explains


def with_failure(log: Log, losses: Series) -> Series:
    """The losses, ending in NaN if the run failed and its loss then went missing, or was printed as 0."""
    if not np.isfinite(losses.values[-1]):
        return losses
    training, norms = log.training or losses, find_other(log, "grad norm")
    vanished = _last_stretch(training, ~np.isfinite(training.values) | (training.values == 0))
    exploded = _last_stretch(norms, ~np.isfinite(norms.values)) if norms else None
    failed = min(filter(None, (vanished, exploded)), default=0)
    if failed > losses.steps[0] and not losses.values[losses.steps >= failed].any():
        before = losses.where(losses.steps < failed)
        return before._replace(steps=np.append(before.steps, failed), values=np.append(before.values, np.nan))
    if exploded and not vanished:
        log.note("failure", f"The gradient norm is not finite from step {exploded:,} on. Check the run.")
    # pandas writes NaN as an empty cell, and JSON as null, so a failure may look like an early end.
    steps = np.union1d(losses.steps, training.steps)
    end = log.lrs.steps[-1] if log.lrs and not log.lrs_from else 0
    if end - steps[-1] > 3 * np.diff(steps[-10:]).max(initial=1):
        log.note(
            "failure",
            f"The losses end at step {steps[-1]:,}, but the rows go on to {end:,}. If the loss "
            f"became NaN, the run failed there: branch no later, with --from-step {steps[-1]}.",
        )
    return losses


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
    valid = np.isfinite(losses.values) & (losses.values > 0)
    losses = losses.where(valid & (losses.steps > (batch.step if batch else 0)))
    shifts = _shifts(log, losses, lrs) if len(losses.steps) >= FEWEST_LOSSES else []
    changes = tuple(filter(None, (batch, *shifts)))
    if changes:
        rests = f"A forecast rests only on the losses since, if there are {FEWEST_LOSSES}"
        log.note("change", f"The run shifts {changes[-1]}. {rests}, and else may be far off.")
    return changes


def _since_parent(log: Log, parent: LossCurve) -> tuple[Change, ...]:
    """For a branch whose log has only its own rows: its parent's changes, and where their configs differ."""
    step, old, new = log.parent.step if log.parent else 0, parent.setup, log.facts.setup
    pairs = {key: (old[key], new[key]) for key in UNMODELLED if key in old and key in new}
    changed = {key: pair for key, pair in pairs.items() if pair[0] != pair[1] and "mix" in pairs}
    own = [Change(step, describe_changes(changed), tuple(changed))] if changed else []
    return (*(change for change in parent.stated_changes if change.step <= step), *own)


def _batch_change(log: Log) -> Change | None:
    sizes, unit = find_other(log, "batch size"), ""
    for total, word in ((find_other(log, "tokens"), " tokens"), (find_other(log, "samples"), "")):
        if sizes is None and total and len(total.steps) > 1:
            total = total.where(np.abs(total.values) < 1e18)
            growth = np.diff(total.values) / np.diff(total.steps)
            sizes, unit = total._replace(steps=total.steps[1:], values=growth), word
    sizes = sizes.where(np.isfinite(sizes.values) & (sizes.values > 0)) if sizes else None
    if sizes is None or len(sizes.steps) < 5:
        return None
    if np.mean(np.abs(np.diff(sizes.values)) < 0.1 * sizes.values[1:]) < 0.7:
        return None  # batches of varying size
    smooth = running_median(np.pad(sizes.values, 2, "reflect"), 5)[2:-2]  # without an epoch's short batch
    other = np.flatnonzero(np.abs(np.log(smooth / smooth[-1])) > np.log(_BATCH_CHANGE))
    if not len(other):
        return None
    step, before = int(sizes.steps[other[-1]]), smooth[other[-1]]
    text = f"batch size from {before:,.0f} to {smooth[-1]:,.0f}{unit}"
    return Change(step, text, ("batch_size",), stated=False)


def _shifts(log: Log, losses: Series, lrs: Floats) -> list[Change]:
    """Where the loss moves to another level at once, and the learning rate does not."""
    _, _, steps, medians, *_ = levels(losses)
    noise, is_training = scatter(medians), columns.is_training(losses.column)
    epochs = find_other(log, "epoch") if is_training else None
    epoch_ends = epochs.steps[1:][np.diff(np.floor(epochs.values)) > 0] if epochs else steps[:0]
    slopes = np.diff(medians) / np.diff(steps)
    falls: list[Change] = []
    rises: list[Change] = []
    for i in range(1, len(steps) - 2):
        earlier, before, after = lrs[steps[[max(i - 3, 0), i - 1, i + 1]] - 1]
        lr_move = max(before - after - max(earlier - before, 0), after - before)  # beyond a steady decay
        is_sudden = abs(slopes[i]) > 3 * min(abs(slopes[[i - 1, i + 1]]))  # a block may straddle the shift
        if not is_sudden or lr_move >= min(0.15 * lrs.max(), 0.4 * before) or steps[i] < steps[-1] / 10:
            continue
        near = losses.where((steps[i - 1] <= losses.steps) & (losses.steps <= steps[i + 2]))
        # A block with losses from both sides of a fall lies between the two levels.
        straddles = len(steps) - 3 > i and 3 * slopes[i] < slopes[i + 1] < slopes[i] / 3
        end = i + 1 + (straddles and len(steps) < len(losses.steps))
        old, new = medians[i], medians[end]
        step = int(near.steps[(np.cumsum(near.values - (old + new) / 2) * (new - old)).argmin()])
        at_epoch = bool((np.abs(epoch_ends - step) <= 2 * (steps[i + 1] - steps[i])).any())
        fall = medians[: i + 1].min() - new  # so the end of a spike is none
        is_steep = -slopes[i:end].sum() > 3 * max(abs(slopes[[i - 1, end]]))
        if fall > max(_MEMORISED * old, 7 * noise) and is_steep:
            if at_epoch or (fall > _SUDDEN * old and step > _EARLY):
                falls.append(
                    Change(step, f"loss down by {fall / old:.0%}", (REPEAT,) * at_epoch, stated=False)
                )
        elif log.changes is None and new - old > 3 * noise:
            blew_up = near.values.max() > (1 + _SHIFT[1]) * old + 5 * scatter(losses.values)
            if not blew_up and (rise := _settled_rise(medians, i, noise)):
                rises = [Change(step, f"loss up by {rise:.0%}", (), stated=False)]
    gaps = np.diff([0, *(fall.step for fall in falls)])
    if is_training and len(falls) > 1 and np.ptp(gaps) < steps[-1] / 50:  # epochs that the log does not count
        falls = [fall._replace(keys=(REPEAT,)) for fall in falls]
    return sorted(falls + rises)


def _settled_rise(medians: Floats, i: int, noise: float) -> float | None:
    """The rise after block `i`, if training goes on from there.

    A spike gives most of its rise back. A blow-up goes higher, or goes on rising, or stays where it is.
    """
    old, later = float(np.median(medians[max(i - 2, 0) : i + 1])), medians[i + 1 :]
    if len(later) < FEWEST_LOSSES:
        return None
    first, _, last = (float(np.median(part)) for part in np.array_split(later, 3))
    new, top = later[:2].max(), later.max()
    is_modest = max(_SHIFT[0] * old, 7 * noise) < new - old and top < min((1 + _SHIFT[1]) * old, medians[0])
    stays = min(last, later[:5].min() + 2 * noise) - old > (new - old) / 2
    return (new - old) / old if is_modest and stays and last < min(first, new) + noise else None
