"""The errors and intervals of a trial's forecasts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from forecast_scores.trials import Floats, Trial
from lrplan.analysis import Forecast, LossCurve, fit_forecast

Fitter = Callable[[tuple[LossCurve, ...]], Forecast]

fit_once: Fitter = cache(fit_forecast)  # several trials share their fitted curves


@dataclass(frozen=True)
class Score:
    """An entry for each predicted loss. The weights make every predicted curve count the same."""

    losses: Floats
    forecasts: Floats
    lows: Floats
    highs: Floats
    weights: Floats

    def mean(self, values: NDArray[np.generic]) -> float:
        return float(np.average(values, weights=self.weights))

    @property
    def errors(self) -> Floats:
        return self.forecasts - self.losses

    @property
    def error(self) -> float:
        return self.mean(np.abs(self.errors))

    @property
    def worst(self) -> float:
        return float(np.abs(self.errors).max())

    @property
    def widths(self) -> Floats:
        return self.highs - self.lows

    @property
    def inside(self) -> NDArray[np.bool_]:
        return (self.lows <= self.losses) & (self.losses <= self.highs)


def score(trial: Trial, fit: Fitter = fit_once) -> Score:
    rows = []
    for fitted, predicted in trial.fits:
        forecast = fit(tuple(fitted))
        for curve in predicted:
            steps, losses = trial.asked(curve)
            centre = forecast.predict(curve.lrs, steps)
            ends = forecast.interval(curve.lrs, steps)
            rows.append([losses, centre, *ends, np.full(len(steps), 1 / len(steps))])
    return Score(*np.hstack(rows))
