"""What a run's log, its weight decay and other runs say of how much its noise weighs against its progress."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.planning.effective_bound import EDGES, Floats, Reference, block_steps, sample
from lrplan.scheduler import Schedule

USUAL_PRODUCT = 3.0  # lr × weight decay × steps where it is unknown: it gives a long cooldown near the peak
MAX_PRODUCT, DROPS = 10.0, (0.03, 0.3)  # the fitted laws are not extrapolated past these
MAX_RAISE = 1.5
STEEP = 0.4  # nats for each e-fold of progress: the median slope of the runs that the laws are fitted to


class Constants(NamedTuple):
    """Fitted by scripts/score_advice.py."""

    scale: float  # from the bound to percent of compute
    drop_intercept: float  # ln(noise weight) at a drop of 0.1 nats
    drop_exponent: float
    product_intercept: float  # ln(noise weight) without weight decay
    product_exponent: float

    def log_weight(self, drop: ArrayLike, trust: ArrayLike, product: ArrayLike) -> Floats:
        """ln(noise weight): what the drop says as far as it is trusted, and else what the product says."""
        measured = self.drop_intercept + self.drop_exponent * np.log(np.clip(drop, *DROPS) / 0.1)
        prior = self.product_intercept + self.product_exponent * np.log1p(np.minimum(product, MAX_PRODUCT))
        return prior + np.asarray(trust) * (measured - prior)

    def score(self, progress: Floats, noise: Floats, weight: ArrayLike) -> Floats:
        return 100 * self.scale * (2 * progress + np.asarray(weight) * noise)


FITTED = Constants(1.173, -0.624, 1.168, -0.864, 0.523)


class Drop(NamedTuple):
    """What the reference run's cooldown gains by removing noise, as measured in a log of any schedule."""

    nats: float = 0.0
    trust: float = 0.0  # 0 where the log does not show it; about 0.8 for a complete wsd run, 0.2 for cosine
    slope: float = 0.0  # nats gained for each e-fold of progress
    scatter: float = 0.0  # of one loss, in nats

    @property
    def discounted(self) -> float:
        """The drop counts for less where the loss falls steeply, but never for more where it is flat.

        Large models have flat curves, and would be told to lower a learning rate that is already too low.
        """
        return self.nats / max(1.0, self.slope / STEEP)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that `auto` knows of a run."""

    schedule: Schedule
    base_lr: float  # a usual one where it is unknown
    reference: Reference
    product: float | None  # lr × weight decay × steps of the tuned schedule
    drop: Drop
    compared_runs: int  # other runs whose final losses had a say
    noise_weight: float  # near 1 where the bound's own advice holds; lower favours a higher learning rate
    max_multiplier: float
    constants: Constants


def gather_evidence(
    schedule: Schedule,
    base_lr: float | None,
    curve: LossCurve | None,
    weight_decay: float | None,
    others: Sequence[LossCurve] = (),
    *,
    constants: Constants = FITTED,
) -> Evidence:
    """The evidence on a run planned as `schedule`. `others` are healthy runs of the same model and data."""
    tuned, level = schedule.tuned, _level(schedule)
    if base_lr is None and curve is not None:
        steps = np.unique(block_steps(min(len(curve.lrs), schedule.steps)))
        base_lr = float(curve.lrs[steps].sum() / (sum(map(schedule, steps.tolist())) or math.inf)) or None
    if base_lr is None:
        base_lr, weight_decay, others = 0.2 / math.sqrt(tuned.steps) / _level(tuned), None, ()
    tuned_lr = base_lr * _level(tuned)
    decay = USUAL_PRODUCT / (tuned_lr * tuned.steps) if weight_decay is None else weight_decay
    product, reference = tuned_lr * decay * tuned.steps, Reference(base_lr * level, schedule.steps, decay)

    own = Drop() if curve is None else measure_drop(curve, reference)
    alike = [run for run in others if curve is not None and abs(math.log(run.peak_lr / curve.peak_lr)) < 0.1]
    drop = max([own, *(measure_drop(run, reference) for run in alike)], key=lambda found: found.trust)
    # The product speaks of the tuned run. In an extension of it, the same noise weighs more.
    progress, noise = reference.terms(Reference(tuned_lr, tuned.steps, decay).lrs, tuned.steps)
    log_weight = float(constants.log_weight(drop.discounted, drop.trust, product))
    log_weight += (1 - drop.trust) * math.log(progress / noise)

    highest = level
    if curve is not None:  # a learning rate is raised only as far as the log shows how the loss responds
        logged = float(curve.lrs[: max(curve.steps[-1], 1)].max()) / base_lr
        highest = max(level, min(level, logged) * min(MAX_RAISE, 1 + 3 * drop.trust))
    evidence = Evidence(
        schedule=schedule,
        base_lr=base_lr,
        reference=reference,
        product=None if weight_decay is None else product,
        drop=drop,
        compared_runs=0,
        noise_weight=math.exp(log_weight),
        max_multiplier=highest,
        constants=constants,
    )
    return _compare_endings(evidence, curve, others) if curve is not None and drop.trust else evidence


def measure_drop(curve: LossCurve, reference: Reference) -> Drop:
    """Regress the last three quarters of the log on progress and noise, leaving out spikes."""
    usable = np.flatnonzero((curve.steps > 0) & np.isfinite(curve.losses))
    if len(usable) < 5 or health_of(curve).kind != "healthy":
        return Drop()
    late = usable[curve.steps[usable] >= min(0.24 * curve.steps[-1], curve.steps[usable[-5]])]
    bins = np.array_split(late, min(len(late), 60))
    steps, losses = (np.array([np.median(values[b]) for b in bins]) for values in (curve.steps, curve.losses))
    progress, noise = reference.terms(curve.lrs[block_steps(steps)], steps)
    bend = progress * np.log(progress)  # lets the exponent of progress differ from the bound's
    columns = np.column_stack([noise / reference.cooldown_noise(), progress, np.ones(len(steps)), bend])
    while True:
        fit, errors = _regress(columns, losses)
        spike = max(6 * np.median(np.abs(errors - np.median(errors))), 0.03)
        if len(losses) <= 7 or errors.max() <= spike:
            break
        columns, losses = np.delete(columns, errors.argmax(), 0), np.delete(losses, errors.argmax())
    # Only the part of the noise that progress cannot imitate shows the drop.
    distinct, variance = (
        np.var(_regress(columns[:, 1:], columns[:, 0])[1]),
        errors @ errors / (len(losses) - 4),
    )
    doubt = 0.01 + 400 * variance / len(losses)  # the model's own error, then that of the losses
    trust, slope = float(distinct / (distinct + doubt)), float(_regress(columns[:, :3], losses)[0][1]) / 2
    if trust < 0.02 or slope <= 0:
        return Drop()
    return Drop(float(fit[0]), trust, slope, math.sqrt(variance * len(bins[0])))


def _regress(columns: Floats, values: Floats) -> tuple[Floats, Floats]:
    fit = np.asarray(np.linalg.lstsq(columns, values, rcond=None)[0], dtype=np.float64)
    return fit, values - columns @ fit


def _compare_endings(evidence: Evidence, curve: LossCurve, others: Sequence[LossCurve]) -> Evidence:
    """Move the noise weight toward what explains the final losses of runs of equal length."""
    drop, reference = evidence.drop, evidence.reference
    log_weights = math.log(evidence.noise_weight) + np.linspace(-1.5, 1.5, 61)
    misfit = ((log_weights - log_weights.mean()) / (0.5 - 0.3 * drop.trust)) ** 2
    lengths: dict[int, list[LossCurve]] = {}
    for run in [curve, *(run for run in others if run is not curve)]:
        near = abs(math.log(run.peak_lr / curve.peak_lr)) < 0.75
        if near and run.steps[-1] > 0 and np.isfinite(run.losses[-1]):
            lengths.setdefault(int(run.steps[-1]), []).append(run)
    groups = {end: runs for end, runs in lengths.items() if len(runs) > 1}
    for end, runs in groups.items():
        lrs = np.array([run.lrs[block_steps(end)] for run in runs])
        scores = evidence.constants.score(*reference.terms(lrs, end), np.exp(log_weights)[:, None])
        errors = np.array([run.losses[-1] for run in runs]) - scores * drop.slope / 100  # (weights, runs)
        # Runs that differ early in training also differ in ways that the bound does not know.
        early = lrs[:, EDGES[1:] * end < curve.steps[-1] / 4].max(axis=1, initial=1e-3 * curve.peak_lr)
        doubt = np.hypot(drop.scatter, drop.slope * (0.02 + 0.5 * np.abs(np.log(early / curve.peak_lr))))
        errors -= np.average(errors, axis=1, weights=doubt**-2)[:, None]
        # A group's errors are shared. Runs of the tuned length say less of a longer one than extensions do.
        share = 1.0 if end > evidence.schedule.tuned.steps else 0.25
        misfit += share * np.sum((errors / doubt) ** 2, axis=1) / (len(runs) - 1)
    compared = sum(run is not curve for runs in groups.values() for run in runs)
    return replace(evidence, noise_weight=math.exp(log_weights[misfit.argmin()]), compared_runs=compared)


def _level(schedule: Schedule) -> float:
    """The peak factor; less for a schedule such as inv_sqrt, which spends its time far below its peak."""
    factors = sample(schedule)
    if not factors.any():  # every step that moves lies between the samples
        factors = np.full_like(factors, schedule.factors().max())
    peak = max(float(factors.max()), schedule(schedule.warmup))
    mean = float(factors @ np.diff(EDGES))
    return min(peak, mean * (1 + 3 * mean / peak))  # the peak wherever the mean is 0.44 of it or more
