"""Fit the laws to a set of trials, and read a target's settings and loss off them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lrplan.analysis.sweeps.scale.coverage import at_origin, enclosed, reaches
from lrplan.analysis.sweeps.scale.loss_law import LossLaw, fit_each_count
from lrplan.analysis.sweeps.scale.trials import AXES, NARROW, SITE, Point, Trials
from lrplan.analysis.sweeps.scale.valley import Valley, fit_valley

MARGIN = math.log(2)  # the advice stays this far below a learning rate that diverged


class Prediction(NamedTuple):
    """All are logarithms."""

    run: dict[str, float]  # the size, the length, the settings that the trials state, and the loss if known
    errors: dict[str, float]  # the standard errors of what the trials determine
    edge: float  # the learning rate that would diverge, or infinity


@dataclass(frozen=True)
class Laws:
    trials: Trials
    valley: Valley
    loss_law: LossLaw
    seq_len: int  # a batch is a multiple of it

    @classmethod
    def fit(cls, trials: Trials, seq_len: int = 1) -> "Laws":
        law = min(fit_each_count(trials.best()), key=lambda law: law.misfit)
        return cls(trials, fit_valley(trials, law), law, seq_len)

    def predict(self, target: Point, shift: float = 0.0) -> Prediction:
        """`target` may fix the batch size. The settings are those of a model that is `shift` larger."""
        site = {name: target[name] for name in SITE}
        moved = {"parameters": target["parameters"] + shift}
        run, errors, edge = self._settings({**target, **moved})
        free = self._settings(site | moved).run if "batch_tokens" in target else run
        away = abs(run.get("batch_tokens", 0) - free.get("batch_tokens", 0))
        if away > MARGIN / 2 and "batch_tokens" not in self.valley.axes:
            errors = {}  # the runs show nothing of another batch size
        elif reaches(self.loss_law.runs.offsets(site)):
            cost = self.loss_law.slope(site) * (self.valley.waste(run) - self.valley.waste(free))
            loss = float(self.loss_law.loss(site) + cost)
            run["loss"] = math.log(loss)
            errors["loss"] = math.hypot(self.loss_law.error(site), cost / 3) / loss
        return Prediction(run | site, errors, edge)

    def _settings(self, target: Point) -> Prediction:
        """What the trials do not determine stays as in the best run that is most like the target."""
        best, run, errors, edge = self.loss_law.runs, dict(target), {}, math.inf
        offsets, nearest = best.offsets(target), best.nearest(target)
        for axis in (axis for axis in AXES if axis in best.logs and axis not in target):
            run[axis] = float(best.logs[axis][nearest])
            if axis in self.valley.axes and reaches(enclosed(self.trials, axis, target)):
                run[axis], errors[axis] = float(self.valley.best(axis, run)), self.valley.error(axis, run)
            elif axis not in self.valley.axes and np.ptp(best.logs[axis]) >= NARROW and reaches(offsets):
                # A ladder's own rule goes on, no faster than in proportion, and to no higher learning rate.
                limits = run[axis] + abs(offsets[nearest]).sum() * np.array([-1, axis != "lr"])
                run[axis] = float(np.clip(at_origin(offsets, best.logs[axis]), *limits))
            if axis == "batch_tokens" and run[axis] not in best.logs[axis]:
                run[axis] = math.log(sequences(math.exp(run[axis]), self.seq_len) * self.seq_len)
            if axis == "lr":
                edge = self._edge(run)
                run[axis] = min(run[axis], edge - MARGIN)
        return Prediction(run, errors, edge)

    def values(self, run: Point) -> dict[str, Any]:
        """Rounded as they are advised. None is what `run` lacks."""
        stated = {axis: self.trials.value(axis, run[axis]) for axis in self.trials.logs.keys() & AXES}
        loss = round(math.exp(run["loss"]), 4) if "loss" in run else None
        return dict.fromkeys(AXES) | stated | {"loss": loss}

    def _edge(self, run: Point) -> float:
        """The lowest learning rate that diverged among the runs most like `run`, moved to it.

        A run does not count if it had under half of the warmup of the nearest best run, which is advised.
        Nor does one below the best learning rate, or where two other recipes held with no more warmup.
        """
        logs, diverged, best = self.trials.logs, np.isinf(self.trials.losses), self.loss_law.runs
        warmups = np.array([trial.warmup for trial in self.trials.trials], dtype=float)
        counts = diverged & ~(warmups < (best.trials[best.nearest(run)].warmup or 0) / 2)
        for rows in self.trials.rows():
            for row in rows[counts[rows]]:
                twins = (logs["lr"][rows] == logs["lr"][row]) & (warmups[rows] <= warmups[row])
                recipes = {self.trials.trials[twin].recipe for twin in rows[twins & ~diverged[rows]]}
                counts[row] = logs["lr"][row] >= logs["lr"][rows[0]] and len(recipes) < 2
        if not counts.any():
            return math.inf
        size = run["parameters"] - logs["parameters"]
        batch = run["batch_tokens"] - logs["batch_tokens"] if "batch_tokens" in logs else 0 * size
        lrs = logs["lr"] + min(self.valley.values["lr", "parameters"], 0) * size
        lrs += np.minimum(batch, 0) / 2  # a smaller batch is noisier
        distance = abs(size) + np.maximum(abs(batch) - math.log(2), 0)
        nearest = distance[counts].min()
        # Runs that are more like the target, and were stable at that learning rate, count for more.
        stable = lrs[~diverged & (distance < nearest - NARROW)].max(initial=-math.inf)
        return float(max(lrs[counts & (distance <= nearest + NARROW)].min(), stable))


def sequences(batch_tokens: float, seq_len: int) -> int:
    """From 32 on it is a multiple of 8, so that a node's devices can share it."""
    count = batch_tokens / seq_len
    return 8 * round(count / 8) if count >= 32 else max(round(count), 1)
