"""Predict the loss under any schedule, with an interval, from the loss curves of one model."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.fit import best_fit
from lrplan.analysis.forecast.loss_model import Floats, Histories
from lrplan.analysis.forecast.notes import notes_on_fit, notes_on_prediction
from lrplan.analysis.forecast.prior import PRIOR
from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, LossCurve, as_lrs
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.notes import Note

_MOST_CURVES = 400  # the cost of a fit grows with the cube of their number
_SAME_MODEL = 0.999  # the level of the interval that another curve must touch to be pooled
_TAILS = 5  # Student's degrees of freedom: a loss model that is wrong is often very wrong
_CHUNK = 2048  # predictions at a time, so that a whole curve of them takes little memory


class Forecast:
    """What `fit_forecast` returns.

    In every method, `lrs` holds the absolute learning rate of every 0-based step of a run from its very
    start, and `steps` counts finished updates. Results have the shape of `steps`.
    """

    def __init__(self, curves: list[LossCurve]) -> None:
        self.curves, self.fit = curves, best_fit(clean(curves), PRIOR)  # both are internal
        self.notes = tuple(notes_on_fit(self.fit))  # sentences that the user should read

    def predict(self, lrs: ArrayLike, steps: ArrayLike) -> Floats:
        """The loss after each of `steps` updates, on the scale of the losses that were fitted."""
        # The loss model has a pole at step 0, and knows nothing of a loss being positive.
        return np.clip(_in_chunks(self.fit.mean, lrs, steps), 0, 3 * self.fit.points.losses.max())

    def interval(
        self, lrs: ArrayLike, steps: ArrayLike, level: float = 0.9, *, smooth: bool = False
    ) -> tuple[Floats, Floats]:
        """The low and high ends between which a new run would log its loss, with probability `level`.

        With `smooth`, the interval is for the curve through the logged losses and leaves out their scatter,
        which is large for a training loss. After a short log it reaches farther below `predict` than above.
        """
        if not 0 < level < 1:
            raise LogError(f"level is {level}. Give a probability between 0 and 1, such as 0.9.")
        centre = self.predict(lrs, steps)
        scatter = 0 if smooth else self.fit.points.scatter
        variances = _in_chunks(self.fit.variances, lrs, steps, rows=(2,)) + scatter**2
        below, above = stdtrit(_TAILS, (1 + level) / 2) * np.sqrt(variances * (_TAILS - 2) / _TAILS)
        return np.maximum(centre - below, 0), centre + above

    def notes_on(self, lrs: ArrayLike, steps: ArrayLike) -> tuple[Note, ...]:
        """Sentences on where these predictions leave the data behind; none where they do not."""
        lrs, at = _checked(lrs, steps)
        sample = np.unique(at)[:: -(at.size // _CHUNK + 1)]
        return tuple(notes_on_prediction(self.fit, Histories.of(lrs, sample))) if at.size else ()


def fit_forecast(curves: LossCurve | Iterable[LossCurve], *, about: LossCurve | None = None) -> Forecast:
    """Fit the curves of one model, data set and batch size. Schedule, learning rate and length may differ.

    There is nothing to tune, and the same curves give the same forecast. Burn-in, spikes and diverged runs
    are left out. So is a curve that cannot be of the same model as the curve `about`, by default the longest.
    Raises `LogError` where fewer than five losses remain, or the loss model does not describe them.

    >>> steps = np.arange(100, 2001, 100)
    >>> curve = LossCurve(lrs=np.full(2000, 1e-4), steps=steps, losses=3 + 10 / np.sqrt(steps))
    >>> fit_forecast([curve]).predict(np.full(4000, 1e-4), [4000]).round(2)
    array([3.16])
    """
    given = [curves] if isinstance(curves, LossCurve) else list(curves)
    given += [about] if about and about not in given else []
    if not given:
        raise LogError("There are no curves to fit. Give at least one.")
    if len(given) > _MOST_CURVES:
        raise LogError(
            f"There are {len(given)} curves, and a fit takes at most {_MOST_CURVES}. "
            "Give those nearest to the run that you plan."
        )
    for curve in given:
        if not isinstance(curve, LossCurve):
            raise LogError(
                f"Cannot fit a {type(curve).__name__}. Give LossCurves, such as read_curve returns."
            )
    about = about or max(given, key=lambda curve: (curve.steps[-1], len(curve.steps), -curve.losses[-1]))
    others = [curve for curve in given if curve is not about]
    strangers = _unexplained(about, others)
    try:
        forecast = Forecast([about, *(curve for curve in others if curve not in strangers)])
    except LogError:
        if not (strangers := others):
            raise
        forecast = Forecast([about])
    if strangers:
        text = (
            f"Left out of the fit, for losses that the model and data of {about.name or 'the run'} would not "
            f"give: {listing([curve.name or 'a run' for curve in strangers], most=1)}."
        )
        forecast.notes += (Note("other logs", text),)
    return forecast


def _unexplained(about: LossCurve, others: list[LossCurve]) -> list[LossCurve]:
    """The healthy curves whose later losses all lie far to one side of what `about` alone predicts."""
    others = [each for each in others if each.changes == about.changes and health_of(each).kind == "healthy"]
    if not others:
        return []
    try:
        alone = Forecast([about])
    except LogError:  # only the curves together can be checked
        return []

    def is_far(curve: LossCurve) -> bool:
        late = np.unique(np.linspace(len(curve.steps) // 2, len(curve.steps) - 1, 5).astype(np.int64))
        low, high = alone.interval(curve.lrs, curve.centres[late], _SAME_MODEL)
        return bool((curve.losses[late] < low).all() or (curve.losses[late] > high).all())

    return list(filter(is_far, others))


def _in_chunks(
    compute: Callable[[Histories], Floats], lrs: ArrayLike, steps: ArrayLike, rows: tuple[int, ...] = ()
) -> Floats:
    lrs, at = _checked(lrs, steps)
    flat, results = at.ravel(), np.empty((*rows, at.size))
    for start in range(0, at.size, _CHUNK):
        results[..., start : start + _CHUNK] = compute(Histories.of(lrs, flat[start : start + _CHUNK]))
    return results.reshape(rows + at.shape)


def _checked(lrs: ArrayLike, steps: ArrayLike) -> tuple[Floats, NDArray[np.int64]]:
    try:
        lrs, at = np.asarray(lrs, dtype=np.float64), np.asarray(steps, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise LogError(
            f"lrs and steps must be numbers: {error}. For a schedule, give base_lr * schedule.factors()."
        ) from None
    lrs = as_lrs(lrs)
    bad = at[~((at >= 0) & (at <= len(lrs)) & (at == np.round(at)))]
    if bad.size:
        raise LogError(
            f"Cannot predict at step {bad[0]:.10g}: lrs has {len(lrs)} learning rates. "
            f"Give integer steps from 0 to {len(lrs)}, or the learning rates of a longer run."
        )
    return lrs, at.astype(np.int64)
