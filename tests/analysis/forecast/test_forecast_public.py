"""The forecast on real runs, through the trials of the scoring script."""

import importlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis import fit_forecast, read_curves


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[3] / "scripts")
        yield importlib.import_module("score_forecast")


@pytest.fixture(scope="module")
def trials(script, public_logs):
    return {trial.name: trial for trial in script.read_trials(public_logs)}


@pytest.fixture(scope="module")
def score(script, trials):
    return cache(lambda name: script.score(trials[name]))


MEAN_ERRORS = {
    "25M, three curves → six": 0.0028,
    "100M, three curves → six": 0.0028,
    "0.5×, 1×, 2× → 5×, 10×": 0.008,
    "124M, one LR → half, twice": 0.015,
    "constant LR → 2×": 0.007,
    "constant LR → 4×": 0.014,
    "constant LR → 10×": 0.016,
}
WORST_ERRORS = {"124M, 50k → 100k": 0.008, "124M, 50k → 200k": 0.015}


@pytest.mark.parametrize("name", MEAN_ERRORS)
def test_the_mean_error_is_small(score, name):
    assert score(name).error <= MEAN_ERRORS[name]


@pytest.mark.parametrize("name", WORST_ERRORS)
def test_one_run_predicts_and_ranks_its_extensions(score, name):
    assert score(name).worst <= WORST_ERRORS[name]
    losses, forecasts = (each.reshape(4, -1) for each in (score(name).losses, score(name).forecasts))
    assert np.array_equal(losses.argsort(), forecasts.argsort())


def test_intervals_cover_about_nine_losses_in_ten_and_are_narrow_at_twice_the_horizon(score):
    covered = np.concatenate([score(name).inside for name in MEAN_ERRORS | WORST_ERRORS])
    assert 0.8 <= covered.mean() <= 0.97
    assert score("124M, 50k → 100k").widths.max() <= 0.04


def test_the_power_law_baseline_matches_an_independent_fit(script, trials):
    error = script.baseline_error(trials["0.5×, 1×, 2× → 5×, 10×"], script.fit_power_law)
    assert error == pytest.approx(0.011, abs=0.0005)


def test_the_real_run_that_diverged_is_the_only_one_set_aside(public_logs):
    curves = read_curves(sorted((public_logs / "paper").glob("cos-zero*iter50000*")))
    (note,) = fit_forecast(curves).notes
    assert "lr0.005" in note
    assert "diverged" in note
