import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lrplan.scheduler import (
    METHODS,
    Schedule,
    ScheduleError,
    bound,
    constant,
    cool_down,
    cosine,
    extend,
    inv_sqrt,
    linear,
    wsd,
)

PAPER = wsd(50_000, warmup=300)


def rescaled(plan, by):
    factors = plan.schedule.factors()
    factors[plan.start :] *= by
    return Schedule.from_factors(factors)


@pytest.mark.parametrize(
    ("steps", "rho", "cooldown_steps", "level", "ratios"),
    [
        (4400, 0.8427, 1112, 0.677, [1.0820, 1.0628, 1.0617, 1.0429]),
        (6000, 0.6367, 2676, 0.828, [1.1027, 1.0362, 1.0225, 1.0158]),
        (8000, 0.5330, 4800, 0.868, [1.1456, 1.0326, 1.0088, 1.0054]),
        (16_000, 0.3754, 12_800, 0.764, [1.3490, 1.0518, 1.0234, 1.0030]),
        (32_000, 0.2727, 28_800, 0.602, [1.7159, 1.0821, 1.1121, 1.0153]),
    ],
)
def test_the_four_methods_have_their_reference_values(steps, rho, cooldown_steps, level, ratios):
    plans = {method: extend(wsd(4000), steps, method) for method in METHODS}
    assert round(plans["rho"].rho, 4) == rho
    assert plans["cooldown"].cooldown_steps == cooldown_steps
    assert round(plans["optimal"].rho, 3) == level
    assert [round(plan.bound_ratio, 4) for plan in plans.values()] == ratios
    assert {plan.start for plan in plans.values()} == {3200}


@pytest.mark.parametrize(
    ("s", "settings", "start", "rho"),
    [
        (PAPER, {"steps": 100_000}, 40_000, 0.53105),
        (PAPER, {"steps": 100_000, "ramp": 1000}, 40_000, 0.52736),
        (PAPER, {"steps": 200_000}, 40_000, 0.37381),
        (PAPER, {"steps": 200_000, "ramp": 1000}, 40_000, 0.37188),
        (PAPER, {"steps": 100_000, "start": 50_000}, 50_000, 0.52772),
        (Schedule.from_json(extend(PAPER, 100_000).schedule.to_json()), {"steps": 200_000}, 80_000, 0.32861),
        (Schedule.from_factors(PAPER.factors()), {"steps": 100_000}, 40_000, 0.53105),
    ],
)
def test_rho_has_its_reference_values(s, settings, start, rho):
    plan = extend(s, **settings)
    assert (plan.start, round(plan.rho, 5)) == (start, rho)


def test_with_no_root_rho_is_the_level_of_the_lowest_bound_and_says_so():
    plan = extend(extend(wsd(4000), 8000, "same").schedule, 16_000)
    assert round(plan.rho, 4) == 0.3315
    assert "no root" in plan.notes[0]
    assert extend(wsd(8000), 16_000, tuned=wsd(4000)).schedule == plan.schedule


