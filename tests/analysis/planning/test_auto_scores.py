import importlib
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis.forecast.prior import PRIOR
from lrplan.analysis.planning.advice import TOO_CLOSE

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


@pytest.mark.parametrize(
    ("kind", "regret", "error"), [("wsd", 2, 0.05), ("cosine", 2, 0.08), ("GPU", 3, 0.05)]
)
def test_the_advice_wastes_little_and_ends_near_its_forecast_on_runs_left_out(script, kind, regret, error):
    regrets, errors, held = script.outcomes(kind).T
    assert regrets.mean() <= regret
    assert errors.mean() <= error
    assert held.mean() >= 0.75


def test_endings_that_are_not_too_close_are_ordered_correctly(script):
    assert np.mean([right for gap, right in script.ordered_pairs("wsd") if gap >= TOO_CLOSE]) >= 0.95


def test_advice_for_124m_is_near_the_best(script, public_logs):
    *short, (_, to_100k), (_, to_200k) = script.large_runs(public_logs)
    assert len(short) == 7
    for history, best in short:
        low, high, cooldown = NEAR_BEST[round(history.base_lr, 6)]
        assert low <= best.plan.rho <= high
        assert best.plan.cooldown_steps >= cooldown * best.schedule.steps
    assert max(to_100k.plan.bound_ratio, to_200k.plan.bound_ratio) <= 1.04
