"""The most probable loss model for some points, checked against them, and what it leaves uncertain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from lrplan.analysis.forecast.clean import MIN_LOSSES, Points
from lrplan.analysis.forecast.loss_model import Floats, Histories, LossModel, Shape
from lrplan.analysis.forecast.prior import Prior, shortness
from lrplan.analysis.logs.curve import LogError

# Standard deviations of the logarithms of the slope, the drop and the shape about the prior.
_SPREADS = Shape(0.05, 0.15, 0.1, 0.7, 0.35, 0.25, 0.15, 0.25)
_FARTHEST = 12.0  # of those standard deviations; keeps a search's trial steps from overflowing
_SLOPE_SPREAD, _DROP_SPREAD = 0.4, 0.5
# Further errors, in falls: between points, between runs, and for each e-fold of another learning rate.
_ROUGH, _RUN, _OTHER_LR = 0.004, 0.003, 0.06
_SLOW = 1.5  # a short log may be less smooth if the usual fall is this many times its own
_TELLING = 10  # fewer points do not show how closely a log keeps to the loss model
LATE, _HELD_BACK = 0.6, 0.7  # as fractions of the longest log: where its late part and its end begin
_MISLEADS = 5.0  # the logarithm of how much less likely a burst makes that end
_BAD_MISFIT, _WORST_MISFIT = 3.0, 5.0  # standard deviations


class Posterior:
    """A Gaussian approximation of the posterior, over the loss model's parameters and its errors together.

    The parameters are the level and the logarithms of the rest. The errors are a Gaussian process.
    """

    def __init__(
        self, points: Points, prior: Prior, fall: float, short: float, after_burst: bool = False
    ) -> None:
        self.points, self.fall, self.short, self.after_burst = points, fall, short, after_burst
        self._burst = after_burst * (1 - short)  # a short run is taken to have one in any case
        self.places = locate(points.histories)
        self.roughness = 1.0  # a factor on all errors, for logs that stray further than most
        self._correlations = _correlations(self.places, self.places)
        self.assume(prior)
        self._search()
        self.misfit = float(np.sqrt(self._offsets @ self._pull / len(self._pull)))  # in standard deviations
        if self.misfit > 1:
            self.roughness = self.misfit
            self.assume(prior)
            self._search()

    def assume(self, prior: Prior) -> None:
        """Set the prior of the parameters and of the errors."""
        points, loss, last = self.points, float(self.points.losses.min()), self.points.last_step
        usual = prior.usual_fall(loss, last)
        # A slow fall may be a plateau in a short run, and says little in a log of under an e-fold.
        least = max(self.short, 1 - np.log(last / points.first_step))
        self.prior, self.unit = prior, float(np.clip(self.fall, least * usual, prior.steepest * usual))
        model = prior.expected(
            points.histories, points.weight_decay, loss, self.unit, self.short, self._burst
        )
        self.model = model
        self._centres = np.array([model.level, *np.log([model.slope, model.drop, *model.shape])])
        steep = max(self.fall / self.unit, 1)  # the more a burst shows, the less the log says of the slope
        self._spreads = np.array([5 * self.unit, _SLOPE_SPREAD / steep**2, _DROP_SPREAD, *_SPREADS])
        error = self.roughness * prior.short_errors**self.short * self.unit
        self._smooth, self._rough = prior.smooth * error, _ROUGH * error
        early = prior.early * (prior.short_early / prior.early) ** self.short
        self._left = (prior.burst_early if self.after_burst else early) * self.roughness * self.unit
        own = points.variances + self._rough**2 + (0.1 * prior.early * error * self._fading(self.places)) ** 2
        self._errors = self._shared(self.places, self._correlations) + np.diag(own)
        self._errors += (_RUN * self.unit) ** 2 * (points.runs[:, None] == points.runs)

    def condition(self) -> None:
        """Update the prior by the points, with the loss model linearised where the search ended."""
        found, losses, slopes = self._linear
        self._offsets = self.points.losses - losses - slopes @ (self._centres - found)
        self._slopes = slopes * self._spreads
        self._total = self._errors + self._slopes @ self._slopes.T
        self._pull = np.linalg.solve(self._total, self._offsets)
        self.model = self._model(self._centres + self._spreads * (self._slopes.T @ self._pull))

    def mean(self, histories: Histories) -> Floats:
        """The loss model, corrected by its errors at the points nearby."""
        return self.model.loss(histories) + self._shared(locate(histories)) @ self._pull

    def distances(self, histories: Histories) -> tuple[Floats, Floats]:
        """In e-folds: of each history past the longest log, and from the nearest peak learning rate."""
        steps, peaks, _ = locate(histories).T
        nearest = np.abs(peaks[:, None] - self.places[:, 1]).min(axis=1)
        return np.maximum(steps - np.log(self.points.last_step), 0), nearest

    def uncertainty(self, histories: Histories) -> tuple[Floats, Floats]:
        """The variance of a loss about `mean` if the model is true, and its e-folds past the logs."""
        places, slopes = locate(histories), self._linearise(self._linear[0], histories)[1] * self._spreads
        shared = self._shared(places) + slopes @ self._slopes.T
        explained = (shared * np.linalg.solve(self._total, shared.T).T).sum(axis=1)
        horizon, other_lr = self.distances(histories)
        own = self._smooth**2 + self._rough**2 + (self._left * self._fading(places)) ** 2
        own += (_OTHER_LR * self.unit * other_lr) ** 2
        return np.maximum(own + (slopes**2).sum(axis=1) - explained, 0), horizon

    def calibrated(self, prior: Prior, variance: Floats, horizon: Floats) -> Floats:
        """Two rows: the real variance below `mean`, and above. The end of a plateau lowers the loss."""
        width = prior.width * prior.short_width**self.short * prior.burst_width**self._burst
        above = (width * np.exp(prior.reach * horizon)) ** 2 * variance + (2 * _RUN * self.unit) ** 2
        return np.array([above + (max(self.unit - self.fall, 0) * horizon) ** 2, above])

    def surprise(self, given: NDArray[np.bool_], asked: NDArray[np.bool_]) -> float:
        """Minus the log-likelihood of the points `asked`, as predicted from the points `given` alone."""
        order = np.append(np.flatnonzero(given), np.flatnonzero(asked))
        root = cholesky(self._total[np.ix_(order, order)], lower=True)
        misses = solve_triangular(root, self._offsets[order], lower=True)
        return float((misses**2 / 2 + np.log(root.diagonal()))[given.sum() :].sum())

    def _fading(self, places: Floats) -> Floats:
        return (self.points.last_step / np.exp(places[:, 0])) ** 1.5

    def _shared(self, places: Floats, correlations: tuple[Floats, Floats] | None = None) -> Floats:
        """The covariance of the errors at `places` with those at the points."""
        smooth, early = correlations or _correlations(places, self.places)
        sizes = self._left**2 * np.outer(self._fading(places), self._fading(self.places))
        return self._smooth**2 * smooth + sizes * early

    def _model(self, parameters: Floats) -> LossModel:
        """One for each row, if there are several."""
        columns: Any = parameters.T[..., None, None] if parameters.ndim > 1 else parameters
        slope, drop, *shape = np.exp(columns[1:])
        return self.model._replace(level=columns[0], slope=slope, drop=drop, shape=Shape(*shape))

    def _linearise(self, parameters: Floats, histories: Histories) -> tuple[Floats, Floats]:
        """The loss model's losses, and their derivatives by each parameter."""
        count, step = len(parameters), 1e-5
        losses = self._model(parameters + step * np.eye(count + 1, count, -1)).loss(histories)
        return losses[0], (losses[1:] - losses[0]).T / step

    def _search(self) -> None:
        root, histories = cholesky(self._errors, lower=True), self.points.histories

        def at(scores: Floats) -> Floats:
            return self._centres + self._spreads * np.clip(scores, -_FARTHEST, _FARTHEST)

        def misfit(scores: Floats) -> Floats:
            residuals = self._model(at(scores)).loss(histories) - self.points.losses
            return np.append(solve_triangular(root, residuals, lower=True), scores)

        def slopes(scores: Floats) -> Floats:
            by_scores = self._linearise(at(scores), histories)[1] * self._spreads
            return np.vstack([solve_triangular(root, by_scores, lower=True), np.eye(len(scores))])

        found = at(least_squares(misfit, 0 * self._centres, slopes, ftol=1e-6, max_nfev=40).x)
        self._linear = found, *self._linearise(found, histories)
        self.condition()
        self.model = self._model(found)


