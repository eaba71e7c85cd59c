"""The forecast on real runs, through the trials of the scoring script."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis import fit_forecast, read_curves

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "score_forecast.py"))


@pytest.fixture(scope="module")
def trials(public_logs):
    return {trial.name: trial for trial in SCRIPT["read_trials"](public_logs)}


@pytest.fixture(scope="module")
def scores(trials):
    return {name: SCRIPT["score"](trial) for name, trial in trials.items() if trial.target}


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("25M, three curves → six", 0.0028),
        ("100M, three curves → six", 0.0028),
        ("0.5×, 1×, 2× → 5×, 10×", 0.008),
        ("124M, one rate → half, twice", 0.015),
    ],
)
def test_the_mean_error_meets_its_target(scores, name, most):
    assert scores[name].error <= most


@pytest.mark.parametrize(("name", "most"), [("124M, 50k → 100k", 0.008), ("124M, 50k → 200k", 0.015)])
def test_one_run_predicts_and_ranks_its_extensions(trials, scores, name, most):
    assert np.abs(scores[name].errors).max() <= most
    assert SCRIPT["ranked_rightly"](trials[name])


def test_intervals_cover_about_nine_losses_in_ten_and_are_narrow_at_twice_the_horizon(scores):
    covered = np.concatenate([np.abs(score.errors) <= score.half_widths for score in scores.values()])
    assert 0.8 <= covered.mean() <= 0.97
    assert 2 * scores["124M, 50k → 100k"].half_widths.max() <= 0.04


def test_the_power_law_baseline_matches_an_independent_fit(trials):
    error = SCRIPT["baseline_error"](trials["0.5×, 1×, 2× → 5×, 10×"], SCRIPT["fit_power_law"])
    assert error == pytest.approx(0.011, abs=0.0005)


def test_the_real_run_that_diverged_is_the_only_one_set_aside(public_logs):
    curves = read_curves(sorted((public_logs / "paper").glob("cos-zero*iter50000*")))
    (note,) = fit_forecast(curves).notes
    assert "lr0.005" in note
    assert "diverged" in note
