import copy
import math
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.scheduler import (
    Schedule,
    ScheduleError,
    constant,
    cosine,
    extend,
    inv_sqrt,
    linear,
    named_schedule,
    wsd,
)

R = wsd(steps=10, warmup=2, cooldown=0.4)
SHAPES = {
    "linear": lambda x: 1 - x,
    "1-sqrt": lambda x: 1 - math.sqrt(x),
    "cosine": lambda x: (1 + math.cos(math.pi * x)) / 2,
}


def test_wsd_has_the_factors_worked_out_by_hand():
    assert R.factors().tolist() == [0.01, 0.505, 1, 1, 1, 1, 1, 0.75, 0.5, 0.25]


def test_wsd_gives_the_rates_in_the_logs_of_the_paper():
    s = wsd(50_000, warmup=300, cooldown=0.2)
    assert (1e-3 * s(50), 1e-3 * s(40_050)) == pytest.approx((0.000175, 0.000995), rel=1e-12)


@given(
    steps=st.integers(10, 300),
    warmup=st.integers(0, 4),
    fraction=st.floats(0, 0.5),
    shape=st.sampled_from([*SHAPES, "exponential"]),
    final=st.sampled_from([0, 0.01, 0.3, 1]),
)
def test_wsd_follows_its_definition_step_by_step_and_as_an_array(steps, warmup, fraction, shape, final):
    final = final or (1e-6 if shape == "exponential" else 0)
    n = round(fraction * steps)

    def defined(step):
        if step < warmup:
            return 0.01 + 0.99 * step / warmup
        if step < steps - n:
            return 1
        x = (step - (steps - n)) / n
        return final**x if shape == "exponential" else final + (1 - final) * SHAPES[shape](x)

    s = wsd(steps, warmup, fraction, shape, final)
    called = [s(step) for step in range(steps)]
    assert {type(factor) for factor in called} == {float}
    np.testing.assert_allclose(called, [defined(step) for step in range(steps)], rtol=1e-11)
    np.testing.assert_allclose(s.factors(), called, rtol=5e-16)


@pytest.mark.parametrize("cycle", [1, 1.5, 4])
def test_cosine_follows_its_definition(cycle):
    x = np.arange(90) / (cycle * 90)
    s = cosine(100, warmup=10, final=0.1, cycle=cycle)
    np.testing.assert_allclose(s.factors()[10:], 0.1 + 0.9 * (1 + np.cos(np.pi * x)) / 2, rtol=1e-13)
    assert s(100) == 0.1


def test_inv_sqrt_cools_down_from_where_it_is():
    body = np.sqrt(10 / (10 + np.arange(71)))
    expected = [*body[:70], *(body[70] * (1 - np.arange(20) / 20))]
    np.testing.assert_allclose(inv_sqrt(100, warmup=10, cooldown=0.2).factors()[10:], expected, rtol=1e-13)


