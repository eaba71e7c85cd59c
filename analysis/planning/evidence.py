"""How much a run's noise weighs against its progress, which decides how its extensions differ."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.loss_model import Floats, Histories, Reference, Shape, progress_and_noise
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.scheduler import Schedule

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast

_USUAL_PRODUCT = 3.0  # lr × weight decay × steps where it is unknown: it gives a long cooldown near the peak
_MAX_PRODUCT, _DROPS = 10.0, (0.03, 0.3)  # the fitted laws are not extrapolated past these
_MAX_RAISE = 1.5
_STEEP = 0.4  # nats for each e-fold of progress: the median slope of the runs that the laws are fitted to
_NATS = {"nats": 1.0, "bits": math.log(2), "bits per byte": 3.0}  # a token is taken to hold 4.3 bytes


class Constants(NamedTuple):
    """Fitted by scripts/score_advice.py."""

    scale: float  # from the bound to percent of compute
    drop_intercept: float  # ln(noise weight) at a drop of 0.1 nats
    drop_exponent: float
    product_intercept: float  # ln(noise weight) without weight decay
    product_exponent: float

    def weight(self, drop: float, trust: float, product: float) -> float:
        """Of the noise: what the drop says as far as it is trusted, and else what the product says."""
        measured = self.drop_intercept + self.drop_exponent * math.log(np.clip(drop, *_DROPS) / 0.1)
        prior = self.product_intercept + self.product_exponent * math.log1p(min(product, _MAX_PRODUCT))
        return math.exp(prior + trust * (measured - prior))


FITTED = Constants(1.175, -0.641, 1.209, -0.829, 0.504)


class Drop(NamedTuple):
    """What the reference run's cooldown gains by removing noise, as measured in a log of any schedule."""

    nats: float = 0.0  # discounted where the loss falls steeply, but never inflated where it is flat
    trust: float = 0.0  # 0 where the log does not show it; about 0.8 for a complete wsd run, 0.2 for cosine


@dataclass(frozen=True)
class Evidence(Reference):
    """On a run, whose length and peak learning rate are those of the reference."""

    weight_decay: float
    base_lr: float  # a usual one where it is unknown
    max_multiplier: float
    drop: Drop
    noise_weight: float = 1.0  # 1 where the bound's own advice holds; lower favours a higher learning rate

    def terms(self, histories: Histories) -> tuple[Floats, Floats]:
        """The bound's progress and noise at the effective learning rate, as multiples of the reference's."""
        # Weights start at 0.02, and momentum triples their growth. The loss lags by a thousandth of the run.
        shape = Shape(0.5, 1, 1, 1, self.weight_decay, 0.02**2 / 3, 0.25, 0)
        shape = shape._replace(delay=progress_and_noise(shape, self.runs, self.lr)[0][1, 0] / 1000)
        progress, noise = progress_and_noise(shape, Histories.stack([self.runs, histories]), self.lr)
        return np.sqrt(progress[1] / progress[2:, 0]), noise[2:, 0] / noise[1]

    def costs(self, histories: Histories, weight: Floats | None = None) -> Floats:
        """Between runs of one length, a difference is about the percentage of compute that one wastes."""
        progress, noise = self.terms(histories)
        return 100 * FITTED.scale * (2 * progress + (self.noise_weight if weight is None else weight) * noise)

    def cost(self, schedule: Schedule) -> float:
        return float(self.costs(Histories.of_schedule(schedule, self.base_lr))[0])

    def regret(self, schedule: Schedule, advice: Schedule) -> float:
        """What lies outside the limits of the advice is not trusted to gain on it."""
        return max(self.cost(schedule) - self.cost(advice), 0.0)

    def slope(self, forecast: "Forecast") -> float:
        """The loss that an e-fold of compute buys, on the way to four times the length."""
        now, later = (forecast.fit.mean(Reference(self.lr, n * self.steps).runs)[1] for n in (1, 4))
        return float(max((now - later) / math.log(4), forecast.fit.unit / 20))


