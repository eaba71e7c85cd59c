"""The most probable loss model for some points, checked against them, and what it leaves uncertain."""

from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist

from lrplan.analysis.forecast.clean import MIN_LOSSES, Points
from lrplan.analysis.forecast.loss_model import Floats, Histories, Reference, Shape
from lrplan.analysis.forecast.prior import Prior
from lrplan.analysis.logs.curve import LogError

# Standard deviations about the prior: of the logarithms of the slope, the drop and the shape, and of `extra`.
_SPREADS = np.array([0.4, 0.5, *Shape(0.05, 0.15, 0.1, 0.7, 0.35, 0.25, 0.15, 0.15)])
_USUAL_LRS = (5e-5, 1e-2)  # outside these, absolute values follow the peak learning rate
_SHORT_STEPS = (1500, 3000)  # the treatment of short runs fades out between these
# Further errors, in falls: between points, between runs, and for another learning rate or schedule.
_ROUGH, _RUN, _OTHER = 0.0055, 0.003, 0.042
_LATE, _HELD_BACK = 0.6, 0.7  # as fractions of the longest log: where its late part and its end begin
_MISLEADS = 1.0  # the logarithm of how much less likely the early part may make that end


class Posterior:
    """A Gaussian approximation of the posterior, over the loss model's parameters and its errors together.

    The parameters are scores: distances from the prior in its standard deviations. The errors are a Gaussian
    process. `unit` is the fall that both are measured in. `short` and `young` are from 0 to 1.
    """

    def __init__(self, points: Points, prior: Prior, unit: float, short: float = 0, young: float = 0) -> None:
        self.points, self.prior, self.unit, self.short, self.young = points, prior, unit, short, young
        self.places, self._scores = locate(points.histories), np.zeros(1 + len(_SPREADS))
        self._reference = Reference(float(points.histories.lrs.max()), points.last_step)
        # Below 1 where the logs span less than an e-fold. Their fall is then rough, and errs on the low side.
        self._span = span = np.clip(np.log(points.last_step / points.first_step), 0.25, 1) ** (1 - young)
        self._centres, self._spreads = self._expected(), _SPREADS / [span, *np.ones(len(_SPREADS) - 1)]
        usual = np.array([prior.smooth, prior.early * prior.young_early**young, _ROUGH])
        self._errors = usual = usual * unit * prior.young_errors**young

        # The first search tells how far these logs stray from the loss model; the second weighs them by that.
        self._search()
        self.misfit = np.sqrt(self._offsets @ self._pull / len(points.runs))  # in standard deviations
        found = minimize(
            lambda logs: self._surprise(usual * np.exp(logs)) + (logs / 0.3) @ (logs / 0.3) / 2,
            np.zeros(3),
            bounds=[(-1.5, 6)] * 3,
            options={"ftol": 1e-6, "eps": 1e-4},
        )
        self._errors = usual * np.exp(found.x)
        self._search()
        # The end of the longest log is held back, and predicted from all before it and from the late part.
        passed = np.where(points.runs == 0, points.histories.steps / points.last_step, -1)
        whole, late = (
            self._surprise(usual, passed >= first)
            - self._surprise(usual, (passed >= first) & (passed < _HELD_BACK))
            for first in (0, _LATE)
        )
        self.misled = whole - late > _MISLEADS and np.sum(passed >= _LATE) >= MIN_LOSSES

    def mean(self, histories: Histories) -> Floats:
        """The loss model, corrected by its errors at the points nearby."""
        nearby = self._shared(self._errors, locate(histories)) @ self._pull
        return self._loss(self._scores, histories) + nearby

    def distances(self, histories: Histories) -> tuple[Floats, Floats]:
        """In e-folds: of each history past the longest log, and from the nearest peak learning rate."""
        steps, peaks, _ = locate(histories).T
        nearest = np.abs(peaks[:, None] - self.places[:, 1]).min(axis=1)
        return np.maximum(steps - np.log(self.points.last_step), 0), nearest

    def variances(self, histories: Histories) -> Floats:
        """Two rows: of a new run's loss below `mean`, and above. The end of a plateau lowers the loss."""
        prior, places, slopes = self.prior, locate(histories), self._linearise(self._scores, histories)[1]
        shared = self._shared(self._errors, places) + slopes @ self._slopes.T
        total = self._covariance(self._errors) + self._slopes @ self._slopes.T
        explained = (shared * np.linalg.solve(total, shared.T).T).sum(axis=1)
        (smooth, early, rough), (horizon, other_lr) = self._errors, self.distances(histories)
        own = smooth**2 + (early * self._fading(places)) ** 2 + rough**2 + (slopes**2).sum(axis=1)
        width = prior.width**self._span * prior.young_width**self.young * np.exp(prior.reach * horizon)
        new, seen = (each.mean_lr(0.6) / each.lrs.max(axis=1) for each in (histories, self.points.histories))
        apart = self.unit * np.hypot(3 * _RUN, _OTHER * (other_lr + abs(new[:, None] - seen).min(axis=1) / 2))
        either = width**2 * np.maximum(own - explained, 0) + apart**2
        # Until a young run has cooled down, its log shows neither its drop nor a burst that is still to come.
        unseen = (self.young * self._centres[1] * (1 - self.points.histories.cooled.max())) ** 2 * horizon
        below = prior.unseen_below**2 * unseen + (max(self.unit - self.points.fall, 0) * horizon) ** 2
        return either + np.array([below, prior.unseen_above**2 * unseen])

    def _expected(self) -> Floats:
        """The slope, the drop and the shape that the prior expects of these logs."""
        prior, points, lr, loss = self.prior, self.points, self._reference.lr, self.points.losses.min()
        unusual = lr / np.clip(lr, *_USUAL_LRS)
        decay = prior.shape.decay / unusual if points.weight_decay is None else points.weight_decay
        lr_sum = (points.histories.mean_lr(1) * points.histories.steps).max() / unusual
        short = prior.short_slope * np.clip(lr_sum / 2, 0.15, 5) ** -prior.short_power
        short *= min(1 + decay * unusual * lr_sum, 20) ** -prior.short_product
        drop = prior.drop * prior.young_drop**self.young * (lr_sum / 5) ** prior.drop_power
        shape = prior.shape._replace(decay=decay, initial=prior.shape.initial * unusual**2)
        return np.array([prior.slope * short**self.short * self.unit / self._span, drop * loss, *shape])

    def _loss(self, scores: Floats, histories: Histories) -> Floats:
        """A row for each row of `scores`, if there are several."""
        moves = self._spreads * np.clip(scores[..., 1:], -12, 12)  # a search's trial steps must not overflow
        values: Any = self._centres * np.exp(moves)
        values[..., -1] = self._centres[-1] + moves[..., -1]
        slope, drop, *shape = values.T[..., None, None]
        level = self.points.losses.min() + 5 * self.unit * scores[..., :1]
        return level + self._reference.loss(slope, drop, Shape(*shape), histories)

    def _linearise(self, scores: Floats, histories: Histories) -> tuple[Floats, Floats]:
        """The loss model's losses, and their derivatives by each score."""
        losses = self._loss(scores + 1e-5 * np.eye(len(scores) + 1, len(scores), -1), histories)
        return losses[0], (losses[1:] - losses[0]).T / 1e-5

    def _fading(self, places: Floats) -> Floats:
        return (self.points.last_step / np.exp(places[:, 0])) ** 1.5

    def _shared(self, errors: Floats, places: Floats) -> Floats:
        """The covariance of the smooth and early errors at `places` with those at the points."""
        # Both are Matérn 3/2. The early error reaches far, since it keeps its sign while it fades.
        apart = np.sqrt(3) * np.array([cdist(places / r, self.places / r) for r in (np.array([1, 1, 3]), 4)])
        smooth, early = (1 + apart) * np.exp(-apart)
        fading = np.outer(self._fading(places), self._fading(self.places))
        return errors[0] ** 2 * smooth + errors[1] ** 2 * fading * early

    def _covariance(self, errors: Floats) -> Floats:
        """Of all that separates the points from the loss model."""
        own = self.points.variances + errors[2] ** 2 + (0.1 * errors[1] * self._fading(self.places)) ** 2
        same_run = self.points.runs[:, None] == self.points.runs
        return self._shared(errors, self.places) + (_RUN * self.unit) ** 2 * same_run + np.diag(own)

    def _surprise(self, errors: Floats, some: Any = slice(None)) -> float:
        """Minus the log-likelihood of some points, with the loss model linearised where the search ended."""
        root = cholesky((self._covariance(errors) + self._slopes @ self._slopes.T)[some][:, some], lower=True)
        misses = solve_triangular(root, self._offsets[some], lower=True)
        return float(misses @ misses / 2 + np.log(root.diagonal()).sum())

    def _search(self) -> None:
        histories, losses = self.points.histories, self.points.losses
        whiten = np.linalg.inv(cholesky(self._covariance(self._errors), lower=True))
        self._scores = least_squares(
            lambda scores: np.append(whiten @ (self._loss(scores, histories) - losses), scores),
            self._scores,
            lambda scores: np.vstack([whiten @ self._linearise(scores, histories)[1], np.eye(len(scores))]),
            ftol=1e-6,
            max_nfev=40,
        ).x
        found, self._slopes = self._linearise(self._scores, histories)
        self._offsets = losses - found + self._slopes @ self._scores
        self._pull = whiten.T @ whiten @ (losses - found)