HISTORIES = st.builds(
    lambda family, steps: family(steps),
    st.sampled_from(
        [
            lambda steps: wsd(steps, 5),
            lambda steps: wsd(steps, 0, 0.5, "1-sqrt", 0.1),
            lambda steps: wsd(steps, 3, 0.1, "exponential", 0.01),
            lambda steps: cosine(steps, 5, final=0.1),
            linear,
            constant,
            lambda steps: inv_sqrt(steps, 5, 0.2),
            lambda steps: extend(wsd(steps // 2, 2), steps, "rho", ramp=3).schedule,
            lambda steps: extend(wsd(steps // 2, 2), steps, "optimal").schedule,
            lambda steps: cool_down(wsd(2 * steps, 2), steps // 2, steps),
            lambda steps: Schedule.from_factors([0, *linear(steps - 3).factors() * 3e-4, 0, 0]),
        ]
    ),
    st.integers(20, 400),
)


@given(HISTORIES, st.integers(4, 900), st.none() | st.floats(0, 1), st.integers(0, 3))
@example(constant(42), 11, None, 1)  # the ramp takes a step from the cooldown of rho, and not of same
def test_every_method_keeps_the_history_and_reports_its_own_schedule(s, more, share, ramp):
    steps, start = s.steps + more, None if share is None else round(share * s.steps)
    lr = bound(s.tuned).best_lr
    for method in METHODS:
        plan = extend(s, steps, method, start, ramp)
        factors, b = plan.schedule.factors(), bound(plan.schedule)
        assert factors.size == steps
        assert factors[: plan.start].tobytes() == s.factors()[: plan.start].tobytes()
        assert factors[plan.start :].min() > 0
        assert factors[plan.start + plan.ramp] == pytest.approx(plan.rho, rel=1e-12)
        assert plan.bound_ratio == pytest.approx(
            b.at(lr) / bound(linear(steps, s.warmup)).best_value, rel=1e-10
        )
        assert Schedule.from_json(plan.schedule.to_json()) == plan.schedule
        assert plan.schedule.tuned == s.tuned
        if method == "rho" and not any("no root" in note for note in plan.notes):
            assert plan.bound_ratio <= extend(s, steps, "same", start, ramp).bound_ratio * (1 + 1e-6)
        if method == "rho" and not any("used instead" in note for note in plan.notes):
            assert b.best_lr == pytest.approx(lr, rel=1e-10)


@given(HISTORIES, st.integers(1, 900))
def test_no_other_level_ends_lower_than_the_optimal_one(s, more):
    plan, lr = extend(s, s.steps + more, "optimal"), bound(s.tuned).best_lr
    assert all(bound(plan.schedule).at(lr) < bound(rescaled(plan, by)).at(lr) for by in (0.999, 1.001))


@given(HISTORIES, st.integers(1, 60))
def test_the_cooldown_method_agrees_with_trying_every_length(s, more):
    plan, lr = extend(s, s.steps + more, "cooldown"), bound(s.tuned).best_lr
    steps = plan.schedule.steps
    tried = [
        extend(s, steps, "same", cooldown=length / steps).schedule
        for length in range(1, steps - plan.start + 1)
    ]
    misses = np.log([lr / bound(schedule).best_lr for schedule in tried])
    first_root = np.argmax(misses <= 0) + 1 if misses.min() <= 0 else misses.size
    assert plan.cooldown_steps == np.abs(misses[:first_root]).argmin() + 1


def test_same_is_the_wsd_schedule_of_the_new_length():
    plan = extend(wsd(100, 10, 0.3, "1-sqrt", 0.1), 300, "same", ramp=20)
    assert plan.schedule.factors().tolist() == wsd(300, 10, 0.3, "1-sqrt", 0.1).factors().tolist()
    assert (plan.rho, plan.ramp, plan.notes) == (1, 0, ())


def test_same_keeps_the_level_in_force_at_the_branch():
    first = extend(wsd(100), 200)
    assert extend(first.schedule, 400, "same").rho == first.rho
    assert extend(first.schedule, 400, "same", start=80).rho == 1


def test_a_ramp_is_a_straight_line_from_the_factor_before_the_branch():
    plan = extend(PAPER, 100_000, ramp=1000)
    expected = 1 + (plan.rho - 1) * np.arange(1001) / 1000
    np.testing.assert_allclose(plan.schedule.factors()[40_000:41_001], expected, rtol=1e-14)


def test_a_branch_inside_the_warmup_finishes_it():
    plan = extend(wsd(100, 20), 200, "same", start=5)
    np.testing.assert_allclose(plan.schedule.factors(), wsd(200, 20).factors(), rtol=1e-14)
    assert "warmup" in plan.notes[0]


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (extend(wsd(100), 110, "same", start=100), "cut from 22 steps to the 10"),
        (extend(cosine(100), 200), "jumps up at step 100"),
        (extend(constant(1000), 1100, start=500, cooldown=0.5), "times the highest"),
        (extend(wsd(100), 400, "cooldown"), "all 320 steps"),
        (extend(wsd(100), 200, "optimal", cooldown=0.3), "cooldown=0.3 is not used"),
        (extend(wsd(100), 200, "optimal", shape="cosine"), "shape=cosine is not used"),
    ],
)
def test_what_a_user_would_not_expect_is_noted(plan, words):
    assert words in " ".join(plan.notes)


def test_the_json_of_an_extension_stays_small():
    s = wsd(100_000, 300)
    for _ in range(3):
        s = extend(s, 2 * s.steps, ramp=100).schedule
    assert len(s.to_json()) < 2000


@pytest.mark.parametrize("measured", [80, 100, 200])
def test_measured_gradient_norms_enter_the_equation_for_rho(measured):
    norms = np.maximum(2.5 - np.arange(200) / 40, 1)
    plan = extend(wsd(100), 200, grad_norms=norms[:measured])
    tuned = bound(wsd(100), grad_norms=norms[:100]).best_lr
    assert bound(plan.schedule, grad_norms=norms).best_lr == pytest.approx(tuned, rel=1e-10)
    assert plan.rho > extend(wsd(100), 200).rho + 0.025


def test_a_root_whose_bound_is_worse_than_that_of_same_is_not_offered():
    norms = np.maximum(4 - np.arange(200) / 20, 1)
    plan = extend(wsd(100), 200, grad_norms=norms)
    assert plan.schedule == extend(wsd(100), 200, "same").schedule
    assert "worse than that of same" in plan.notes[0]


def test_a_cooldown_from_a_plateau_falls_in_even_steps():
    s = cool_down(wsd(100, 10), 40, 50)
    assert s.factors().tolist() == [
        *wsd(100, 10).factors()[:40],
        1,
        0.9,
        0.8,
        0.7,
        0.6,
        0.5,
        0.4,
        0.3,
        0.2,
        0.1,
    ]
    assert (s.branch_step, s.cooldown_start, s.tuned, s(50)) == (40, 40, wsd(100, 10), 0)


@pytest.mark.parametrize(("start", "level"), [(0, 0.01), (5, 0.505), (90, 0.5), (100, 0.05)])
def test_a_cooldown_starts_from_the_level_reached(start, level):
    s = cool_down(wsd(100, 10), start, start + 2)
    assert s.factors()[start:] == pytest.approx([level, level / 2])


def test_an_exponential_cooldown_takes_the_tuned_floor():
    assert cool_down(wsd(100, final=0.01), 40, 50, "exponential")(45) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extend(wsd(100), 100), "100 steps is not longer"),
        (lambda: extend(wsd(100), 200, start=101), "101 is past the end"),
        (lambda: extend(wsd(100), 200, start=-1), "start is -1"),
        (lambda: extend(wsd(100), 200, "best"), "'best'.*same, rho"),
        (lambda: extend(wsd(100), 200, ramp=120), "ramp of 120"),
        (lambda: extend(wsd(100), 200, cooldown=40), "cooldown is 40"),
        (lambda: extend(wsd(100), 10**9), "limit"),
        (lambda: extend(wsd(100), 200, grad_norms=np.ones(7)), "length 7.*80 or 100 or 200"),
        (lambda: extend(wsd(100), 200, tuned=100), "tuned is 100"),
        (lambda: extend(wsd(100), 200, shape="exponential"), "Set final above 0.*another shape"),
        (lambda: cool_down(wsd(100), 40, 10), "from step 40 cannot end at step 10"),
        (lambda: cool_down(wsd(100), 101, 110), "past the end"),
        (lambda: cool_down(wsd(100), 40, 50, "exponential"), "never reaches 0"),
        (lambda: cool_down(Schedule.from_factors([1, 0]), 1, 5), "already 0"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ScheduleError, match=message):
        call()