def gather_evidence(
    schedule: Schedule, base_lr: float | None, decay: float | None, logs: "Forecast | None", limit: float
) -> Evidence:
    """Only logs that the loss model describes are evidence. `limit` is the highest stable learning rate."""
    tuned, level = schedule.tuned, level_of(schedule)
    if base_lr is None:
        base_lr, decay = 0.2 / math.sqrt(tuned.steps) / level_of(tuned), None
    lr = base_lr * level_of(tuned)
    decay = _USUAL_PRODUCT / (lr * tuned.steps) if decay is None else decay
    found = Evidence(base_lr * level, schedule.steps, decay, base_lr, min(level, limit / base_lr), Drop())
    curves, product = logs.curves if logs else [], lr * decay * tuned.steps
    runs = [run for run in curves if health_of(run).kind == "healthy" and not run.changed_in_decay]
    drops = [measure_drop(run, found) for run in runs if abs(math.log(run.peak_lr / curves[0].peak_lr)) < 0.1]
    drop = max(drops, key=lambda each: each.trust, default=Drop())
    if logs and logs.fit.young > logs.fit.short and drop.trust <= 0.5:
        drop, product = Drop(), max(product, _USUAL_PRODUCT)  # a slow decay cannot be told from a burst's end
    # The product speaks of the tuned run. In an extension of it, the same noise weighs more.
    progress, noise = found.terms(Reference(lr, tuned.steps).runs)
    weight = FITTED.weight(drop.nats, drop.trust, product) * (progress[1] / noise[1]) ** (1 - drop.trust)
    found = replace(found, drop=drop, noise_weight=weight)
    if not (logs and drop.trust):
        return found
    # A learning rate is raised only as far as the log shows how the loss responds to it.
    logged = min(level, curves[0].peak_lr_so_far / base_lr)
    highest = min(max(level, logged * min(_MAX_RAISE, 1 + 3 * drop.trust)), limit / base_lr)
    weight = _weight_by_endings(found, logs, runs, tuned.steps)
    return replace(found, noise_weight=weight, max_multiplier=float(highest))


def measure_drop(curve: LossCurve, reference: Evidence) -> Drop:
    """Regress the last three quarters of the log on progress and noise."""
    try:
        points, nats = clean([curve]), _NATS[curve.unit]
    except (LogError, KeyError):  # a loss that is summed over tokens does not show the drop of one token
        return Drop()
    steps = points.histories.steps
    points = points.only(steps >= min(0.24 * steps[-1], steps[-5:][0]))
    progress, noise = reference.terms(points.histories)
    removed = reference.terms(Reference(reference.lr, max(reference.steps * 4 // 5, 1)).runs)[1][0] - 1
    bend = progress * np.log(progress)  # lets the exponent of progress differ from the bound's
    shares = np.sqrt(np.gradient(points.histories.steps) / np.ptp(points.histories.steps))
    columns = np.column_stack([noise / removed, progress, np.ones(len(noise)), bend]) * shares[:, None]
    (drop, *_), misfit = _regress(columns, points.losses * shares)
    slope = _regress(columns[:, :3], points.losses * shares)[0][1] / 2
    variance = misfit * np.sum(shares**4) * len(noise) / max(len(noise) - 4, 1)  # of the mean loss
    doubt = 0.01 + 400 * nats**2 * variance  # the model's own error, and the losses'
    distinct = _regress(columns[:, 1:], columns[:, 0])[1]  # the noise that progress cannot imitate
    if (trust := distinct / (distinct + doubt)) < 0.02 or slope <= 0:
        return Drop()
    return Drop(drop * nats / max(1, slope * nats / _STEEP), float(trust))


def _regress(columns: Floats, values: Floats) -> tuple[list[float], float]:
    """The coefficients, and the sum of the squared errors."""
    fit = np.linalg.lstsq(columns, values, rcond=None)[0]
    return fit.tolist(), float(np.sum((values - columns @ fit) ** 2))


def _weight_by_endings(evidence: Evidence, logs: "Forecast", curves: list[LossCurve], tuned: int) -> float:
    """Move the noise weight toward what explains the final losses of runs of equal length."""
    own, slope, scatter = logs.curves[0], evidence.slope(logs), logs.fit.points.scatter
    shifts = np.linspace(-1.5, 1.5, 61)
    weights = evidence.noise_weight * np.exp(shifts)
    misfit = (shifts / (0.5 - 0.3 * evidence.drop.trust)) ** 2
    near = [c for c in curves if abs(math.log(c.peak_lr / own.peak_lr)) < 0.75 and np.isfinite(c.losses[-1])]
    for end in {int(run.steps[-1]) for run in near}:
        runs = [run for run in near if run.steps[-1] == end]
        ends = Histories.stack([Histories.of(run.lrs, run.steps[-1:]) for run in runs])
        costs = evidence.costs(ends, weights[:, None])
        errors = np.array([run.losses[-1] for run in runs]) - costs * slope / 100  # (weights, runs)
        # Runs that differ early in training also differ in ways that the bound does not know.
        early = np.array([run.lrs[: own.steps[-1] // 4].max(initial=1e-3 * own.peak_lr) for run in runs])
        doubt = np.hypot(scatter, slope * (0.02 + 0.5 * np.abs(np.log(early / own.peak_lr))))
        errors -= np.average(errors, axis=1, weights=doubt**-2)[:, None]
        # A group's errors are shared. Runs of the tuned length say less of a longer one than extensions do.
        share = 1.0 if end > tuned else 0.25
        misfit += share * np.sum((errors / doubt) ** 2, axis=1) / max(len(runs) - 1, 1)
    return float(weights[misfit.argmin()])


def level_of(schedule: Schedule) -> float:
    """The peak factor; less for a schedule such as inv_sqrt, which spends its time far below its peak."""
    mean = float(Histories.of_schedule(schedule).mean_lr(1)[0])
    return min(schedule.peak, mean * (1 + 3 * mean / schedule.peak))  # the peak from a mean of 0.44 of it
