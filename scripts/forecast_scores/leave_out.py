"""Fit the prior on all families of runs but one, so that the one can be scored on a prior it had no say in.

The errors are taken as linear in the settings around the prior in use, which needs one pass over the trials
for each setting. The scores of the family that is left out come from real fits.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import minimize

from forecast_scores.scores import Fitter, score
from forecast_scores.trials import Floats, Trial
from lrplan.analysis import Forecast

# The prior is not a setting that users have, so this reaches past the public API.
from lrplan.analysis.forecast.clean import clean
from lrplan.analysis.forecast.fit import best_fit
from lrplan.analysis.forecast.prior import PRIOR, Prior

# For each setting: a guess that the search is drawn towards, and the standard deviation of its logarithm.
GUESSES = {
    "slope": (0.7, 0.2),
    "drop": (0.03, 0.25),
    "drop_power": (0.25, 0.25),
    "alpha": (0.5, 0.08),
    "p_minus_1": (0.9, 0.12),
    "q": (1.25, 0.06),
    "delay": (5.0, 0.5),
    "initial": (8e-4, 0.5),
    "gamma": (0.5, 0.15),
    "extra": (0.1, 0.5),
    "smooth_error": (0.03, 0.5),
    "early_error": (0.03, 0.5),
    "early_power": (1.5, 0.2),
    "early_reach": (2.0, 0.5),
}
_PULL = 0.005  # the cost of one squared standard deviation from a guess
_NUDGE = 0.4  # standard deviations
_REPEAT = 0.002  # two runs of one setting differ by this, so a smaller error is no gain


def centre(prior: Prior, name: str) -> float:
    return float(np.ravel(getattr(prior, name))[0])


def fitter(prior: Prior) -> Fitter:
    return cache(lambda curves: Forecast(best_fit(clean(curves), prior)))


def _moved(shifts: Floats) -> Prior:
    """The prior in use, with each setting moved by so many standard deviations."""
    changes = {}
    for (name, (_, spread)), shift in zip(GUESSES.items(), shifts, strict=True):
        old, new = getattr(PRIOR, name), centre(PRIOR, name) * np.exp(spread * shift)
        changes[name] = (new, old[1]) if isinstance(old, tuple) else new
    return replace(PRIOR, **changes)


def left_out_priors(trials: list[Trial]) -> dict[str, Prior]:
    """For each family, the prior that is best for the others."""

    def errors(shifts: Floats) -> list[Floats]:
        fit = fitter(_moved(shifts))
        return [score(trial, fit, intervals=False).errors for trial in trials]

    scores = [score(trial, intervals=False) for trial in trials]
    nudged = zip(*map(errors, _NUDGE * np.eye(len(GUESSES))), strict=True)
    slopes = [(np.array(rows) - scored.errors) / _NUDGE for scored, rows in zip(scores, nudged, strict=True)]
    guess = np.array([np.log(value / centre(PRIOR, name)) / sd for name, (value, sd) in GUESSES.items()])
    families = np.array([trial.family for trial in trials])

    def cost(shifts: Floats, left_out: str) -> float:
        sizes = [
            s.mean(np.hypot(s.errors + shifts @ slope, 3e-4)) for s, slope in zip(scores, slopes, strict=True)
        ]
        logs = np.log(np.add(sizes, _REPEAT))
        by_family = [logs[families == family].mean() for family in np.unique(families) if family != left_out]
        return float(np.mean(by_family) + _PULL * ((shifts - guess) ** 2).sum())

    return {family: _moved(minimize(cost, guess, (family,)).x) for family in dict.fromkeys(families.tolist())}
