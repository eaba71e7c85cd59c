import runpy
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis.planning.auto import TOO_CLOSE
from lrplan.analysis.planning.evidence import FITTED
from lrplan.scheduler import METHODS

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "score_advice.py"))

# Where the paper's sweep of 50,000 steps is near its best: the multiplier's range, and the shortest cooldown.
NEAR_BEST = {1e-4: (1.3, 1.5, 0.2), 5e-4: (1.0, 1.5, 0.35), 1e-3: (0.8, 1.5, 0.45), 2e-3: (0.5, 1.1, 0.45)}


def regrets(name):
    return SCRIPT["regrets"](SCRIPT["left_out"](), SCRIPT["ADVICE"][name])


def test_the_shipped_constants_are_the_fitted_ones():
    assert SCRIPT["fit"](SCRIPT["settings_in"]("cpu")) == pytest.approx(FITTED, abs=0.002)


def test_advice_wastes_little_on_runs_left_out_of_the_fit():
    after_wsd, after_cosine = regrets("`auto`")
    assert (len(after_wsd), len(after_cosine)) == (42, 18)
    assert after_wsd.mean() <= 2
    assert np.percentile(after_wsd, 90) <= 5
    assert after_cosine.mean() <= 4
    assert regrets("`auto`, no weight decay stated")[0].mean() <= 3


def test_on_the_gpu_runs_the_shipped_advice_wastes_less_than_any_other_method():
    scored = dict.fromkeys(SCRIPT["settings_in"]("gpu"), FITTED)
    auto, *others = (
        np.concatenate(SCRIPT["regrets"](scored, SCRIPT["ADVICE"][f"`{method}`"]))
        for method in ("auto", *METHODS)
    )
    assert len(auto) == 4
    assert auto.mean() < min(other.mean() for other in others)


def test_endings_that_are_not_too_close_are_ordered_correctly():
    assert np.mean([right for gap, right in SCRIPT["small_pairs"]() if gap >= TOO_CLOSE]) >= 0.95


def test_advice_for_124m_is_near_the_best(public_logs):
    *short, to_100k, to_200k = SCRIPT["large_runs"](public_logs)
    assert len(short) == 7
    for run in short:
        low, high, cooldown = NEAR_BEST[round(run.curve.peak_lr, 6)]
        assert low <= run.choice.lr_multiplier <= high
        assert run.choice.cooldown_steps >= cooldown * run.to_steps
    assert max(to_100k.bound_ratio, to_200k.bound_ratio) <= 1.04
