from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_logs import LR, curve, true_losses

from lrplan.analysis import LogError, LossCurve, compare
from lrplan.analysis.planning.candidate import Loss
from lrplan.analysis.planning.comparison import TOO_CLOSE
from lrplan.analysis.planning.gain import gain_of
from lrplan.analysis.planning.history import History, choose, comparable
from lrplan.analysis.planning.target import end_at, steps_to
from lrplan.analysis.report.forecast_plot import draw
from lrplan.scheduler import METHODS, constant, cosine, extend, linear, wsd
from lrplan.scheduler.extension import scale_from

PLANNED = wsd(5000, 100)


@pytest.fixture(scope="module")
def finished():
    return compare(curve(PLANNED, seconds_per_step=1.8, tokens_per_step=1e6, parameters=124_000_000))


@pytest.fixture(scope="module")
def halfway():
    steps = np.arange(50, 2401, 50)
    lrs = LR * PLANNED.factors()
    return compare(LossCurve(lrs, steps, true_losses(lrs)[steps - 1], schedule=PLANNED, base_lr=LR), 8000)


def with_losses(seen, losses, margin=0.01):
    return [
        replace(each, loss=Loss(loss, loss - margin, loss + margin))
        for each, loss in zip(seen.candidates, losses, strict=True)
    ]


def test_each_method_ends_near_the_loss_of_the_law_that_made_the_log(finished):
    assert tuple(each.method for each in finished.candidates) == (*METHODS, "auto")
    for each in finished.candidates:
        assert each.loss.low < each.loss.value < each.loss.high
        assert (each.start, each.steps_to_train, each.hours) == (4000, 6000, pytest.approx(3.0))
    for each in finished.candidates[:-1]:  # the law is untrue of a higher learning rate, which auto may take
        assert each.loss.value == pytest.approx(true_losses(LR * each.schedule.factors())[-1], abs=0.04)


def test_a_finished_run_has_nothing_left_to_train_or_to_cool(finished):
    assert (finished.as_planned.steps_to_train, finished.cool_now) == (0, None)


def test_the_cost_of_an_unfinished_run_counts_from_where_it_is(halfway):
    assert [each.steps_to_train for each in halfway.candidates] == [5600] * 5
    assert (halfway.as_planned.steps_to_train, halfway.as_planned.hours) == (2600, None)


def test_cooling_down_now_takes_the_usual_share_of_the_run(halfway):
    assert halfway.cool_now.schedule.factors() == pytest.approx(wsd(3000, 100).factors())
    assert halfway.as_planned.loss.value < halfway.cool_now.loss.value < halfway.history.curve.losses[-1]


@settings(max_examples=25)
@given(
    steps=st.integers(500, 3000),
    warmup=st.integers(0, 50),
    cooldown=st.sampled_from([0.1, 0.3, 0.5]),
    shape=st.sampled_from(["linear", "1-sqrt", "cosine"]),
)
def test_a_log_of_wsd_lrs_is_extended_as_its_schedule_would_be(steps, warmup, cooldown, shape):
    schedule = wsd(steps, warmup, cooldown, shape)
    found, expected = (extend(s, 2 * steps) for s in (History.of(curve(schedule)).schedule, schedule))
    assert (found.start, found.shape) == (expected.start, shape)
    assert found.cooldown_steps == pytest.approx(expected.cooldown_steps, abs=1)
    assert found.rho == pytest.approx(expected.rho, rel=2e-3)


@pytest.mark.parametrize("schedule", [cosine(2000, 50, final=0.1), linear(2000, 50), constant(2000, 50)])
def test_the_other_families_are_recognised_in_a_log(schedule):
    assert History.of(curve(schedule)).schedule == schedule


def test_a_log_cut_off_in_its_cooldown_is_not_extended_to_that_floor():
    history = History.of(curve(PLANNED, until=4300))
    plan = extend(history.schedule, 10_000)
    assert (plan.start, plan.cooldown_steps) == (4000, 2000)
    assert plan.schedule(10_000) == 0
    assert "--steps" in history.notes[0].text


