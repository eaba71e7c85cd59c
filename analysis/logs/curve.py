"""A loss curve together with the learning rate of every step that led to it."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.logs.schedule_fit.fit import ScheduleFit
from lrplan.analysis.notes import Note
from lrplan.records.metrics import MEAN_LOSS
from lrplan.scheduler import Schedule

FEWEST_LOSSES = 8  # after a change, for a forecast to rest on them alone
REPEAT = "repeat"  # the key of a `Change` at which the data began to repeat


class LogError(ValueError):
    """A log, or a curve made from one, cannot be used as it is."""


class Series(NamedTuple):
    """One column of a log, with one value for each step at which it was logged."""

    column: str
    step_column: str
    steps: NDArray[np.int64]  # strictly rising
    values: NDArray[np.float64]
    repeated: bool = False  # whether a restart wrote some steps again
    undone: int = 0  # rows past the end of the last restart

    def where(self, keep: NDArray[np.bool_]) -> "Series":
        return self._replace(steps=self.steps[keep], values=self.values[keep])


class Origin(NamedTuple):
    """The run from which a branch set out."""

    name: str  # of its curve; empty if it was not read together with the branch
    step: int
    method: str = ""  # by which one of our own runs went on from there
    rho: float | None = None


class Change(NamedTuple):
    """A change of recipe that the loss model has no term for."""

    step: int  # the last one before it
    text: str  # such as "batch size from 8 to 16"
    keys: tuple[str, ...]  # the settings, as `Stage` names them
    stated: bool = True  # False if it was found in the rows of the log

    def __str__(self) -> str:
        return f"after step {self.step:,} ({self.text})"


@dataclass(frozen=True, eq=False, kw_only=True)
class RunFacts:
    """What is known of a run besides its losses and learning rates. None means not known."""

    parameters: int | None = None  # of the model
    tokens_per_step: float | None = None  # at the last batch size
    seconds_per_step: float | None = None
    weight_decay: float | None = None  # AdamW's
    failed_at: int | None = None  # the update whose gradient was not finite, where training stopped
    # The model's shape, the optimizer, the data and the like. Losses compare only where these agree.
    setup: dict[str, str] = field(default_factory=dict)
    config: dict[str, object] = field(default_factory=dict)  # all that another trainer's log states


@dataclass(frozen=True, eq=False)
class LossCurve(RunFacts):
    """The losses of one run, its learning rate at every step, and its facts. Arrays are read-only copies.

    >>> curve = LossCurve(lrs=[1e-3] * 100, steps=[50, 100], losses=[4.0, 3.5])
    >>> len(curve.lrs), curve.peak_lr
    (100, 0.001)
    """

    lrs: NDArray[np.float64]  # the absolute learning rate of every 0-based step; may go on past the last loss
    steps: NDArray[np.int64]  # rising; losses[i] was measured after steps[i] updates
    losses: NDArray[np.float64]  # NaN or infinite where the run diverged
    _: KW_ONLY
    name: str = ""
    column: str = ""  # of the log, from which the losses were taken
    notes: tuple[Note, ...] = ()  # sentences for the user: which columns were taken, what was rebuilt
    final_loss: float | None = None  # on the full validation split, so not on the scale of `losses`
    schedule: Schedule | None = None  # where the log states it; then lrs = base_lr * schedule.factors()
    base_lr: float | None = None
    planned_steps: int | None = None  # where the log states its length but not its schedule
    planned_final: float | None = None  # the floor that it states, as a factor on the peak learning rate
    source: str = ""  # the run's folder or the log's file, as it was given; empty for a curve made by hand
    training: Series | None = None  # the training loss, where `losses` are validation losses
    grad_norms: Series | None = None
    parent: Origin | None = None
    lr_fit: ScheduleFit | None = None  # internal: the fit to the last logged LRs, and so how they go on
    unit: str = "nats"  # or "bits", "bits per byte" or "summed nats"
    changes: tuple[Change, ...] = ()  # in the order of their steps
    on_own_data: Series | None = None  # after a change of data, the validation loss on the new data

    def __post_init__(self) -> None:
        lrs, steps, losses = as_lrs(self.lrs), _vector("steps", self.steps), _vector("losses", self.losses)
        if len(steps) != len(losses):
            raise LogError(f"There are {len(steps)} steps but {len(losses)} losses. Give one step for each.")
        if len(bad := np.flatnonzero((steps != np.round(steps)) | (steps <= np.append(-1, steps[:-1])))):
            raise LogError(f"steps[{bad[0]}] is {steps[bad[0]]}. Give integers, 0 or more, in rising order.")
        if steps[-1] > len(lrs):
            raise LogError(
                f"The last loss is at step {steps[-1]:.0f}, but lrs has only {len(lrs)} learning rates. "
                "Give the learning rate of every step, not only of the logged ones."
            )
        for name, array in (("lrs", lrs), ("steps", steps.astype(np.int64)), ("losses", losses)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "notes", tuple(self.notes))

    @property
    def peak_lr(self) -> float:
        """The highest learning rate of any step."""
        return float(self.lrs.max())

    @property
    def peak_lr_so_far(self) -> float:
        """The highest learning rate before the last loss."""
        return float(self.lrs[: max(self.steps[-1], 1)].max())

    @property
    def updates(self) -> int:
        """How many the log shows to be finished. A trainer that counts from 0 has made one more."""
        training = self.steps if is_training(self.column) else self.training.steps if self.training else None
        if training is None or len(training) < 2 or training[0] > 0:
            return int(self.steps[-1])
        end, interval = len(self.lrs), min(training[-1] - training[-2], len(self.lrs) // 50)
        # Rows 0, 10, ..., 990 are all that such a trainer logs of 1,000 steps.
        return end if training[-1] + interval >= end else int(max(self.steps[-1], training[-1] + 1))

    @property
    def centres(self) -> NDArray[np.int64]:
        """The step that each loss stands for. A mean since the row before lags by half of that stretch."""
        return centres_of(self.steps) if self.column == MEAN_LOSS else self.steps

    @property
    def fit_after(self) -> int:
        """The step of the last change. One that was only seen in the rows counts if enough losses follow."""
        if not self.changes:
            return 0
        last = self.changes[-1]
        return last.step if last.stated or np.count_nonzero(self.steps > last.step) >= FEWEST_LOSSES else 0

    def has_changed(self, *keys: str) -> bool:
        return any(key in change.keys for change in self.changes for key in keys)

    @property
    def stated_changes(self) -> tuple[Change, ...]:
        return tuple(change for change in self.changes if change.stated)

    @property
    def changed_in_decay(self) -> bool:
        """Whether the last change came late and with a falling LR, so no log can tell their effects apart."""
        if not self.changes or (step := self.changes[-1].step) < self.steps[-1] / 2:
            return False
        lrs = self.lrs[step : self.steps[-1]]
        return bool(len(lrs) and lrs[len(lrs) // 3] < 0.9 * lrs[0])

    def last_stage(self, after: int = 0, own_data: bool = True) -> "LossCurve | None":
        """The losses that follow both the last change and step `after`. None if there are none.

        Where the data changed, `own_data` takes a loss on the new data in place of one on the old.
        """
        if not self.changes:
            return self
        losses = Series(self.column, "", self.steps, self.losses)
        if own_data and self.has_changed("mix"):
            losses = self.on_own_data or self.training or losses
        losses = losses.where(losses.steps > max(self.changes[-1].step, after))
        losses = losses.where(losses.steps <= len(self.lrs))
        if not len(losses.steps):
            return None
        training = self.training and self.training.where(self.training.steps > self.changes[-1].step)
        return replace(
            self,
            steps=losses.steps,
            losses=losses.values,
            column=losses.column,
            training=training,
            changes=(),
        )


def centres_of(steps: NDArray[np.int64], before: int | None = None) -> NDArray[np.int64]:
    """The middle of the updates that lead to each row. `before` is the step of the row before the first.

    >>> centres_of(np.array([10, 20, 21])).tolist()
    [5, 15, 21]
    """
    if before is None:
        before = max(steps[0] - np.diff(steps).max(initial=1), 0)
    return (np.append(before, steps[:-1]) + 1 + steps) // 2


def as_lrs(values: ArrayLike) -> NDArray[np.float64]:
    """A copy, as an array. Refuses learning rates that no optimizer can have used."""
    lrs = _vector("lrs", values)
    bad = np.flatnonzero(~np.isfinite(lrs) | (lrs < 0))
    if len(bad):
        raise LogError(f"lrs[{bad[0]}] is {lrs[bad[0]]}. A learning rate is a finite number, 0 or more.")
    if not lrs.any():
        raise LogError("Every learning rate in lrs is 0, so nothing was trained. Give those of the run.")
    return lrs


def _vector(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise LogError(f"{name} must be a list of numbers: {error}.") from None
    if array.ndim != 1 or not len(array):
        raise LogError(f"{name} has the shape {array.shape}. Give a flat list of at least one number.")
    return array
