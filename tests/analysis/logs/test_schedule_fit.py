"""Rates rebuilt from sparse samples, against the schedules that they were sampled from."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.analysis import LogError, read_curve, read_curves
from lrplan.analysis.logs.schedule_fit.fit import Hints
from lrplan.analysis.logs.schedule_fit.rebuild import fill
from lrplan.analysis.logs.schedule_fit.samples import Rows
from lrplan.scheduler import Schedule, constant, cosine, extend, inv_sqrt, linear, wsd


@pytest.fixture
def sampled(tmp_path):
    def read(lrs, every, /, first=None, offset=1, digits=17, **options):
        steps = range(every if first is None else first, len(lrs) + offset, every)
        rows = [f"{n},{lrs[n - offset]:.{digits}g},{3 + 1 / (n + 1)}\n" for n in steps]
        (tmp_path / "log.csv").write_text("step,lr,loss\n" + "".join(rows))
        return read_curve(tmp_path / "log.csv", **options)

    return read


def filled(x, y):
    """From the first sample to the last."""
    return fill(Rows(x, y, np.full(len(y), 1e-11)), Hints(x[-1] + 1)).lrs[x[0] :]


def as_schedule(curve):
    return Schedule.from_factors(curve.lrs / curve.peak_lr)


@pytest.mark.parametrize("shape", ["linear", "1-sqrt", "cosine", "exponential"])
@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("every", [1, 50, 128])
def test_a_cooldown_begins_at_its_own_step_whatever_its_shape(sampled, shape, offset, every):
    true = 1e-3 * wsd(10_000, warmup=300, cooldown=0.2, shape=shape, final=0.1).factors()
    curve = sampled(true, every, offset=offset)
    assert as_schedule(curve).branch_step == 8000
    assert as_schedule(curve).warmup == 300
    np.testing.assert_allclose(curve.lrs, true[: len(curve.lrs)], atol=5e-7)


def test_corners_that_are_not_round_numbers_are_found_between_the_samples(sampled):
    true = 3e-4 * wsd(9_000, warmup=437, cooldown_steps=1777).factors()
    np.testing.assert_allclose(sampled(true, 100).lrs, true, rtol=1e-9)


@pytest.mark.parametrize(
    "schedule",
    [cosine(8000, warmup=363, final=0.1), linear(8000, warmup=363), inv_sqrt(8000, warmup=1363)],
    ids=["cosine", "linear", "inv_sqrt"],
)
def test_a_peak_between_two_samples_is_restored(sampled, schedule):
    curve = sampled(schedule.factors(), 100)
    assert abs(curve.lrs.argmax() - schedule.warmup) <= 1
    np.testing.assert_allclose(curve.lrs, schedule.factors(), atol=1e-3)


@pytest.mark.parametrize("offset", [0, 1])
def test_sudden_drops_stay_sudden(sampled, offset):
    true = 1e-3 * constant(10_000, warmup=200).factors()
    true[8000:] *= 0.3
    true[9000:] *= 0.3
    curve = sampled(true, 50, offset=offset)
    np.testing.assert_allclose(curve.lrs, true[: len(curve.lrs)], rtol=1e-9)


@pytest.mark.parametrize(("method", "ramp"), [("rho", 0), ("rho", 500), ("optimal", 0), ("cooldown", 0)])
def test_an_extended_run_is_rebuilt_with_all_its_stages(sampled, method, ramp):
    schedule = extend(wsd(5000, warmup=200), steps=10_000, method=method, ramp=ramp).schedule
    np.testing.assert_allclose(sampled(schedule.factors(), 50).lrs, schedule.factors(), rtol=1e-9)


@pytest.mark.parametrize("every", [1, 10, 50, 128])
@pytest.mark.parametrize("shape", ["linear", "1-sqrt", "cosine"])
def test_lrs_that_were_rounded_for_printing_still_show_the_corner(sampled, every, shape):
    true = 6e-4 * wsd(20_000, warmup=700, cooldown=0.2, shape=shape).factors()
    curve = sampled(true, every, digits=3)
    assert as_schedule(curve).branch_step == 16_000
    np.testing.assert_allclose(curve.lrs, true[: len(curve.lrs)], atol=2e-6)


@pytest.mark.parametrize("every", [1, 10, 250])
def test_the_flat_top_of_a_rounded_cosine_is_not_a_plateau_to_branch_from(sampled, every):
    true = 3e-4 * cosine(10_000, warmup=500, final=0.1).factors()
    curve = sampled(true, every, digits=3)
    assert as_schedule(curve).branch_step == 10_000
    np.testing.assert_allclose(curve.lrs, true, atol=3e-6)


@pytest.mark.parametrize("every", [10, 200])
@pytest.mark.parametrize("peak", [2e-5, 1.2e-4, 3e-4, 1.8e-3])
@pytest.mark.parametrize("family", [cosine, linear])
def test_no_stair_of_a_rounded_decay_is_the_lr_to_go_on_at(sampled, family, peak, every):
    curve = sampled((peak * family(20_000, warmup=700, final=0.1).factors()).round(6), every, first=1)
    plan = extend(as_schedule(curve), 40_000, method="same")
    assert (plan.start, plan.rho) == (len(curve.lrs), 1)


def test_equal_rows_on_both_sides_of_a_rounded_peak_are_no_plateau(sampled):
    curve = sampled((1.8e-3 * cosine(19_560, warmup=2000).factors()).round(6), 200)
    assert as_schedule(curve).branch_step == len(curve.lrs)


def test_a_floor_that_was_really_held_after_a_rounded_cosine_stays_a_plateau(sampled):
    true = 3e-4 * np.append(cosine(10_000, warmup=500, final=0.1).factors(), np.full(3000, 0.1))
    curve = sampled(true, 10, digits=3)
    assert extend(as_schedule(curve), 20_000, method="same").rho == pytest.approx(0.1)
    assert curve.lrs[550] > curve.lrs[650]


@pytest.mark.parametrize(("every", "offset"), [(1, 1), (10, 0), (10, 1), (250, 0), (250, 1)])
@pytest.mark.parametrize("peak", [3e-4, 1e-3])
def test_lrs_printed_with_six_decimals_keep_their_warmup_and_their_corner(sampled, peak, every, offset):
    steps = np.arange(10_000)
    true = peak * np.minimum((steps + 1) / 500, (10_000 - steps) / 2000).clip(0, 1)
    curve = sampled((true - 1e-12).round(6), every, first=every * offset, offset=offset)
    assert as_schedule(curve).branch_step == 8000
    np.testing.assert_allclose(curve.lrs, true[: len(curve.lrs)], atol=0.005 * peak)


def test_a_late_log_with_a_slowly_rising_lr_is_not_taken_for_a_warmup(sampled):
    with pytest.raises(LogError, match="rising again"):
        sampled(np.linspace(0.75, 1, 6000), 10, first=5000)


def test_a_log_that_begins_late_in_its_warmup_says_that_the_rest_was_filled_in(sampled):
    assert "extrapolated to step 0" in sampled(wsd(5000, warmup=1000).factors(), 10, first=700).notes[-1]


def write_log(path, lrs, first):
    rows = [f"{n},{lrs[n - 1]},{3 + 1 / n}\n" for n in range(first, len(lrs) + 1, 10)]
    path.write_text("step,lr,loss\n" + "".join(rows))
    return path


def test_a_branch_at_a_lower_lr_is_joined_to_the_run_whose_plateau_it_follows(tmp_path):
    parent = wsd(5000, warmup=200)
    true = extend(parent, 10_000).schedule.factors()
    logs = [write_log(tmp_path / "a.csv", parent.factors(), 10), write_log(tmp_path / "b.csv", true, 4010)]
    np.testing.assert_allclose(read_curves(logs)[1].lrs, true, rtol=1e-9)


@pytest.mark.parametrize("first", [2010, 4010], ids=["inside the plateau", "a cooldown"])
def test_a_late_log_of_another_base_lr_is_not_joined(tmp_path, first):
    lrs = wsd(5000, warmup=200).factors()
    with pytest.raises(LogError, match="earlier learning rates are not known"):
        read_curves([write_log(tmp_path / "a.csv", lrs, 10), write_log(tmp_path / "b.csv", lrs / 2, first)])


def test_a_log_that_begins_after_its_warmup_is_refused_until_the_length_is_given(sampled):
    true = 3e-4 * wsd(10_000, warmup=1000).factors()
    with pytest.raises(LogError, match=r"after any warmup.*--warmup"):
        sampled(true, 100, first=1200)
    curve = sampled(true, 100, first=1200, warmup=1000)
    np.testing.assert_allclose(curve.lrs, true, atol=0.01 * 3e-4)
    assert "linear warmup of 1,000 steps" in " ".join(curve.notes)


def test_a_warmup_that_the_log_contradicts_is_refused(sampled):
    with pytest.raises(LogError, match="warmup of 5,000 steps does not fit"):
        sampled(wsd(10_000, warmup=1000).factors(), 100, first=1200, warmup=5000)


def test_one_row_inside_the_warmup_is_used_and_the_assumption_is_stated(sampled):
    true = cosine(8000, warmup=363).factors()
    assumed, told = sampled(true, 200), sampled(true, 200, warmup=363)
    assert "one row lies in the warmup" in " ".join(assumed.notes)
    np.testing.assert_allclose(assumed.lrs, true, atol=0.01)
    np.testing.assert_allclose(told.lrs, true, atol=1e-3)


def test_a_warmup_between_the_first_two_rows_is_not_stretched_in_silence(sampled):
    true = wsd(10_000, warmup=300).factors()
    assert "assumed to rise linearly until step 500" in sampled(true, 500, first=0, offset=0).notes[-1]
    told = sampled(true, 500, first=0, offset=0, warmup=300)
    np.testing.assert_allclose(told.lrs, true[: len(told.lrs)])


def test_a_log_that_begins_deep_in_its_decay_is_refused_even_with_its_warmup(sampled):
    with pytest.raises(LogError, match="already falling"):
        sampled(wsd(10_000, warmup=100).factors(), 50, first=8500, warmup=100)


def test_a_second_warmup_is_not_taken_for_the_first(sampled):
    true = np.concatenate([linear(5000).factors(), cosine(5000, warmup=500).factors()])
    with pytest.raises(LogError, match="rising again"):
        sampled(true, 50, first=5050)


def test_a_decay_that_two_round_lrs_could_have_begun_is_refused(sampled):
    # Its line is 2e-3 at step 0, but the run reached only 1e-3, at step 500.
    steps = np.arange(1100)
    lrs = np.minimum(steps / 500, (1000 - steps) / 500).clip(0) * 1e-3
    with pytest.raises(LogError, match="--warmup"):
        sampled(lrs[:1000], 100, first=600)


@pytest.mark.parametrize(("peak", "decimals"), [(3e-4, 4), (1e-3, 4), (5e-5, 5), (6e-4, 4)])
@pytest.mark.parametrize(
    "schedule", [wsd(10_000, 300), cosine(10_000, 300, final=0.1)], ids=["wsd", "cosine"]
)
def test_lrs_that_are_too_coarse_are_refused_until_the_schedule_is_given(sampled, schedule, peak, decimals):
    true = peak * schedule.factors()
    with pytest.raises(LogError, match=r"too coarse.*--steps, --lr"):
        sampled(true.round(decimals), 50)
    assert "differ" not in sampled(true.round(decimals), 50, lrs=true).notes[-1]


def test_round_lrs_that_drop_by_steps_are_exact_and_not_coarse(sampled):
    true = np.repeat([1e-3, 1e-4, 1e-5], [6000, 3000, 1000])
    np.testing.assert_allclose(sampled(true, 50, warmup=0).lrs, true)


@pytest.mark.parametrize("late", [0, 5], ids=["at a logged step", "between logged steps"])
@pytest.mark.parametrize("placeholder", [0, -1, 1e-3, "the last", "the last evaluation's"])
@pytest.mark.parametrize("schedule", [wsd(2000, 200), cosine(2000, 200, final=0.1)], ids=["wsd", "cosine"])
def test_a_placeholder_on_the_rows_of_evaluations_is_not_a_sample(tmp_path, schedule, placeholder, late):
    true, lines = 1e-3 * schedule.factors(), ["step,lr,train_loss,val_loss"]
    for n in range(10, 2001, 10):
        lines.append(f"{n},{true[n - 1]},3.0,")
        if n % 100 == 50:
            stale = {"the last": true[n - 11 + 2 * late], "the last evaluation's": true[max(n - 101, 0)]}
            lines.append(f"{n + late},{stale.get(placeholder, placeholder)},,3.1")
    (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
    np.testing.assert_allclose(read_curve(tmp_path / "log.csv").lrs, true, rtol=1e-6)


@pytest.mark.parametrize("placeholder", [0, -1])
def test_a_placeholder_on_the_last_row_alone_is_not_a_sample(sampled, placeholder):
    true = 1e-3 * cosine(2000, 200, final=0.1).factors()
    np.testing.assert_allclose(sampled(np.append(true[:-1], placeholder), 10).lrs, true, rtol=1e-6)


@pytest.mark.parametrize("steps", [19_560, 18_865])
def test_a_float32_cosine_that_prints_0_at_its_end_is_not_read_one_step_late(sampled, steps):
    s = np.arange(steps, dtype=np.float32)  # as in llm.c
    decay = 0.5 * (1 + np.cos(np.float32(np.pi) * ((s - 700) / np.float32(steps - 700))))
    true = (np.float32(6e-4) * np.where(s < 700, (s + 1) / 700, decay)).astype(float)
    assert true[-1] == 0
    np.testing.assert_allclose(sampled(true, 1, digits=3).lrs, true, atol=3e-10)


@pytest.mark.parametrize("digits", [3, 17])
@pytest.mark.parametrize("name", ["restarts", "quadratic", "triangles", "log warmup"])
def test_a_schedule_of_no_family_still_agrees_with_every_row(sampled, name, digits):
    s = np.arange(6000)
    body = {
        "restarts": (1 + np.cos(np.pi * (s % 2000) / 2000)) / 2,
        "quadratic": (1 - s / 6000) ** 2,
        "triangles": 0.1 + 0.9 * abs(s % 1000 / 500 - 1),
        "log warmup": np.minimum(np.log(s + 2) / np.log(900), (6000 - s) / 1000),
    }[name]
    true = 3e-4 * np.minimum(body, (s + 1) / 100)
    lrs = sampled(true, 10, digits=digits).lrs
    np.testing.assert_allclose(lrs[9::10], true[9::10], rtol=10.0 ** (1 - digits), atol=1e-10)
    assert abs(lrs - true).mean() < 0.003 * 3e-4


def test_a_log_that_resumes_deep_in_its_decay_is_asked_for_all_that_it_needs_at_once(sampled):
    with pytest.raises(LogError, match=r"already falling.*--steps, --lr, --schedule, --warmup"):
        sampled(cosine(10_000, warmup=100).factors(), 10, first=6000)


@given(st.lists(st.tuples(st.integers(1, 40), st.sampled_from([0, 0.1, 0.11, 0.5, 0.9, 1])), min_size=1))
def test_any_samples_are_met_exactly_by_finite_lrs_that_are_not_negative(points):
    x, y = np.cumsum([gap for gap, _ in points]), np.array([rate for _, rate in points], dtype=float)
    rates = filled(x, y)
    assert len(rates) == x[-1] - x[0] + 1
    np.testing.assert_allclose(rates[x - x[0]], y, rtol=0, atol=2e-11)
    assert np.isfinite(rates).all() and rates.min() >= 0


@given(st.integers(3, 8), st.integers(1000, 3000), st.integers(4, 20), st.integers(2, 97))
def test_any_linear_wsd_with_a_few_samples_in_each_part_is_rebuilt_exactly(rising, plateau, falling, every):
    warmup, cooldown = rising * every + 1, falling * every + 2
    true = wsd(warmup + plateau + cooldown, warmup=warmup, cooldown_steps=cooldown).factors()
    x = np.arange(0, len(true), every)
    np.testing.assert_allclose(filled(x, true[x]), true[: x[-1] + 1], rtol=1e-9)