def test_the_advice_is_auto_and_no_fixed_method_is_predicted_to_beat_it(finished):
    assert finished.recommended is finished["auto"] is finished.candidates[-1]
    assert finished.recommended.regret == 0 < finished["same"].regret
    assert "cooldown gained" in finished.reason


def test_staying_extendable_has_the_usual_cooldown_and_its_cost(finished):
    assert not finished.recommended.plan.extendable
    assert (finished.extendable.plan.extendable, finished.extendable.plan.cooldown_steps) == (True, 2000)
    assert 0 < finished.extendable.regret <= finished["rho"].regret + 0.5


def test_the_advice_does_not_depend_on_the_forecast(finished):
    blind = compare(finished.history, forecast=False)
    assert blind.recommended.loss is None
    assert (blind.recommended.plan, blind.reason) == (finished.recommended.plan, finished.reason)


def test_no_learning_rate_above_those_that_were_tried_is_recommended_without_evidence():
    seen = compare(curve(constant(3000, 50)))
    assert max(each.plan.rho for each in seen.candidates) > 1.2
    assert seen.recommended.plan.rho <= 1
    assert not any(seen.is_close(each) for each in seen.candidates if each.plan.rho > 1.01)


def test_a_cooldown_far_shorter_than_the_advice_tries_is_never_called_equal():
    """With so low a learning rate and no weight decay, the bound sees no use in a cooldown."""
    history = History(scale_from(wsd(400, 200), 2, 0.02), 0.5, 400).with_facts(weight_decay=0.0)
    brief, usual = (compare(history, 800, lr_multiplier=0.02, cooldown=c) for c in (0.002, 0.19))
    assert history.evidence.regret(brief.chosen.schedule, brief.recommended.schedule) < TOO_CLOSE
    assert brief.waste_text(brief.chosen) == "too short"
    assert "shorter cooldown" in brief.objection(brief.chosen)
    assert usual.is_close(usual.chosen)


@pytest.mark.parametrize(("diverged_at", "limit"), [(1.0, 0.8), (1.25, 1.0), (2.0, 1.0), (2.5, 1.25)])
def test_the_advice_stays_well_below_a_learning_rate_that_diverged(finished, diverged_at, limit):
    ours = finished.history.curve
    hot = LossCurve(diverged_at * ours.lrs, ours.steps, np.where(ours.steps > 900, np.nan, ours.losses))
    seen = compare([ours, hot], lr_multiplier=diverged_at)
    assert seen.history.limit.lr == pytest.approx(limit * LR)
    assert seen.recommended.plan.rho <= limit
    assert (seen["manual"].loss, seen.waste_text(seen["manual"])) == (None, "too high")


def test_a_run_that_diverged_before_its_first_loss_limits_the_advice_too(finished):
    ours = finished.history.curve
    stuck = LossCurve(1.25 * ours.lrs, ours.steps, np.full(len(ours.steps), 7.5))
    assert compare([ours, stuck]).recommended.plan.rho <= 1


@pytest.mark.parametrize("fact", ["tokens_per_step", "parameters"])
def test_a_log_that_states_another_size_is_left_out_of_the_fit(fact):
    ours, other, silent = (curve(PLANNED, **{fact: size}) for size in (2**19, 2**20, None))
    assert comparable([other, silent], ours)[0] == (silent,)


@pytest.mark.parametrize(
    ("every", "steps", "cause"), [(2000, 10**4, "at least 5"), (50, 10**7 + 1, "at most")]
)
def test_without_a_forecast_there_is_still_advice(every, steps, cause):
    seen = compare(curve(PLANNED, every=every), steps)
    assert cause in seen.why_no_forecast
    assert [each.loss for each in seen.candidates] == [None] * 5
    assert (seen.recommended.method, gain_of(seen)) == ("auto", None)


def test_the_longest_log_goes_on_unless_it_diverged_or_another_is_named():
    short, long = curve(wsd(2000), name="short"), curve(wsd(3000), name="longer")
    broken = curve(wsd(4000), name="long")
    broken = replace(broken, losses=np.where(broken.steps > 3000, np.nan, broken.losses))
    curves = [short, broken, long]
    assert [choose(curves, name) for name in (None, "sho", "long")] == [long, short, broken]
    with pytest.raises(LogError, match="names 2 of the logs"):
        choose(curves, "lon")


