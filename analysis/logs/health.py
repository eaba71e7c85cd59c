"""The one verdict on a run's health, for the trainer, for pruning and for all advice."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.logs.curve import REPEAT, LossCurve, Series
from lrplan.analysis.logs.noise import levels, running_median, scatter, scatter_at
from lrplan.analysis.wording import loss_text

# Rises of the loss, as fractions of it.
_SEVERE = 0.15
_SPIKE = 0.05
_SOUND = 0.01  # up to here, a checkpoint is as good as the best
_TURN = 0.005  # of a validation loss that stays up for three evaluations


class Health(NamedTuple):
    kind: Literal["healthy", "spiked", "overfitting", "degrading", "diverged"]
    reason: str = ""  # a clause with the figures; empty for a healthy run
    step: int | None = None  # the last with a sound loss, or that of the lowest; None if that is the end
    bad_step: int | None = None  # the first at which it had clearly gone wrong
    severe: bool = False  # no fit can use the run
    blames_lr: bool = False  # the loss rose and stayed up, which one bad batch does not explain

    @property
    def verb(self) -> str:
        return f"has {self.kind}" if self.kind in ("spiked", "diverged") else f"is {self.kind}"

    @property
    def remedy(self) -> str:
        if self.kind == "overfitting":
            return f"Use the checkpoint nearest to step {self.step:,}. To get a lower loss, add new data."
        if self.step:
            return f"Go back to a checkpoint from step {self.step:,} or earlier, and lower the learning rate."
        if self.bad_step in (0, 1):
            return "No update came before that, so check the data, the initial weights and the precision."
        return "Start again at a lower learning rate, or with a longer warmup."

    def describe(self, name: str) -> str:
        return f"{name} {self.verb.removeprefix('has ')}{': ' * bool(self.reason)}{self.reason}."


def health_of(curve: LossCurve) -> Health:
    """Judge the end of a run. A spike from which it has recovered leaves it healthy.

    - diverged: a loss or a gradient ends in NaN, or the loss stays 15% above its lowest, or it rose that far
      and has only half recovered. After the last validation loss, the training loss counts.
    - degrading: the loss has been rising slowly for a tenth of the run or more.
    - overfitting: the validation loss has turned up, and the training loss falls or is not logged. Or the
      loss is a training loss that drops each time the data repeats.
    - spiked: only the last loss is up, or the loss has not come back from a smaller jump.

    A run whose recipe or data changed is judged from there on, by its loss on the data that it now trains on.

    >>> health_of(LossCurve([1e-3] * 4, [1, 2, 3, 4], [5.0, 4.0, 3.0, 3.9])).describe("The run")
    'The run spiked: its last loss is 3.9000, after 3.0000 at step 3.'
    """
    health = _since_change(curve) if curve.changes else _of_one_recipe(curve)
    failure = _failure(curve)
    if failure and health.kind == "diverged":  # it had blown up before it failed
        health = health._replace(reason=f"{health.reason}. Later, {failure.reason}")
    elif failure:
        return failure
    return health._replace(blames_lr=health.severe and health.kind != "overfitting")


def failed_gradient(step: int) -> Health:
    return Health("diverged", f"its gradient at step {step:,} is not finite", step - 1, step, True)


def _failure(curve: LossCurve) -> Health | None:
    finite = np.isfinite(curve.losses)
    if curve.failed_at:
        return failed_gradient(curve.failed_at)
    if finite[-1] and np.isfinite(curve.final_loss or 0):
        return None
    last = int(curve.steps[finite].max(initial=-1))
    bad = int(curve.steps[curve.steps > last].min(initial=curve.steps[-1]))
    reason = f"after step {last:,}, and had failed at step {bad:,}" if last >= 0 else f"from step {bad:,} on"
    return Health("diverged", f"it has no valid loss {reason}", max(last, 0), bad, True)


def _since_change(curve: LossCurve) -> Health:
    """A change may raise the loss of a sound run. Other data may go on raising the loss on the old data."""
    stage, change = curve.last_stage(), curve.changes[-1]
    if repeats := [each.step for each in curve.changes if REPEAT in each.keys]:
        reason = (
            f"its training loss drops as the data repeats, after step {repeats[0]:,}, so it shows what was "
            "memorised. Log a validation loss to see what the model has learnt"
        )
        return Health("overfitting", reason, repeats[0], severe=True)
    if stage is None:
        return Health("healthy")
    # A run that fails at once shows no rise within its stage, so the stage before it counts where it can.
    began = curve.changes[-2].step if len(curve.changes) > 1 else 0
    across = replace(curve, changes=(*curve.changes[:-1], change._replace(step=began)))
    was_measured = curve.on_own_data is not None and curve.on_own_data.steps[0] <= change.step
    is_one_scale = "seq_len" not in change.keys and ("mix" not in change.keys or was_measured)
    first = curve.training.values[0] if curve.training and len(curve.training.values) else curve.losses[0]
    if change.keys and (is_one_scale or stage.losses[-2:].min() > 2 * first):
        longer = across.last_stage(own_data=is_one_scale)
        if longer and (health := _of_one_recipe(longer)).severe and health.kind != "degrading":
            return health
    return _of_one_recipe(stage)


def _of_one_recipe(curve: LossCurve) -> Health:
    health = _judge(curve, Series(curve.column, "", curve.steps, curve.losses))
    training, last = curve.training, int(curve.steps[-1])
    if health.severe or not training or not (training.steps > last).any():
        return health
    # After the last evaluation, only the training loss can show a divergence.
    late = _judge(curve, training)
    if late.kind != "diverged" or _judge(curve, training.where(training.steps <= last)).severe:
        return health
    return late._replace(step=max(late.step or 0, last), bad_step=max(late.bad_step or 0, last + 1))


def _judge(curve: LossCurve, logged: Series) -> Health:
    logged = logged.where(np.isfinite(logged.values) & (logged.values > 0))
    if len(logged.steps) < 2:
        return Health("healthy")
    _, _, steps, losses, *_ = levels(logged)
    per_batch = is_training(logged.column)
    smooth = running_median(losses, 3)  # so that the lowest loss is not one lucky batch
    end, lowest = losses[1:][-2:].min(), np.minimum.accumulate(smooth)
    # Capped, so that the wild losses of a blow-up do not pass for noise.
    noise = scatter(np.minimum(losses, 2 * lowest)[:-1]) if len(losses) >= 10 else 0.0
    far = np.maximum(_SEVERE * lowest, 5 * noise * per_batch)

    # A blow-up counts while the loss stays above where it was, or if it wasted a quarter of the run.
    peak = int(((smooth - lowest) / far).argmax())
    lost = np.mean(smooth[peak:] > (1 + _SOUND) * lowest[peak]) * (1 - peak / len(smooth))
    lasts = lost > 0.05 if end > (1 + _SOUND) * lowest[peak] else lost > 0.25 and end > 0.95 * lowest[peak]
    severe = bool(end - lowest[-1] > far[-1])
    is_high = smooth[peak] - lowest[peak] > far[peak] * (2 if per_batch else 1)
    blew_up = is_high and lasts and not severe and peak < len(smooth) - 2
    course = smooth[:peak] if blew_up else smooth
    at = int(course.argmin())
    best, step = smooth[at], int(steps[at])
    sound = np.flatnonzero(course <= best + np.clip(2 * noise, _SOUND * best, 2 * _SOUND * best))[-1]
    good, bad = _onset(logged, steps[sound : sound + 2], best)
    reason = f"its {'training' if per_batch else 'validation'} loss was {loss_text(best)} at step {step:,}"
    if blew_up:
        reason += f", rose to {loss_text(losses[at:].max())}"
        reason += f", and has only come back to {loss_text(losses[-1])}"
        return Health("diverged", reason, good, bad, True)

    reason += f" and ends near {loss_text(losses[-1])}"
    before, after = (np.nan if per_batch else _training_loss(curve, each) for each in (step, steps[-1]))
    rising = bool((np.diff(losses[-4:]) > 0).all())
    turned = losses[-3:].min() > best and end - best > max(_TURN * best, (2 if rising else 5) * noise)
    turned = turned and not _rewarmed(curve, step)
    if (severe or turned) and after < before:
        reason += f", while its training loss fell from {loss_text(before)} to {loss_text(after)}"
        return Health("overfitting", reason, step, severe=severe)
    if severe:
        return Health("diverged", reason, good, bad, True)
    jumped = turned and np.diff(losses[at:]).max() > losses[-1] - best  # and is on its way back
    if turned and not jumped and not per_batch and np.isnan(after):
        reason += ", so it is rising, but the log has no training loss to confirm overfitting"
        return Health("overfitting", reason, step)
    if turned and not jumped and _climbs(losses, at):
        return Health("degrading", reason, step, bad, True)
    if turned and not per_batch:
        return Health("spiked", reason, good if jumped else step, bad)

    # A sweep takes the last validation loss as the run's result, or the mean of the last training losses.
    last_loss = logged.values[logged.steps > steps[-2]].mean() if per_batch else logged.values[-1]
    usual, step = max(losses[-2], smooth[-2] if per_batch else 0), int(steps[-2])
    if last_loss - usual > max(_SPIKE * usual, 5 * noise) and not _rewarmed(curve, step):
        reason = f"its last loss is {loss_text(last_loss)}, after {loss_text(usual)} at step {step:,}"
        return Health("spiked", reason, min(good, step), bad)
    # A slow rise may have begun, so pruning must leave a way back to the lowest loss.
    return Health("healthy", step=int(steps[at]) if at < len(steps) - 1 else None)


def _onset(logged: Series, block: np.ndarray, best: float) -> tuple[int, int]:
    """The last step with a sound loss, which lies in `block`, and the first after it with a risen one."""
    later = logged.where(logged.steps >= block[0])
    noise = scatter(logged.values[logged.steps <= block[0]]) * is_training(logged.column)
    risen = later.steps[1:][later.values[1:] > best + max(_SPIKE * best, 5 * noise)]
    bad = int(risen[0] if risen.size else later.steps[-1])
    sound = later.steps[(later.steps < min(bad, block[-1])) & (later.values <= (1 + _SOUND) * best + noise)]
    return int(sound.max(initial=block[0])), bad


def _climbs(losses: np.ndarray, lowest: int) -> bool:
    """Whether each third of a long rise lies above the one before, beyond how far the loss wanders."""
    if len(losses) - lowest < max(9, len(losses) / 10):
        return False
    thirds = [np.median(part) for part in np.array_split(losses[lowest:], 3)]
    wander = max(scatter_at(losses, lag) for lag in (1, 3, 6))
    return bool(np.diff(thirds).min() > 0 and thirds[2] - thirds[0] > max(_TURN * thirds[0], 4 * wander))


def _rewarmed(curve: LossCurve, step: int) -> bool:
    """Whether the learning rate has gone up since `step`, which raises the loss of a healthy run too."""
    lrs = curve.lrs[max(step - 1, 0) : curve.steps[-1]]
    return bool((lrs - np.minimum.accumulate(lrs)).max(initial=0) > 0.05 * curve.peak_lr)


def _training_loss(curve: LossCurve, step: int) -> float:
    """The median of the training losses nearest to `step`. NaN if the log has none."""
    if curve.training is None or not len(curve.training.steps):
        return np.nan
    nearest = np.argsort(abs(curve.training.steps - step))[: len(curve.training.steps) // 20 + 1]
    return float(np.median(curve.training.values[nearest]))
