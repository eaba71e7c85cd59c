"""From raw curves to the few points that a forecast is fitted to, with a note on all that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.forecast.last_stage import of_one_recipe
from lrplan.analysis.forecast.loss_model import Floats, Histories
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.noise import scatter, scatter_at, spikes

MIN_LOSSES = 5
_BURN_IN = 0.03  # of a run; the fit discounts what follows for as long as the losses call for it
_POINTS_PER_RUN = 30
_POINTS_IN_ALL = 150


@dataclass(frozen=True)
class Points:
    """Means of neighbouring losses, from all runs."""

    histories: Histories
    losses: Floats
    variances: Floats  # of each mean, from the scatter of the losses in it
    runs: NDArray[np.int64]  # which run each is from
    scatter: float  # the standard deviation of one logged loss about its curve
    fall: float  # the logs' own scale: how far the loss falls while the steps grow e-fold, late in the runs
    first_step: int  # the earliest and the latest loss that went in
    last_step: int
    weight_decay: float | None  # where the logs state it
    notes: tuple[str, ...]

    def only(self, keep: NDArray[np.bool_]) -> "Points":
        histories = Histories(self.histories.widths[keep], self.histories.lrs[keep])
        kept = {name: getattr(self, name)[keep] for name in ("losses", "variances", "runs")}
        first = round(histories.steps.min())
        note = f"The losses before step {first:,} show a burst of learning, and are left out of the fit."
        return replace(self, histories=histories, first_step=first, notes=(*self.notes, note), **kept)


@dataclass(frozen=True)
class _Run:
    lrs: Floats
    steps: NDArray[np.int64]
    losses: Floats
    scatter: float

    def only(self, keep: NDArray[np.bool_]) -> "_Run":
        return replace(self, steps=self.steps[keep], losses=self.losses[keep])


def clean(curves: Sequence[LossCurve]) -> Points:
    """Set aside diverged runs, drop burn-in, spikes and repeats, and average what is left."""
    curves, notes = of_one_recipe(curves)
    runs, decays = [], []
    for number, curve in enumerate(curves, 1):
        name = curve.name or ("The run" if len(curves) == 1 else f"Run {number}")
        valid = np.isfinite(curve.losses) & (curve.losses > 0)
        whole = _Run(curve.lrs, curve.centres, curve.losses, scatter(curve.losses[valid])).only(valid)
        health = health_of(curve)
        if health.severe:
            notes.append(f"{name} {health.verb.removeprefix('has ')} and is set aside: {health.reason}.")
            continue
        run = whole.only(whole.steps >= _burn_in(curve))
        if not len(run.steps):
            notes.append(f"{name} has no loss after its warmup and is set aside.")
            continue
        spiked = spikes(run.losses, run.lrs[run.steps - 1], run.scatter)
        if bad := sorted([*run.steps[spiked], *curve.steps[~valid]]):
            where = f"step {bad[0]:,}" if len(bad) == 1 else f"{len(bad)} steps, {bad[0]:,} to {bad[-1]:,}"
            notes.append(f"{name} has a spike or no valid loss at {where}: left out of the fit.")
        if health.reason:
            notes.append(health.describe(name))
        runs.append(run.only(~spiked))
        if curve.weight_decay is not None:
            decays.append(curve.weight_decay)

    if not runs and all(health_of(curve).severe for curve in curves):
        raise LogError(f"{' '.join(notes)} Give a run that did not go wrong, or the log up to before it did.")
    runs = _without_repeats(runs)
    count = sum(len(run.steps) for run in runs)
    if count < MIN_LOSSES:
        raise LogError(
            f"A forecast needs at least {MIN_LOSSES} losses from after the warmup, and only {count} can be "
            f"used. {' '.join([*notes, 'Evaluate more often, train for longer, or add another log.'])}"
        )
    decay = float(np.median(decays)) if decays else None
    if len(set(decays)) > 1:
        notes.append(f"The logs state different weight decays. The forecast takes their median, {decay:g}.")
    bins = int(np.clip(_POINTS_IN_ALL // len(runs), 5, _POINTS_PER_RUN))
    steps, losses, variances = zip(*(_averaged(run, bins) for run in runs), strict=True)
    return Points(
        histories=Histories.stack([Histories.of(run.lrs, at) for run, at in zip(runs, steps, strict=True)]),
        losses=np.concatenate(losses),
        variances=np.concatenate(variances),
        runs=np.repeat(np.arange(len(runs)), [len(at) for at in steps]),
        scatter=float(np.median([run.scatter for run in runs])),
        fall=_fall_per_efold(np.concatenate(steps), np.concatenate(losses)),
        first_step=int(min(run.steps[0] for run in runs)),
        last_step=int(max(run.steps[-1] for run in runs)),
        weight_decay=decay,
        notes=tuple(notes),
    )


def _fall_per_efold(steps: NDArray[np.int64], losses: Floats) -> float:
    late = steps >= min(steps.max() / 10, np.sort(steps)[-5:][0])
    log_steps = np.log(steps[late]) - np.log(steps[late]).mean()
    fall = -(log_steps @ losses[late]) / max(log_steps @ log_steps, 1e-12)
    if fall <= 1e-9 * losses.min():
        raise LogError(
            f"The loss does not fall from step {steps[late].min():,} to step {steps.max():,}, so there is no "
            "trend to carry on. Check that the column is a loss, or give a longer log."
        )
    # A log that spans less than an e-fold may be all cooldown, whose pace does not last.
    return float(max(fall * min(1, np.ptp(log_steps)), 0.02 * losses.min()))


def _burn_in(curve: LossCurve) -> float:
    """The first step worth fitting: past the warmup, the very start of the run and a change of recipe."""
    lrs = curve.lrs
    stopped_rising = np.append(lrs[1:] <= lrs[:-1], True) & (lrs >= lrs.max() / 2)
    return max(float(stopped_rising.argmax()), _BURN_IN * curve.steps[-1], curve.fit_after + 1)


def _without_repeats(runs: list[_Run]) -> list[_Run]:
    """Count once the losses that branches share with their trunk, whatever the order of the runs."""
    seen = np.empty(0, dtype=np.complex128)
    kept = []
    for run in sorted(runs, key=lambda run: (-len(run.steps), run.losses.sum(), run.lrs.sum())):
        pairs = run.steps + 1j * run.losses
        new = ~np.isin(pairs, seen)
        seen = np.append(seen, pairs[new])
        if new.any():
            kept.append(run.only(new))
    return kept


def _averaged(run: _Run, bins: int) -> tuple[NDArray[np.int64], Floats, Floats]:
    """Steps, means and their variances, in bins that are narrow early on and where the LR changes."""
    steps = run.steps
    area = np.append(0, np.cumsum(run.lrs))
    window = np.minimum(steps, max(1, steps[-1] // 30))
    recent = (area[steps] - area[steps - window]) / window  # still moves while the loss follows a sudden drop
    turns = (np.abs(np.diff(run.lrs[steps - 1])) + np.abs(np.diff(recent))) / run.lrs.max()
    path = np.append(0, np.cumsum(np.diff(np.log(steps)) / 3 + np.diff(steps) / steps[-1] + 0.7 * turns))
    slots = (bins * path / max(path[-1], 1e-9)).astype(np.int64)
    _, member, counts = np.unique(slots, return_inverse=True, return_counts=True)
    centres = np.round(np.bincount(member, steps) / counts).astype(np.int64)
    # In a moving average, many neighbours hold the news of one loss.
    news = min(2 * scatter_at(run.losses, 1) / max(run.scatter, 1e-30), 1) ** 2
    return centres, np.bincount(member, run.losses) / counts, run.scatter**2 / np.maximum(news * counts, 1)