@pytest.mark.parametrize("warmup", [0, 3])
@pytest.mark.parametrize("cooldown", [0, 0.5, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_no_update_has_rate_zero(warmup, cooldown, shape):
    assert wsd(10, warmup, cooldown, shape).factors().min() > 0


def test_the_last_step_of_the_longest_cosine_keeps_its_precision():
    assert cosine(10**8)(10**8 - 1) == pytest.approx((math.pi / 2e8) ** 2, rel=1e-12, abs=0)


def test_a_cooldown_of_one_takes_all_that_follows_the_warmup():
    assert wsd(6, 2, cooldown=1).factors().tolist() == [0.01, 0.505, 1, 0.75, 0.5, 0.25]
    assert linear(6, 2).factors().tolist() == [0.01, 0.505, 1, 0.75, 0.5, 0.25]


def test_a_cooldown_can_be_given_in_steps():
    assert wsd(10, 2, cooldown_steps=4) == R


@pytest.mark.parametrize("step", [10, 15, 1000])
def test_past_the_end_a_schedule_stays_at_its_floor_or_its_last_factor(step):
    assert R(step) == 0
    assert linear(10, final=0.1)(step) == 0.1
    assert constant(10)(step) == wsd(10, cooldown=0)(step) == 1
    assert inv_sqrt(10)(step) == math.sqrt(1 / 10)
    assert Schedule.from_factors([1, 0, 0.5])(step) == 0.5


def test_numpy_arguments_give_the_same_schedule_of_python_floats():
    s = wsd(np.int64(10), np.int32(2), np.float64(0.4), final=np.float32(0))
    assert s == R == wsd(1e1, 2, 0.4)
    assert type(s(np.int64(7))) is float
    assert s.to_json() == R.to_json()


@pytest.mark.parametrize("s", [R, Schedule.from_factors([1, 0, 0.5]), extend(R, 30).schedule])
def test_a_schedule_is_an_immutable_value(s):
    assert pickle.loads(pickle.dumps(s)) == copy.deepcopy(s) == s != linear(10)
    assert hash(copy.deepcopy(s)) == hash(s)
    with pytest.raises(AttributeError):
        s.steps = 5
    s.factors()[0] = 7
    assert s(0) != 7


def test_from_factors_keeps_its_own_copy():
    factors = np.array([1.0, -0.0, 0.5])
    s = Schedule.from_factors(factors)
    factors[0] = 9
    assert s == Schedule.from_factors([1, 0, 0.5])


def test_building_and_calling_the_longest_schedule_allocates_almost_nothing():
    tracemalloc.start()
    try:
        s = wsd(10**8, 300)
        assert (s(9 * 10**7), s.branch_step) == (0.5, 8 * 10**7)
        assert tracemalloc.get_traced_memory()[1] < 50_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("s", "branch", "cooldown"),
    [
        (R, 6, 6),
        (wsd(100, 5, cooldown=0), 100, None),
        (linear(100, 5), 100, None),
        (cosine(100, 5), 100, None),
        (inv_sqrt(100, 5, cooldown=0.2), 100, 80),
        (extend(wsd(100), 200, "rho", ramp=5).schedule, 160, 160),
        (extend(wsd(100), 200, "cooldown").schedule, 80, 80),
        (extend(wsd(100), 200, "optimal").schedule, 200, 80),
    ],
)
def test_a_schedule_knows_where_to_branch_and_where_its_cooldown_starts(s, branch, cooldown):
    assert (s.branch_step, s.cooldown_start) == (branch, cooldown)


@pytest.mark.parametrize(
    "s",
    [
        *(wsd(5000, 300, 0.2, shape, 0.01) for shape in ["linear", "1-sqrt", "exponential"]),
        cosine(5000, 300, final=0.1),
        constant(5000, 300),
        extend(wsd(2000, 300), 5000, "rho").schedule,
        extend(wsd(2000, 300), 5000, "optimal").schedule,
    ],
)
def test_the_same_landmarks_are_found_in_logged_rates(s):
    exact = Schedule.from_factors(s.factors())
    rounded = Schedule.from_factors([float(f"{3e-4 * factor:.3E}") / 3e-4 for factor in s.factors()])
    assert (exact.warmup, exact.branch_step) == (rounded.warmup, rounded.branch_step) == (300, s.branch_step)


def test_a_later_rise_is_not_taken_for_the_warmup():
    assert Schedule.from_factors([0.1, *[0.5] * 50, *[1.0] * 50]).warmup == 1


def test_a_schedule_describes_itself_in_absolute_rates():
    assert R.describe(2e-3) == (
        "warmup to 2e-3 at step 2; held at 2e-3 until step 6; linear decay from 2e-3 to 0 at step 10"
    )


def test_names_give_the_same_schedules_as_the_functions():
    assert named_schedule("wsd", 100) == wsd(100, 0, 0.2, "linear", 0)
    assert named_schedule("inv-sqrt", 100, warmup=5, cooldown=0.1) == inv_sqrt(100, 5, 0.1)
    assert named_schedule("linear", 100, final=0.1) == linear(100, final=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsd(10, 8, 0.4), r"warmup \(8 steps\) and cooldown \(4 steps\).* 10 steps"),
        (lambda: wsd(0), "steps is 0"),
        (lambda: wsd(10.5), "an integer"),
        (lambda: wsd(True), "an integer"),
        (lambda: wsd("10"), "an integer"),
        (lambda: wsd(10**8 + 1), "limit of 100,000,000"),
        (lambda: wsd(10**5000), "limit of 100,000,000"),
        (lambda: wsd(10, warmup=0.1), "warmup is 0.1"),
        (lambda: wsd(10, warmup=-1), "warmup is -1"),
        (lambda: wsd(10_000, cooldown=2000), "cooldown is 2000.*fraction"),
        (lambda: wsd(10, cooldown=math.nan), "cooldown is nan"),
        (lambda: wsd(10, cooldown=0.2, cooldown_steps=2), "Give one"),
        (lambda: wsd(10, shape="sqrt"), "'sqrt'.*1-sqrt"),
        (lambda: wsd(10, shape="exponential"), "final above 0"),
        (lambda: wsd(10, final=1.5), "final is 1.5"),
        (lambda: cosine(10, cycle=0.5), "cycle is 0.5"),
        (lambda: cosine(10, warmup=10), "leaves none"),
        (lambda: constant(10, warmup=11), "longer than the run"),
        (lambda: R(-1), "step is -1"),
        (lambda: R(1.5), "step is 1.5"),
        (lambda: R(np.arange(3)), "factors"),
        (lambda: named_schedule("wds", 10), "'wds'.*wsd"),
        (lambda: named_schedule("cosine", 10, cooldown=0.2), "cooldown is 0.2.*cosine.*wsd or inv_sqrt"),
        (lambda: named_schedule("constant", 10, final=0.0), "final is 0.0"),
        (lambda: Schedule.from_factors([1, math.nan]), "NaN at step 1"),
        (lambda: Schedule.from_factors([1, 1, -1]), "negative at step 2"),
        (lambda: Schedule.from_factors([math.inf]), "infinite at step 0"),
        (lambda: Schedule.from_factors([0, 0]), "zero"),
        (lambda: Schedule.from_factors([]), "shape"),
        (lambda: Schedule.from_factors([[1, 2]]), "shape"),
        (lambda: Schedule.from_factors(["1"]), "one number per step"),
        (lambda: Schedule.from_factors(range(10**12)), "limit"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ScheduleError, match=message):
        call()


def test_planning_imports_neither_torch_nor_scipy():
    code = "import sys, lrplan.scheduler as s; s.extend(s.wsd(9), 20)"
    code += "; print({'torch', 'scipy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
