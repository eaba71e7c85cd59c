import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.analysis import LogError, LossCurve, extra_parameters, extra_steps, extra_tokens
from lrplan.scheduler import wsd


def law(parameters, tokens):
    return 1.8172 + 482.01 / parameters**0.3478 + 2085.43 / tokens**0.3658


def test_a_hundredth_of_a_nat_is_worth_the_papers_tokens_and_parameters():
    assert [round((n + extra_tokens(0.01, n)) / 1e9, 2) for n in (10.24e9, 20.48e9)] == [10.88, 22.16]
    assert [round((n + extra_parameters(0.01, n)) / 1e6, 1) for n in (124e6, 210e6)] == [129.0, 220.1]


@given(st.floats(-0.05, 0.05), st.floats(1e6, 1e10), st.floats(1e7, 1e12))
def test_the_extra_amount_buys_the_gain_by_the_law(gain, parameters, tokens):
    wanted = pytest.approx(law(parameters, tokens) - gain, abs=1e-10)
    assert law(parameters, tokens + extra_tokens(gain, tokens)) == wanted
    assert law(parameters + extra_parameters(gain, parameters), tokens) == wanted


def test_a_gain_that_no_amount_buys_is_worth_infinity():
    assert extra_tokens(1.0, 1e10) == extra_parameters(1.0, 124e6) == math.inf


def curve_with_slope(slope):
    steps = np.arange(0, 1001, 10)
    losses = 4 + slope * steps - 1e-3 * (steps - 800).clip(0)
    return LossCurve(wsd(1000, warmup=10).factors(), steps, losses)


def test_the_slope_is_taken_before_the_cooldown_unless_steps_are_given():
    assert extra_steps(0.01, curve_with_slope(-1e-4)) == pytest.approx(100)
    assert extra_steps(0.011, curve_with_slope(-1e-4), between=(800, 1000)) == pytest.approx(10)
    assert extra_steps(0.01, curve_with_slope(0)) == math.inf


def test_bad_amounts_are_refused_by_name():
    with pytest.raises(LogError, match="tokens is 0"):
        extra_tokens(0.01, 0)
    with pytest.raises(LogError, match="gain is nan"):
        extra_parameters(math.nan, 1e8)
    with pytest.raises(LogError, match="has 2 from step 100 to 110"):
        extra_steps(0.01, curve_with_slope(-1e-4), between=(100, 110))
