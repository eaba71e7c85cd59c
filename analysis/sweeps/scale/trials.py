"""A finished run as six numbers, and a set of them as arrays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import LogError
from lrplan.scheduler.checks import Array

Indices = NDArray[np.intp]
Point = Mapping[str, float]  # the logarithms of some of a trial's numbers

SITE = ("parameters", "tokens")
NAMES = {"lr": "learning rate", "batch_tokens": "batch size", "weight_decay": "weight decay", "loss": "loss"}
LABELS = NAMES | {"batch_tokens": "tokens per batch", "loss": "final loss"}  # in tables and on axes
SAME = 0.03  # sizes this close are one: steps are rounded, and so is 215M
# A run has diverged if it ends this far above one with only a lower LR, or above any with a lower LR.
_ABOVE_ITS_ROW, _ABOVE_ANY = 1.15, 1.5


class Trial(NamedTuple):
    """One finished run. The loss of a run that diverged may be NaN."""

    parameters: float
    tokens: float
    batch_tokens: float
    lr: float
    loss: float
    weight_decay: float | None = None
    folder: str | None = None  # of a run of lrplan
    where: str = ""  # of any other: its line or its log
    recipe: tuple[tuple[str, str], ...] = ()  # what else that states

    def checked(self, where: str) -> "Trial":
        for name in (*SITE, "batch_tokens", "lr"):
            least = 0 if name == "lr" else 1
            if not (value := getattr(self, name)) or not least <= value < 1e30:
                raise LogError(f"{where}: {name} is {value}. Give a finite number above {least}.")
        if self.loss <= 0:
            raise LogError(f"{where}: the loss is {self.loss:g}. Give the final loss, or NaN if it diverged.")
        if not 0 <= (self.weight_decay or 0) < math.inf:
            raise LogError(f"{where}: weight_decay is {self.weight_decay}. Give a finite number, 0 or more.")
        if self.tokens < self.batch_tokens:
            raise LogError(
                f"{where}: {self.tokens:g} tokens are less than one batch of {self.batch_tokens:g}. Give the "
                "tokens of the complete run, with their unit, as in 4B."
            )
        return self._replace(where=where)


@dataclass(frozen=True)
class Trials:
    trials: tuple[Trial, ...]
    logs: dict[str, Array]  # has `weight_decay` only if every trial states it
    losses: Array  # infinite where a run diverged

    @classmethod
    def as_given(cls, given: Sequence[Trial]) -> "Trials":
        """Only a loss that is not finite counts as diverged."""
        trials = sorted(given, key=lambda t: (*t[:4], t.weight_decay or 0, np.nan_to_num(t.loss, nan=np.inf)))
        logs = {name: _snapped([getattr(t, name) for t in trials]) for name in (*SITE, "batch_tokens")}
        logs["lr"] = np.log([trial.lr for trial in trials])
        if all(trial.weight_decay is not None for trial in trials):
            decays = np.array([trial.weight_decay for trial in trials], dtype=float)
            # No decay stands one wide step below the least that was tried.
            logs["weight_decay"] = np.log(np.maximum(decays, min(decays[decays > 0], default=0.1) / 4))
        losses = np.array([trial.loss if math.isfinite(trial.loss) else np.inf for trial in trials])
        return cls(tuple(trials), logs, losses)

    @classmethod
    def of(cls, given: Sequence[Trial]) -> "Trials":
        found = cls.as_given(given)
        logs, losses = found.logs, found.losses
        for names, factor in (([name for name in logs if name != "lr"], _ABOVE_ITS_ROW), (SITE, _ABOVE_ANY)):
            for rows in found.groups(names):
                rows = rows[np.lexsort((-losses[rows], logs["lr"][rows]))]
                losses[rows[losses[rows] > factor * np.minimum.accumulate(losses[rows])]] = np.inf
        if np.isinf(losses).all():
            raise LogError("Every run diverged. Add runs at lower learning rates.")
        return found

    @property
    def counting(self) -> str:
        """Which count of parameters the laws use."""
        is_known = any(trial.folder for trial in self.trials)
        return "without the embedding" if is_known else "as your runs count them"

    def where(self, keep: NDArray[np.bool_]) -> "Trials":
        trials = tuple(trial for trial, kept in zip(self.trials, keep, strict=True) if kept)
        return Trials(trials, {name: values[keep] for name, values in self.logs.items()}, self.losses[keep])

    def groups(self, names: Sequence[str] = SITE) -> Iterator[Indices]:
        """The runs that agree in `names`, the best first. A group whose runs all diverged is left out."""
        _, group = np.unique(
            np.column_stack([self.logs[name] for name in names]), axis=0, return_inverse=True
        )
        order = np.lexsort((self.losses, group))
        parts = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        return (rows for rows in parts if np.isfinite(self.losses[rows[0]]))

    def point(self, row: int) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self.logs.items()}

    def value(self, name: str, log: float) -> float:
        """As a run states it, where one has this logarithm. So a weight decay of 0 comes back as 0."""
        rows = np.flatnonzero(self.logs[name] == log)
        return float(getattr(self.trials[rows[0]], name) if len(rows) else f"{math.exp(log):.3g}")

    def distances(self, target: Point) -> Array:
        """Of each run's size and length from the target's."""
        return np.asarray(sum(abs(self.logs[name] - target[name]) for name in SITE))

    def nearest(self, target: Point) -> int:
        """The best run of the size and length that are nearest to the target."""
        return int(np.lexsort((self.losses, self.distances(target), np.isinf(self.losses)))[0])


def _snapped(values: Sequence[float]) -> Array:
    distinct, index = np.unique(np.log(values), return_inverse=True)
    for at in range(1, len(distinct)):
        if distinct[at] - distinct[at - 1] < SAME:
            distinct[at] = distinct[at - 1]
    return np.asarray(distinct[index])
