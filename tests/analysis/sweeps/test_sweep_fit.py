from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.analysis import LogError, LossCurve, fit_sweep
from lrplan.analysis.logs.schedule_fit.kind import kind_of
from lrplan.analysis.sweeps.lr_fit import LRFit
from lrplan.scheduler import bound, constant, cosine, inv_sqrt, linear, wsd

LRS = np.array([2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3])


def runs(schedule, lrs=LRS):
    """Runs whose final loss is the bound itself."""
    theory = bound(schedule, distance=0.05, grad_norms=1.0)
    steps = [schedule.steps // 2, schedule.steps]
    return [
        LossCurve(lr * schedule.factors(), steps, [9, 3 + 20 * theory.at(lr)], name=f"{lr:g}") for lr in lrs
    ]


@given(st.floats(3e-4, 3e-3), st.floats(1, 100), st.floats(0, 5))
def test_losses_that_follow_the_loss_model_give_its_minimum(best, b, c):
    fit = LRFit(LRS, b * best**2 / LRS + b * LRS + c)
    assert (fit.low, fit.best_lr, fit.high) == pytest.approx((best,) * 3, rel=1e-5)
    assert fit.best_loss == pytest.approx(2 * b * best + c)


def test_the_interval_holds_the_true_best_lr_nine_times_in_ten_or_a_little_more():
    noise = np.random.default_rng(0).normal(0, 0.002, (300, len(LRS)))
    fits = [LRFit(LRS, 2e-5 / LRS + 20 * LRS + 2.9 + row) for row in noise]
    assert 0.87 <= np.mean([fit.low <= 1e-3 <= fit.high for fit in fits]) <= 0.98


def test_three_lrs_say_only_that_the_minimum_lies_between_the_outer_two():
    fit = LRFit([5e-4, 1e-3, 2e-3], [3.02, 3.0, 3.01])
    assert (fit.low, fit.high, fit.edge) == (5e-4, 2e-3, None)
    assert fit.describe_interval() == "5e-4 to 2e-3 (whole grid)"


@pytest.mark.parametrize(
    ("losses", "interval"),
    [
        ([3.01, 3.0, 3.005], "above 5e-4"),
        ([3.03, 3.002, 3.0], "above 5e-4"),
        ([3.001, 3.0, 3.03], "below 2e-3"),
    ],
)
def test_an_end_of_the_grid_whose_run_is_as_good_as_the_best_is_no_limit(losses, interval):
    assert LRFit([5e-4, 1e-3, 2e-3], losses).describe_interval() == interval


@pytest.mark.parametrize(
    ("losses", "edge"), [([4, 3.5, 3.2, 3.1, 3], "highest"), ([3, 3.1, 3.2, 3.5, 4], "lowest")]
)
def test_losses_that_only_fall_or_only_rise_are_at_the_edge(losses, edge):
    assert LRFit(LRS, losses).edge == edge


def test_equal_losses_have_no_best_lr():
    assert LRFit(LRS, [3.0] * 5).best_lr is None


def test_a_sweep_that_obeys_the_bound_shows_its_transfer_and_its_exponent():
    schedules = [wsd(steps, warmup=10, cooldown=c) for steps in (500, 2000) for c in (0.2, 0.6)]
    sweep = fit_sweep(curve for schedule in reversed(schedules) for curve in runs(schedule))
    assert [member.is_reference for member in sweep.schedules] == [True, False, True, False]
    for member, schedule in zip(sweep.schedules, schedules, strict=True):
        assert member.fit.best_lr == pytest.approx(bound(schedule, distance=0.05).best_lr)
        assert member.predicted_lr == pytest.approx(member.fit.best_lr)
    assert [horizon.exponent for horizon in sweep.horizons] == pytest.approx([0.5, 0.5], abs=0.02)
    assert not sweep.notes


def test_diverged_and_unfinished_runs_are_left_out_by_name():
    schedule = wsd(1000, warmup=10)
    good, (nan, high, early) = runs(schedule), runs(schedule, [0.01, 0.02, 0.03])
    bad = [
        replace(nan, losses=[9, np.nan]),
        replace(high, losses=[4, 7]),
        replace(early, steps=[100, 200], losses=[9, 8]),
    ]
    sweep = fit_sweep(good + bad)
    assert sweep.schedules[0].fit.lrs == tuple(LRS)
    assert sweep.notes == (
        "Left out 2 runs that diverged: '0.01', '0.02'.",
        "Left out 1 run that did not reach the end of the schedule: '0.03'.",
    )


def test_noisy_training_losses_are_averaged_and_not_taken_for_divergence():
    steps, rng = np.arange(1, 5001), np.random.default_rng(0)
    curves = [
        LossCurve(lr * wsd(5000).factors(), steps, final + rng.normal(0, 0.3, 5000), column="train_loss")
        for lr, final in zip(LRS, 2 + 2e-4 / LRS + 200 * LRS, strict=True)
    ]
    (member,) = fit_sweep(curves).schedules
    assert len(member.runs) == 5 and member.fit.best_lr == pytest.approx(1e-3, rel=0.1)


def test_runs_of_another_model_are_fitted_apart():
    curves = [replace(curve, setup={"width": width}) for width in "12" for curve in runs(wsd(1000))]
    assert [(m.setup, len(m.runs)) for m in fit_sweep(curves).schedules] == [("width 1", 5), ("width 2", 5)]


def test_the_loss_on_the_complete_split_is_used_only_where_every_run_has_it():
    curves = runs(wsd(1000))
    final = [replace(curve, final_loss=curve.losses[-1] + 0.035) for curve in curves]
    best = [fit_sweep(these).schedules[0].fit.best_loss for these in (curves, final, final[:2] + curves[2:])]
    assert best == pytest.approx([best[0], best[0] + 0.035, best[0]])


def test_too_few_learning_rates_are_refused_with_what_was_found():
    with pytest.raises(LogError, match=r"linear cooldown 0.2 over 1,000 steps at 1e-3 and 2e-3"):
        fit_sweep(runs(wsd(1000), [1e-3, 2e-3, 2e-3]))


@pytest.mark.parametrize(
    ("schedule", "name"),
    [
        (constant(1000, warmup=50), "a constant learning rate"),
        (linear(1000, warmup=50), "linear decay"),
        (cosine(1000, warmup=50, final=0.1), "cosine decay to 0.1"),
        (wsd(1000, cooldown=0.25, shape="exponential", final=0.01), "exponential cooldown 0.25 to 0.01"),
        (wsd(60, warmup=5, cooldown=0.1, shape="1-sqrt"), "1-sqrt cooldown 0.1"),
        (wsd(60, warmup=5, cooldown=0.2, shape="cosine"), "cosine cooldown 0.2"),
        (inv_sqrt(1000, warmup=50), "another schedule"),
    ],
)
def test_a_schedule_is_named_from_its_learning_rates(schedule, name):
    assert str(kind_of(3e-4 * schedule.factors())) == name
