"""A finished run as a few numbers, and a set of them as arrays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import LogError
from lrplan.scheduler.checks import Array

Indices = NDArray[np.intp]
Point = Mapping[str, float]  # the logarithms of some of a trial's numbers
Logs = Mapping[str, Array | float]  # or of many trials'

SITE = ("parameters", "tokens")
AXES = ("batch_tokens", "lr", "weight_decay")  # the best value of each depends on those before it
NAMES = {"lr": "learning rate", "batch_tokens": "batch size", "weight_decay": "weight decay", "loss": "loss"}
LABELS = NAMES | {"batch_tokens": "tokens per batch", "loss": "final loss"}  # in tables and on axes
SAME = 0.03  # sizes this close are one: steps are rounded, and so is 215M
NARROW = 0.1  # runs that differ by less than this in a logarithm show no trend along it
# A run has diverged if it ends this far above one with only a lower LR, or above any with a lower LR.
_ABOVE_ITS_ROW, _ABOVE_ANY = 1.15, 1.5


class Trial(NamedTuple):
    """One finished run. The loss of a run that diverged may be NaN, and None is what it does not state."""

    parameters: float
    tokens: float
    batch_tokens: float | None
    lr: float | None
    loss: float
    weight_decay: float | None = None
    folder: str | None = None  # of a run of lrplan
    where: str = ""  # of any other: its line or its log
    recipe: tuple[tuple[str, str], ...] = ()  # what else that states
    warmup: int | None = None  # steps
    flops: float | None = None
    embeddings: tuple[float, ...] = (0,)  # each count that `parameters` may have for the embedding

    @classmethod
    def of(cls, numbers: Mapping[str, Any]) -> "Trial":
        return cls(**{**dict.fromkeys(AXES), **numbers})

    def checked(self, where: str) -> "Trial":
        for name in (*SITE, "batch_tokens", "lr"):
            least, value = 0 if name == "lr" else 1, getattr(self, name)
            if value is not None and not (value and least <= value < 1e30):
                raise LogError(f"{where}: {name} is {value}. Give a finite number above {least}.")
        if self.loss <= 0:
            raise LogError(f"{where}: the loss is {self.loss:g}. Give the final loss, or NaN if it diverged.")
        if not 0 <= (self.weight_decay or 0) < math.inf:
            raise LogError(f"{where}: weight_decay is {self.weight_decay}. Give a finite number, 0 or more.")
        if self.tokens < (self.batch_tokens or 1000):
            raise LogError(
                f"{where}: {self.tokens:g} tokens are less than one batch. Give the tokens of the complete "
                "run, with their unit, as in 4B."
            )
        return self._replace(where=where)


@dataclass(frozen=True)
class Trials:
    trials: tuple[Trial, ...]
    logs: dict[str, Array]  # has a setting only if every trial states it
    losses: Array  # infinite where a run diverged

    @classmethod
    def as_given(cls, given: Sequence[Trial]) -> "Trials":
        """Only a loss that is not finite counts as diverged."""
        trials = sorted(given, key=lambda trial: [x if x and x < math.inf else 0 for x in trial[:6]])
        logs = {}
        for name in (*SITE, *AXES):
            values = np.array([getattr(trial, name) for trial in trials], dtype=float)
            if not np.isnan(values).any():  # no weight decay stands one wide step below the least tried
                logs[name] = _snapped(np.maximum(values, min(values[values > 0], default=0.1) / 4))
        losses = np.array([trial.loss if math.isfinite(trial.loss) else np.inf for trial in trials])
        return cls(tuple(trials), logs, losses)

    @classmethod
    def of(cls, given: Sequence[Trial]) -> "Trials":
        found = cls.as_given(given)
        losses, lrs = found.losses, found.logs.get("lr", found.losses)
        for groups, factor in ((found.rows(), _ABOVE_ITS_ROW), (found.groups(), _ABOVE_ANY)):
            for rows in groups:
                rows = rows[np.lexsort((-losses[rows], lrs[rows]))]
                losses[rows[losses[rows] > factor * np.minimum.accumulate(losses[rows])]] = np.inf
        if np.isinf(losses).all():
            raise LogError("Every run diverged. Add runs at lower learning rates.")
        return found

    @property
    def counting(self) -> str:
        """Which count of parameters the laws use."""
        is_known = any(trial.folder for trial in self.trials)
        return "without the embedding" if is_known else "as your runs count them"

    def where(self, keep: NDArray[np.bool_] | Indices) -> "Trials":
        trials = tuple(self.trials[row] for row in np.arange(len(self.trials))[keep])
        return Trials(trials, {name: values[keep] for name, values in self.logs.items()}, self.losses[keep])

    def groups(self, names: Sequence[str] = SITE) -> Iterator[Indices]:
        """The runs that agree in `names`, the best first. A group whose runs all diverged is left out."""
        table = np.column_stack([self.logs[name] for name in names])
        group = np.unique(table, axis=0, return_inverse=True)[1]
        order = np.lexsort((self.losses, group))
        parts = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        return (rows for rows in parts if np.isfinite(self.losses[rows[0]]))

    def rows(self) -> Iterator[Indices]:
        """The runs that differ only in their learning rate."""
        return self.groups([name for name in self.logs if name != "lr"])

    def best(self, names: Sequence[str] = SITE) -> "Trials":
        """The best run of each group. By default they are in the order of size, and then of length."""
        return self.where(np.array([rows[0] for rows in self.groups(names)]))

    def point(self, row: int) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self.logs.items()}

    def offsets(self, target: Point) -> Array:
        """A row for each run, with its size and its length over the target's."""
        return np.column_stack([self.logs[name] - target[name] for name in SITE])

    def nearest(self, target: Point) -> int:
        """The run of the nearest size that has the nearest length."""
        return int(np.lexsort(abs(self.offsets(target)).T[::-1])[0])

    def value(self, name: str, log: float) -> float:
        """As a run states it, where one has this logarithm. So a weight decay of 0 comes back as 0."""
        rows = np.flatnonzero(self.logs[name] == log)
        rounded = round(math.exp(log)) if name == "batch_tokens" else float(f"{math.exp(log):.3g}")
        return getattr(self.trials[rows[0]], name) if len(rows) else rounded


def _snapped(values: Array) -> Array:
    distinct, index = np.unique(np.log(values), return_inverse=True)
    for at in range(1, len(distinct)):
        if distinct[at] - distinct[at - 1] < SAME:
            distinct[at] = distinct[at - 1]
    return np.asarray(distinct[index])
