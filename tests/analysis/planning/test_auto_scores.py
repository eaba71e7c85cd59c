import importlib
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis.forecast.prior import PRIOR
from lrplan.analysis.planning.comparison import TOO_CLOSE
from lrplan.analysis.planning.evidence import FITTED

# Where the paper's sweep of 50,000 steps is near its best: the multiplier's range, and the shortest cooldown.
NEAR_BEST = {1e-4: (1.3, 1.5, 0.2), 5e-4: (1.0, 1.5, 0.35), 1e-3: (0.8, 1.5, 0.45), 2e-3: (0.5, 1.1, 0.45)}


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[3] / "scripts")
        yield importlib.import_module("score_advice")


def test_the_shipped_constants_are_the_fitted_ones(script):
    priors = importlib.import_module("forecast_scores.priors")
    assert set(priors.stored()["constants"]) >= set(PRIOR._fields) - {"shape"}
    assert priors.fitted(priors.ALL) == PRIOR
    assert script.fit() == pytest.approx(FITTED, abs=0.002)


@pytest.mark.parametrize(
    ("kind", "regret", "error"), [("wsd", 1.3, 0.04), ("cosine", 1, 0.06), ("GPU", 1, 0.04)]
)
def test_the_advice_wastes_little_and_ends_near_its_forecast_on_runs_left_out(script, kind, regret, error):
    regrets, errors, held = script.outcomes(kind).T
    assert regrets.mean() <= regret
    assert np.percentile(regrets, 90) <= 5
    assert errors.mean() <= error
    assert held.mean() >= 0.75


def test_intervals_hold_for_gpu_runs_that_have_not_cooled_down(script):
    held = [script.outcomes("GPU", known=script.UNFINISHED[percent])[:, 2] for percent in (35, 50, 75)]
    assert np.mean(held) >= 0.75


def test_endings_that_are_not_too_close_are_ordered_correctly(script):
    assert np.mean([right for gap, right in script.ordered_pairs("wsd") if gap >= TOO_CLOSE]) >= 0.95


@pytest.fixture(scope="module")
def large_runs(script, public_logs):
    return list(script.large_runs(public_logs))


def test_advice_for_124m_is_near_the_best(large_runs):
    *short, (_, to_100k), (_, to_200k) = ((history, methods[-1].plan) for history, methods in large_runs)
    assert len(short) == 7
    for history, best in short:
        low, high, cooldown = NEAR_BEST[round(history.base_lr, 6)]
        assert low <= best.rho <= high
        assert best.cooldown_steps >= cooldown * best.schedule.steps
    assert max(to_100k.bound_ratio, to_200k.bound_ratio) <= 1.04
    assert 0.9 <= to_100k.rho <= 1  # the best of its trained extensions kept the learning rate


def test_no_pair_of_methods_for_124m_contradicts_its_forecasts(script, large_runs):
    pairs = [wrong for _, methods in large_runs for wrong in script.contradictions(methods)]
    assert (len(pairs), sum(pairs)) == (90, 0)