def test_a_log_of_another_model_is_left_out_of_the_fit():
    ours, other, silent = (curve(PLANNED, setup=s) for s in ({"width": "768"}, {"width": "512"}, {}))
    kept, notes = comparable([other, silent], ours)
    assert kept == (silent,)
    assert "width" in notes[0].text


def test_a_gain_is_worth_what_the_scaling_law_and_the_slope_say(finished):
    candidates = with_losses(finished, (2.70, 2.69, 2.69, 2.69, 2.69))
    seen = replace(finished, candidates=tuple(candidates), recommended=candidates[1])
    seen = replace(seen, recommended=candidates[1])
    gain = gain_of(seen)
    assert 2085.43 * (1e10**-0.3658 - (1e10 + gain.extra_tokens) ** -0.3658) == pytest.approx(0.01)
    assert gain.extra_parameters == pytest.approx(5.0e6, rel=0.01)
    held = true_losses(LR * candidates[0].schedule.factors())
    assert gain.extra_steps == pytest.approx(0.01 * 2000 / (held[6000] - held[7999]), rel=0.5)

    tiny = replace(seen.history, curve=replace(seen.history.curve, parameters=100_000))
    assert gain_of(replace(seen, history=tiny)).extra_tokens is None


@pytest.mark.parametrize("steps", [3500, 12_000])
def test_the_steps_to_a_loss_are_those_of_the_run_that_ends_there(halfway, steps):
    target = steps_to(halfway, end_at(halfway, steps).loss.value)
    assert target.candidate.schedule.steps == pytest.approx(steps, rel=0.006)
    assert target.soonest < steps < (target.latest or np.inf)


def test_a_target_may_be_reached_already_or_never(finished):
    logged = finished.history.curve
    assert steps_to(finished, 3.0).reached_at == logged.steps[logged.losses <= 3.0][0]
    never = steps_to(finished, 1.0)
    assert (never.candidate, never.reached_at, never.searched_to) == (None, None, 100_000)


def test_the_plot_draws_each_method_to_its_final_loss_and_its_lr(finished):
    loss, rate = draw(finished, {each.method: each for each in finished.candidates}).axes
    lines = {line.get_label().split(":")[0]: line for line in loss.lines}
    for each, rates in zip(finished.candidates, rate.lines[1:], strict=True):
        assert lines[each.method].get_xydata()[-1] == pytest.approx([10_000, each.loss.value])
        assert rates.get_ydata()[1] == pytest.approx(LR * each.plan.rho)


def test_the_interval_from_a_training_loss_leaves_out_the_scatter_of_single_batches():
    clean = curve(PLANNED, every=1)
    noisy = replace(clean, losses=clean.losses + np.random.default_rng(0).normal(0, 0.1, 5000))
    train, val = (compare(replace(noisy, column=c)).as_planned.loss for c in ("train_loss", "val_loss"))
    assert train.low < train.value == val.value < train.high
    assert train.high - train.low < 0.1 < val.high - val.value


def test_the_run_that_goes_on_is_chosen_by_its_final_validation_loss_where_all_have_one():

    def run(name, last, final):
        return LossCurve([1e-3] * 20, [10, 20], [5.0, last], name=name, final_loss=final)

    assert choose([run("lucky batch", 3.0, 3.9), run("best", 3.5, 3.8)]).name == "best"
    assert choose([run("lower", 3.0, None), run("other", 3.5, 2.9)]).name == "lower"


def test_a_method_is_forecast_as_far_above_the_advice_as_more_compute_would_gain(finished):
    """By the law that made the log, from the planned length to four times that."""
    now, later = (true_losses(LR * wsd(steps, 100).factors())[-1] for steps in (5000, 20_000))
    gap = finished["same"].loss.value - finished.recommended.loss.value
    assert gap == pytest.approx(finished["same"].regret / 100 * (now - later) / np.log(4), rel=0.25)