def best_fit(points: Points, prior: Prior) -> Posterior:
    """Fit all the points, or only the late ones if a burst of learning among the others misleads the fit.

    A short log counts as the start of pretraining, unless it is smooth, as in fine-tuning.
    """
    fall, short = _fall_per_efold(points), shortness(points.last_step)
    smooth = 1 if prior.usual_fall(points.losses.min(), points.last_step) > _SLOW * fall else 0.5
    if short and len(points.runs) >= _TELLING and (fit := Posterior(points, prior, fall, 0)).misfit <= smooth:
        return fit
    fit = Posterior(points, prior, fall, short)
    passed, longest = points.histories.steps / points.last_step, points.runs == 0
    late, end = longest & (passed >= LATE), longest & (passed >= _HELD_BACK)
    misled = fit.roughness**2 * (fit.surprise(longest & ~end, end) - fit.surprise(late & ~end, end))
    if late.sum() >= MIN_LOSSES and (
        misled > _MISLEADS or fit.misfit > (1 if fall > fit.unit else _BAD_MISFIT)
    ):
        fit = Posterior(points.only(passed >= LATE), prior, fall, short, after_burst=True)
    model = fit.model
    if fit.misfit > _WORST_MISFIT or model.level < model.slope / model.shape.alpha + 2 * model.drop:
        raise LogError(  # the second condition: its trend leads to a loss of 0
            "The loss model does not describe these losses. Check their learning rates, and that they share "
            "one model, data set, batch size and kind of loss."
        )
    return fit


def locate(histories: Histories) -> Floats:
    """A row for each history: log steps, log peak LR, and its recent LR as a fraction of the peak."""
    peak = histories.lrs.max(axis=1)
    return np.column_stack([np.log(histories.steps), np.log(peak), histories.mean_lr(0.1) / peak])


def _correlations(here: Floats, there: Floats) -> tuple[Floats, Floats]:
    """Matérn 3/2, of the smooth error and of the early one, which keeps its sign while it fades."""
    smooth, early = (np.sqrt(3) * cdist(here / reach, there / reach) for reach in (np.array([1, 1, 3]), 4))
    return (1 + smooth) * np.exp(-smooth), (1 + early) * np.exp(-early)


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
