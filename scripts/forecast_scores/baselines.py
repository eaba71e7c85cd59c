"""Simpler methods to compare the forecast with."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from forecast_scores.trials import Floats, Trial
from lrplan.analysis import LossCurve
from lrplan.scheduler import Schedule, bound

Predictor = Callable[[Floats, NDArray[np.int64]], Floats]


def _past_burn_in(curve: LossCurve) -> NDArray[np.bool_]:
    return curve.steps >= curve.steps[-1] / 10


def fit_plain_bound(curves: list[LossCurve]) -> Predictor:
    """L0 + A·T1 + B·T2 at the absolute LRs: the bound with D, G and the least loss fitted."""

    def terms(lrs: Floats, steps: NDArray[np.int64]) -> Floats:
        t1, t2 = bound(Schedule.from_factors(lrs / lrs.max())).curve_terms()
        return np.column_stack([np.ones(len(steps)), t1[steps - 1] / lrs.max(), t2[steps - 1] * lrs.max()])

    columns = np.vstack([terms(curve.lrs, curve.steps[_past_burn_in(curve)]) for curve in curves])
    coefficients = nnls(columns, np.concatenate([curve.losses[_past_burn_in(curve)] for curve in curves]))[0]
    return lambda lrs, steps: terms(lrs, steps) @ coefficients


def fit_power_law(curves: list[LossCurve]) -> Predictor:
    """E + A·steps^-α, through the last losses where the runs have three lengths, else through the curves."""
    three_lengths = len({round(2 * np.log2(curve.steps[-1])) for curve in curves}) >= 3
    chosen = [curve.steps == curve.steps[-1] if three_lengths else _past_burn_in(curve) for curve in curves]
    steps = np.concatenate([curve.steps[keep] for curve, keep in zip(curves, chosen, strict=True)])
    losses = np.concatenate([curve.losses[keep] for curve, keep in zip(curves, chosen, strict=True)])
    fits = {
        a: nnls(np.column_stack([np.ones(len(steps)), steps**-a]), losses) for a in np.arange(0.02, 2, 0.002)
    }
    alpha = min(fits, key=lambda a: fits[a][1])
    floor, scale = fits[alpha][0]
    return lambda lrs, steps: floor + scale * steps**-alpha


def baseline_error(trial: Trial, fit: Callable[[list[LossCurve]], Predictor]) -> float:
    errors = []
    for fitted, predicted in trial.fits:
        predict = fit(fitted)
        for curve in predicted:
            steps, losses = trial.asked(curve)
            errors.append(np.abs(predict(curve.lrs, steps) - losses).mean())
    return float(np.mean(errors))
