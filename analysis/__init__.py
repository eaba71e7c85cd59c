"""Read training logs, forecast their loss, compare extensions and fit sweeps. Nothing here imports torch.

Names are imported on first use: scipy takes a second to load, and `plan` with no log does not need it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast, fit_forecast
    from lrplan.analysis.logs.curve import LogError, LossCurve
    from lrplan.analysis.logs.read import read_curve, read_curves
    from lrplan.analysis.planning.candidate import Candidate
    from lrplan.analysis.planning.comparison import Comparison, compare
    from lrplan.analysis.planning.worth import extra_parameters, extra_steps, extra_tokens
    from lrplan.analysis.sweeps.fit import SweepFit, fit_sweep
    from lrplan.analysis.sweeps.ranking import Ranking, rank
    from lrplan.analysis.sweeps.scale.advice import ScaleAdvice, advise_scale

__all__ = [
    "Candidate",
    "Comparison",
    "Forecast",
    "LogError",
    "LossCurve",
    "Ranking",
    "ScaleAdvice",
    "SweepFit",
    "advise_scale",
    "compare",
    "extra_parameters",
    "extra_steps",
    "extra_tokens",
    "fit_forecast",
    "fit_sweep",
    "rank",
    "read_curve",
    "read_curves",
]

_MODULES = {
    "forecast.predict": ("Forecast", "fit_forecast"),
    "logs.curve": ("LogError", "LossCurve"),
    "logs.read": ("read_curve", "read_curves"),
    "planning.candidate": ("Candidate",),
    "planning.comparison": ("Comparison", "compare"),
    "planning.worth": ("extra_parameters", "extra_steps", "extra_tokens"),
    "sweeps.fit": ("SweepFit", "fit_sweep"),
    "sweeps.ranking": ("Ranking", "rank"),
    "sweeps.scale.advice": ("ScaleAdvice", "advise_scale"),
}

if not TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
