"""Read training logs, forecast their loss and fit sweeps. Nothing here imports torch."""

from lrplan.analysis.curve import LogError, LossCurve
from lrplan.analysis.forecast import Forecast, fit_forecast
from lrplan.analysis.read import read_curve, read_curves
from lrplan.analysis.sweep_fit import SweepFit, fit_sweep
from lrplan.analysis.worth import extra_parameters, extra_steps, extra_tokens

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