def best_fit(points: Points, prior: Prior) -> Posterior:
    """Fit a short or steep log as a young run, unless it keeps closely to the loss model, as in fine-tuning.

    Where a burst of learning misleads the forecast of the log's own end, only its late part is fitted.
    """
    fall, loss = points.fall, float(points.losses.min())
    usual = 0.15 * loss * float(np.clip(points.last_step / 800, 1, 100)) ** -0.2  # as in most logs
    short = float(np.interp(points.last_step, _SHORT_STEPS, (1, 0)))
    young = max(short, float(np.interp(fall / usual / prior.steepest, (1, 1.2), (0, 1))))
    # The fall of a short log is mostly that of its burst, and says nothing of the pace to come.
    unit = float(np.clip(fall, short * usual, prior.steepest ** (1 - short) * usual))
    fit = Posterior(points, prior, fall)
    if fit.misled and short < 1:  # the early part of a short log counts for little in any case
        late = points.only(points.histories.steps >= _LATE * points.last_step)
        fit = Posterior(late, prior, unit, short, young=1)
    elif young and (len(points.runs) < 10 or fit.misfit > (1 if unit > 1.5 * fall else 0.4)):
        fit = Posterior(points, prior, unit, short, young)
    miss = np.abs(fit.mean(fit.points.histories) - fit.points.losses).mean()
    if miss > 0.1 * fit.unit + points.scatter or fall > loss / 2:  # at that pace the loss would reach 0
        raise LogError(
            "The loss model does not describe these losses. Check their learning rates, and that they share "
            "one model, data set, batch size and kind of loss."
        )
    return fit


def locate(histories: Histories) -> Floats:
    """A row for each history: log steps, log peak LR, and its recent LR as a fraction of the peak."""
    peak = histories.lrs.max(axis=1)
    return np.column_stack([np.log(histories.steps), np.log(peak), histories.mean_lr(0.1) / peak])
