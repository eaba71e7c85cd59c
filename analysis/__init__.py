"""Read training logs, forecast their loss, compare extensions and fit sweeps. Nothing here imports torch.

Names are imported on first use: scipy takes a second to load, and `plan` with no log does not need it.
"""

from typing import TYPE_CHECKING

from lrplan.records.lazy import lazy_names

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast, fit_forecast
    from lrplan.analysis.logs.curve import LogError, LossCurve
    from lrplan.analysis.logs.read import read_curve, read_curves
    from lrplan.analysis.mixtures.fit import MixtureFit
    from lrplan.analysis.mixtures.sources import fit_mixture
    from lrplan.analysis.planning.candidate import Candidate
    from lrplan.analysis.planning.comparison import Comparison, compare
    from lrplan.analysis.planning.worth import extra_parameters, extra_steps, extra_tokens
    from lrplan.analysis.sweeps.fit import SweepFit, fit_sweep
    from lrplan.analysis.sweeps.ranking import Ranking, rank
    from lrplan.analysis.sweeps.scale.advice import ScaleAdvice, advise_scale
else:
    __getattr__, __all__ = lazy_names(__name__)
