"""Read training logs, forecast their loss and fit sweeps. Nothing here imports torch."""

from lrplan.analysis.forecast.predict import Forecast, fit_forecast
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.read import read_curve, read_curves
from lrplan.analysis.planning.worth import extra_parameters, extra_steps, extra_tokens
from lrplan.analysis.sweeps.fit import SweepFit, fit_sweep

__all__ = [
    "Forecast",
    "LogError",
    "LossCurve",
    "SweepFit",
    "extra_parameters",
    "extra_steps",
    "extra_tokens",
    "fit_forecast",
    "fit_sweep",
    "read_curve",
    "read_curves",
]
