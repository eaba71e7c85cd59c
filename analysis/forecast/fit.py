"""The most probable loss model for some points, and what it leaves uncertain."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import least_squares, minimize

from lrplan.analysis.forecast.clean import Points
from lrplan.analysis.forecast.loss_model import Floats, Histories, LossModel, Shape
from lrplan.analysis.forecast.prior import Prior
from lrplan.analysis.forecast.residuals import ResidualKernel, locate
from lrplan.analysis.logs.curve import LogError

_PARAMETERS = 11
_FARTHEST = 12.0  # prior standard deviations; keeps a search's trial steps from overflowing
_OUTLIER = 3.0  # standard deviations
_SLOW = 1.5  # a short log is slow if the usual fall is this many times its own
_POOR_FIT = 0.1  # the mean miss of the fitted points beyond their noise, as a fraction of the fall
_TOO_STEEP = 0.5  # a fall for each e-fold of steps, as a fraction of the loss
_TELLING = 10  # fewer points do not show how closely a log keeps to the loss model


class Posterior:
    """A Gaussian approximation of the posterior, over the loss model's parameters and its error together.

    The parameters are held as scores: distances from the prior's centre, in its standard deviations.
    `shortness`, from 0 to 1, is how far the prior's treatment of short runs applies.
    """

    def __init__(self, points: Points, prior: Prior, shortness: float) -> None:
        self.points, self.prior, self.shortness = points, prior, shortness
        self.places = locate(points.histories)
        self.fall = _fall_per_efold(points)
        self.unit = max(self.fall, self.shortness * prior.short_unit * float(points.losses.min()))
        # Below 1 where the logs span less than an e-fold. The unit is then rough, and errs on the low side.
        self.span = float(np.clip(np.log(points.last_step / points.first_step), 0.25, 1))
        self.model = LossModel(float(points.histories.lrs.max()), points.last_step)
        self._centres, self._spreads = self._prior_for_logs()
        self.factors = np.ones(3)  # on the prior's smooth, early and rough errors
        self.scores = np.zeros(_PARAMETERS)

        # The first search tells how far these logs stray from the loss model; the second weighs them by that.
        self._search()
        self._discount_outliers()
        self._scale_errors()
        self._search()

        self._slopes = self._linearise(points.histories)[1]
        self._total = cho_factor(self._covariance(self.factors) + self._slopes @ self._slopes.T)
        residuals = points.losses - self._loss(self.scores, points.histories)
        self._pull = np.linalg.solve(self._covariance(self.factors), residuals)

    def mean(self, histories: Histories) -> Floats:
        """The loss model, corrected by its errors at the points nearby."""
        near = self._error(self.factors).between(locate(histories), self.places)
        return self._loss(self.scores, histories) + near @ self._pull

    def variance(self, histories: Histories) -> Floats:
        """Of a new run's loss about `mean`."""
        error, places = self._error(self.factors), locate(histories)
        slopes = self._linearise(histories)[1]
        shared = error.between(places, self.places) + slopes @ self._slopes.T
        explained = (shared * cho_solve(self._total, shared.T).T).sum(axis=1)
        return np.maximum(error.variance(places) + (slopes**2).sum(axis=1) - explained, 0)

    def _prior_for_logs(self) -> tuple[Floats, Floats]:
        """The centres and spreads of the positive parameters, in absolute terms."""
        prior, points = self.prior, self.points
        unusual = self.model.peak_lr / np.clip(self.model.peak_lr, *prior.usual_lrs)
        lr_sum = (points.histories.widths * points.histories.lrs).sum(axis=1).max() / unusual
        drop = prior.drop[0] * points.losses.min() * (lr_sum / prior.usual_sum) ** prior.drop_power
        decay = prior.decay[0] / unusual if points.weight_decay is None else points.weight_decay
        centres, spreads = np.transpose(
            [
                (prior.slope[0] * self.unit / self.span, prior.slope[1] / self.span),
                (drop, prior.drop[1]),
                *(prior.alpha, prior.p_minus_1, prior.q, prior.delay),
                (decay, prior.decay[1]),
                (prior.initial[0] * unusual**2, prior.initial[1]),
                prior.gamma,
            ]
        )
        return centres, spreads

    def _loss(self, scores: Floats, histories: Histories) -> Floats:
        level, *positive, extra = np.clip(scores, -_FARTHEST, _FARTHEST)
        slope, drop, alpha, p_minus_1, q, delay, decay, initial, gamma = self._centres * np.exp(
            self._spreads * positive
        )
        extra = self.prior.extra[0] + self.prior.extra[1] * extra
        shape = Shape(alpha, 1 + p_minus_1, q, delay, decay, initial, gamma, extra)
        level = self.points.losses.min() + 5 * self.unit * level
        return self.model.loss(level, slope, drop, shape, histories)

    def _linearise(self, histories: Histories) -> tuple[Floats, Floats]:
        """The loss model's losses, and their derivatives by each score."""
        losses, step = self._loss(self.scores, histories), 1e-5
        moved = [self._loss(self.scores + nudge, histories) for nudge in step * np.eye(_PARAMETERS)]
        return losses, (np.column_stack(moved) - losses[:, None]) / step

    def _error(self, factors: Floats) -> ResidualKernel:
        factors = factors * self.prior.short_errors**self.shortness
        return ResidualKernel.of(self.prior, self.unit, self.points.last_step, factors)

    def _covariance(self, factors: Floats) -> Floats:
        return self._error(factors).among(self.points, self.places)

    def _search(self) -> None:
        root = cholesky(self._covariance(self.factors), lower=True)

        def misfit(scores: Floats) -> Floats:
            residuals = self._loss(scores, self.points.histories) - self.points.losses
            return np.append(solve_triangular(root, residuals, lower=True), scores)

        self.scores = least_squares(misfit, self.scores, ftol=1e-6, max_nfev=40).x

    def _about_prior(self) -> tuple[Floats, Floats]:
        """The points' offsets from the prior, and the covariance that the linearised model adds."""
        losses, slopes = self._linearise(self.points.histories)
        return self.points.losses - losses + slopes @ self.scores, slopes @ slopes.T

    def _discount_outliers(self) -> None:
        """Take the weight off points that the others predict badly, worst first: spikes not yet caught."""
        offsets, from_model = self._about_prior()
        precision = np.linalg.inv(self._covariance(self.factors) + from_model)
        variances = self.points.variances.copy()
        for _ in range(len(offsets) // 8):
            misses = precision @ offsets / precision.diagonal()
            surprise = np.abs(misses) * np.sqrt(precision.diagonal())
            worst = surprise.argmax()
            if surprise[worst] < _OUTLIER * max(1, 1.4826 * np.median(surprise)):
                break
            added, row = (2 * misses[worst]) ** 2, precision[worst]
            variances[worst] += added
            precision = precision - np.outer(row, row) / (1 / added + row[worst])  # Sherman-Morrison
        self.points = replace(self.points, variances=variances)

    def _scale_errors(self) -> None:
        """Find the sizes of error, and so the burn-in, under which the points are most probable."""
        offsets, from_model = self._about_prior()

        def cost(logs: Floats) -> float:
            root = cholesky(self._covariance(np.exp(logs)) + from_model, lower=True)
            white = solve_triangular(root, offsets, lower=True)
            return (white @ white + logs @ logs / self.prior.error_spread**2) / 2 + np.log(
                root.diagonal()
            ).sum()

        found = minimize(cost, np.zeros(3), bounds=[(-1.5, 6)] * 3, options={"ftol": 1e-6, "eps": 1e-4})
        self.factors = np.exp(found.x)


def best_fit(points: Points, prior: Prior) -> Posterior:
    """Fit a short log as the start of pretraining, unless it has settled, as in fine-tuning.

    It has settled if it falls slowly and keeps closer to the loss model than the prior expects of long runs.
    """
    shortness = float(np.interp(points.last_step, prior.short_steps, (1, 0)))
    slow = shortness * prior.short_unit * points.losses.min() > _SLOW * _fall_per_efold(points)
    if slow and len(points.losses) >= _TELLING:
        settled = Posterior(points, prior, 0)
        if settled.factors.prod() <= 1:
            return settled
    return Posterior(points, prior, shortness)


def checked(fit: Posterior) -> Posterior:
    """Refuse a fit that misses its own losses, or whose trend leads to a loss of 0."""
    points = fit.points
    miss = np.abs(fit.mean(points.histories) - points.losses).mean()
    if miss > _POOR_FIT * fit.fall + points.scatter or fit.fall > _TOO_STEEP * points.losses.min():
        raise LogError(
            "The loss model does not describe these losses. Check their learning rates, and that they share "
            "one model, data set, batch size and kind of loss."
        )
    return fit


def _fall_per_efold(points: Points) -> float:
    """The logs' own scale of loss: how far it falls while the steps grow e-fold, late in the runs."""
    steps = points.histories.steps
    late = steps >= min(points.last_step / 10, np.sort(steps)[-min(len(steps), 5)])
    log_steps = np.log(steps[late]) - np.log(steps[late]).mean()
    fall = -(log_steps @ points.losses[late]) / max(log_steps @ log_steps, 1e-12)
    if fall <= 1e-9 * points.losses.min():
        raise LogError(
            f"The loss does not fall from step {steps[late].min():,.0f} to step {points.last_step:,}, so "
            "there is no trend to carry on. Check that the column is a loss, or give a longer log."
        )
    # A log that spans less than an e-fold may be all cooldown, whose pace does not last.
    return float(max(fall * min(1, np.ptp(log_steps)), 0.02 * points.losses.min()))
