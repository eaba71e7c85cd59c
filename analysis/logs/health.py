"""The one verdict on how a run ends: healthy, spiked, overfitting or diverged."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.logs.curve import LossCurve

# Rises of the loss, as fractions of it.
_SEVERE = 0.15
_SPIKE = 0.05  # of the last loss alone
_TURN = 0.005  # of a validation loss that stays up for three evaluations
_BLOCKS = 100  # a longer log is judged by the medians of this many blocks
_SOUND, _RISEN = 1.01, 1.05  # times the loss before the trouble, which may be a lucky low one


class Health(NamedTuple):
    kind: Literal["healthy", "spiked", "overfitting", "diverged"]
    reason: str = ""  # a clause with the figures; empty for a healthy run
    step: int | None = None  # where it began: the last step at which the loss was good
    severe: bool = False  # the loss ends in NaN or stays far above its lowest, so no fit can use the run

    def describe(self, name: str) -> str:
        verb = f"is {self.kind}" if self.kind in ("healthy", "overfitting") else self.kind
        return f"{name} {verb}: {self.reason}." if self.reason else f"{name} {verb}."


def health_of(curve: LossCurve) -> Health:
    """Judge the end of a run. A spike from which it has recovered leaves it healthy.

    - diverged: the loss ends in NaN, or stays 15% above its lowest. After the last validation loss, the
      training loss counts.
    - overfitting: the validation loss has turned up while the training loss falls. With no training loss
      in the log, a steady rise of less than 15% counts as this too.
    - spiked: only the last loss is up, or the loss has not come back from a smaller jump.

    A run that changed its recipe is judged from there on, by its loss on the data that it now trains on.

    >>> health_of(LossCurve([1e-3] * 4, [1, 2, 3, 4], [5.0, 4.0, 3.0, 3.9])).describe("The run")
    'The run spiked: its last loss is 3.900, after 3.000 at step 3.'
    """
    finite = np.isfinite(curve.losses)
    if not finite[-1] or not np.isfinite(curve.final_loss or 0):
        last = int(curve.steps[finite][-1]) if finite.any() else 0
        reason = "it has no valid loss " + (f"after step {last:,}" if finite.any() else "at any step")
        if finite.any() and not finite[-1]:
            reason += f", and had failed at step {curve.steps[curve.steps > last][0]:,}"
        return Health("diverged", reason, last, severe=True)
    if curve.stated_changes:
        return _health_since_change(curve)
    if late := _diverged_since_validation(curve):
        return late
    valid = finite & (curve.losses > 0)
    if valid.sum() < 2:
        return Health("healthy")
    blocks = np.array_split(np.flatnonzero(valid), min(valid.sum(), _BLOCKS))
    steps = curve.steps[[block[-1] for block in blocks]]
    losses = np.array([np.median(curve.losses[block]) for block in blocks])
    noise = scatter(losses[:-1]) if len(losses) >= 10 else 0.0
    per_batch = is_training(curve.column)

    # The median of three neighbours, so that the lowest loss is not one lucky batch.
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(losses, 1, "edge"), 3), axis=1)
    best, step = smooth.min(), int(steps[smooth.argmin()])
    end = losses[1:][-2:].min()
    severe = bool(end - best > max(_SEVERE * best, 5 * noise * per_batch))
    rising = bool((np.diff(losses[-4:]) > 0).all())
    turned = losses[-3:].min() > best and end - best > max(_TURN * best, (2 if rising else 5) * noise)
    if severe or (turned and not per_batch and not _rewarmed(curve, step)):
        loss = "loss" if per_batch else "validation loss"
        reason = f"its {loss} was {best:.3f} at step {step:,} and ends near {losses[-1]:.3f}"
        before, after = (_training_loss(curve, at) for at in (step, steps[-1]))
        if after < before:
            reason += f", while its training loss fell from {before:.3f} to {after:.3f}"
            return Health("overfitting", reason, step, severe)
        if severe:
            return Health("diverged", reason, step, severe)
        jumped = np.diff(losses[steps >= step]).max() > losses[-1] - best  # and is on its way back
        if np.isnan(after) and not jumped:
            reason += ", so it is rising, but the log has no training loss to confirm overfitting"
            return Health("overfitting", reason, step)
        return Health("spiked", reason, step)

    # A sweep takes the last validation loss as the run's result, or the mean of the last training losses.
    last_loss = curve.losses[blocks[-1]].mean() if per_batch else curve.losses[valid][-1]
    usual, step = max(losses[-2], smooth[-2] if per_batch else 0), int(steps[-2])
    if last_loss - usual > max(_SPIKE * usual, 5 * noise) and not _rewarmed(curve, step):
        return Health("spiked", f"its last loss is {last_loss:.3f}, after {usual:.3f} at step {step:,}", step)
    return Health("healthy")


def _health_since_change(curve: LossCurve) -> Health:
    """A change may raise the loss of a sound run. Other data may go on raising the loss on the old data."""
    stage, change = curve.last_stage(), curve.changes[-1]
    if stage is None:
        return Health("healthy")
    # A run that fails at once shows no rise within its stage, so the stage before it counts where it can.
    began = curve.changes[-2].step if len(curve.changes) > 1 else 0
    across = replace(curve, changes=(*curve.changes[:-1], change._replace(step=began)))
    was_measured = curve.on_own_data is not None and curve.on_own_data.steps[0] <= change.step
    is_one_scale = "seq_len" not in change.keys and ("mix" not in change.keys or was_measured)
    first = curve.training.values[0] if curve.training and len(curve.training.values) else curve.losses[0]
    if is_one_scale or stage.losses[-2:].min() > 2 * first:
        longer = across.last_stage(own_data=is_one_scale)
        if longer and (health := health_of(longer)).severe:
            return health
    return health_of(stage)


def _diverged_since_validation(curve: LossCurve) -> Health | None:
    """After the last evaluation, only the training loss can show it."""
    training, last = curve.training, int(curve.steps[-1])
    if training is None or not len(training.steps) or not training.steps[0] <= last < training.steps[-1]:
        return None

    def until(step: int) -> Health:
        part = training.where(training.steps <= step)
        return health_of(LossCurve(curve.lrs, part.steps, part.values, column=part.column))

    now = until(len(curve.lrs))
    if now.kind != "diverged" or until(last).severe or not np.isfinite(training.values[-1]):
        return None
    reason = now.reason.replace("its loss", "its training loss")
    return Health("diverged", reason, max(now.step or 0, last), severe=True)


def went_wrong_between(curve: LossCurve, health: Health) -> tuple[int, int] | None:
    """Of a spike or a divergence, the last step with a sound loss and the first with a risen one."""
    if health.kind not in ("spiked", "diverged") or not health.step:
        return None
    later = curve.steps > health.step
    if not later.any():
        return None
    last_good = curve.losses[~later][-1]
    risen = curve.steps[later & ~(curve.losses <= _RISEN * last_good)]
    bad = int(risen[0] if risen.size else curve.steps[later][curve.losses[later].argmax()])
    sound = curve.steps[(curve.steps < bad) & (curve.losses <= _SOUND * last_good)]
    return int(sound.max(initial=health.step)), bad


def scatter(losses: NDArray[np.float64]) -> float:
    """The noise of one loss, from third differences, in which a smooth curve all but cancels."""
    differences = np.diff(losses[len(losses) // 3 :], 3)
    return float(1.4826 * np.median(np.abs(differences)) / np.sqrt(20)) if len(differences) else 0.0


def _rewarmed(curve: LossCurve, step: int) -> bool:
    """Whether the learning rate has gone up since `step`, which raises the loss of a healthy run too."""
    lrs = curve.lrs[max(step - 1, 0) : curve.steps[-1]]
    return bool((lrs - np.minimum.accumulate(lrs)).max() > 0.05 * curve.peak_lr)


def _training_loss(curve: LossCurve, step: int) -> float:
    """The median of the training losses nearest to `step`. NaN if the log has none."""
    if curve.training is None or not len(curve.training.steps):
        return np.nan
    nearest = np.argsort(abs(curve.training.steps - step))[: len(curve.training.steps) // 20 + 1]
    return float(np.median(curve.training.values[nearest]))
