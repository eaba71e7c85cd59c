"""The curves here come from another law than the one that is fitted, summed over every step."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lrplan.analysis.forecast.predict import fit_forecast
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.scheduler import cosine


def rates(steps, cooldown=0.2, peak=5e-4, warmup=100):
    step = np.arange(steps)
    return (
        peak * np.minimum(1, (step + 1) / warmup) * np.minimum(1, (steps - step) / max(cooldown * steps, 1))
    )


def true_losses(lrs, steps):
    area = np.cumsum(lrs)
    noise = [
        (lrs[:t] ** 1.75 * area[:t] ** -0.2 / (area[t - 1] - area[:t] + 0.01) ** 1.05).sum() for t in steps
    ]
    return 2.7 + 0.6 * area[np.asarray(steps) - 1] ** -0.55 + 6 * np.array(noise)


def run(lrs, count=100, noise=0.001, seed=0, name=""):
    steps = np.linspace(0, len(lrs), count + 1).astype(int)[1:]
    losses = true_losses(lrs, steps) + noise * np.random.default_rng(seed).standard_normal(count)
    return LossCurve(lrs, steps, losses, name=name)


def changed(curve, where, losses, name=""):
    new = curve.losses.copy()
    new[where] = losses
    return LossCurve(curve.lrs, curve.steps, new, name=name)


def end(forecast, lrs):
    return forecast.predict(lrs, [len(lrs)])[0]


def width(forecast, lrs, level=0.9):
    low, high = forecast.interval(lrs, [len(lrs)], level)
    return high[0] - low[0]


RUN = run(rates(10_000))
LONGER = rates(20_000)


@pytest.fixture(scope="module")
def forecast():
    return fit_forecast([RUN])


@pytest.mark.parametrize("lrs", [LONGER, rates(40_000), rates(20_000, 0.6), rates(10_000, 0.9)])
def test_one_run_predicts_other_lengths_and_cooldowns(forecast, lrs):
    truth = true_losses(lrs, [len(lrs)])[0]
    low, high = forecast.interval(lrs, [len(lrs)])
    assert end(forecast, lrs) == pytest.approx(truth, abs=0.015)
    assert low[0] < truth < high[0]


def test_a_clean_run_needs_no_notes(forecast):
    assert forecast.notes == forecast.notes_on(LONGER, [20_000]) == ()


def test_a_run_of_300_steps_with_ten_losses_is_enough():
    short, longer = (rates(steps, peak=3e-3, warmup=15) for steps in (300, 600))
    fitted, truth = fit_forecast(run(short, count=10, noise=0.005)), true_losses(longer, [300, 600])
    low, high = fitted.interval(longer, [600])
    assert abs(end(fitted, longer) - truth[1]) < 0.2 * (truth[0] - truth[1])
    assert low[0] < truth[1] < high[0]


def test_a_steep_start_does_not_make_a_far_forecast_optimistic():
    steps, lrs = np.arange(500, 7501, 500), rates(75_000, cooldown=0, peak=1e-3)
    losses = 2.6 + 25 / np.sqrt(steps) + 3000 / steps**1.5
    truth = 2.6 + 25 / np.sqrt(75_000) + 3000 / 75_000**1.5
    assert end(fit_forecast(LossCurve(lrs, steps, losses)), lrs) == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("count", [20, 5])
def test_a_short_run_on_a_plateau_may_end_far_below_its_forecast(count):
    # A model of width 32 on a cosine schedule. Extended to 400 steps, it ended at `truth`.
    losses = [
        *(5.971, 5.357, 5.125, 5.088, 5.063, 5.055, 5.051, 5.048, 5.028, 4.991),
        *(4.961, 4.935, 4.921, 4.889, 4.871, 4.856, 4.848, 4.844, 4.842, 4.841),
    ]
    lrs, steps = 4e-3 * cosine(200, warmup=10).factors(), np.linspace(0, 200, count + 1)[1:]
    fitted = fit_forecast(LossCurve(lrs, steps, losses[20 // count - 1 :: 20 // count]))
    assert "plateau" in fitted.notes[-1]
    for peak, truth in ((4e-3, 4.242), (8.5e-4, 4.531)):
        longer = np.append(lrs, rates(200, cooldown=0.4, peak=peak, warmup=1))
        low, high = fitted.interval(longer, 400)
        assert low < truth < high < losses[-1] + 0.15


def test_a_short_run_that_has_settled_is_not_taken_for_a_plateau():
    def settled(lrs, steps):
        return 1.2 + 0.003 / np.sqrt(np.cumsum(lrs)[steps - 1]) + 500 * lrs[steps - 1]

    lrs, longer = (rates(steps, cooldown=1, peak=2e-5, warmup=1) for steps in (500, 1000))
    steps = np.arange(25, 501, 25)
    fitted = fit_forecast(LossCurve(lrs, steps, settled(lrs, steps)))
    assert end(fitted, longer) == pytest.approx(settled(longer, 1000), abs=0.003)
    assert width(fitted, longer) < 0.01


def test_a_stated_weight_decay_replaces_the_usual_one(forecast):
    # Without weight decay the weights grow and the effective learning rate falls, so progress slows.
    far = rates(100_000)
    none, usual, strong = (end(fit_forecast(replace(RUN, weight_decay=decay)), far) for decay in (0, 0.1, 1))
    assert usual == end(forecast, far)
    assert none > usual + 0.002
    assert abs(strong - usual) > 0.002


def test_logs_with_different_weight_decays_are_pointed_out():
    curves = [replace(RUN, weight_decay=0.1), replace(run(rates(5000), seed=1), weight_decay=0.3)]
    assert "their median, 0.2" in fit_forecast(curves).notes[0]
    assert fit_forecast([curves[0], replace(curves[1], weight_decay=None)]).notes == ()


def test_noisy_training_losses_are_averaged():
    fitted = fit_forecast(run(rates(5000), count=2500, noise=0.05))
    assert end(fitted, rates(5000)) == pytest.approx(true_losses(rates(5000), [5000])[0], abs=0.015)


def test_the_scatter_of_a_dense_log_is_no_spike_and_stays_out_of_a_smooth_interval():
    steps = np.arange(100, 10_001)
    noise = np.random.default_rng(0).normal(0, 0.05, len(steps))
    fitted = fit_forecast(LossCurve(RUN.lrs, steps, np.interp(steps, RUN.steps, RUN.losses) + noise))
    low, high = fitted.interval(RUN.lrs, 10_000, smooth=True)
    assert fitted.notes == ()
    assert low < RUN.losses[-1] < high < low + width(fitted, RUN.lrs) / 3


def test_a_log_of_the_cooldown_alone_is_not_taken_for_the_steep_start_of_training():
    late = fit_forecast(LossCurve(RUN.lrs, RUN.steps[80:], RUN.losses[80:]))
    low, high = late.interval(LONGER, 20_000)
    assert late.notes == ()
    assert low < true_losses(LONGER, [20_000])[0] < high


def test_the_same_curves_in_any_order_give_the_same_forecast():
    curves = [RUN, run(rates(5000), seed=1), run(rates(8000, 0.9), seed=2)]
    first, second = (fit_forecast(some).interval(LONGER, [20_000]) for some in (curves, curves[::-1]))
    assert np.array_equal(first, second)


def test_losses_that_curves_share_count_once(forecast):
    assert width(fit_forecast([RUN] * 5), LONGER) == width(forecast, LONGER)


def test_a_loss_in_bits_gives_the_same_forecast_in_bits(forecast):
    bits = fit_forecast(LossCurve(RUN.lrs, RUN.steps, RUN.losses / np.log(2)))
    in_nats = np.multiply(bits.interval(LONGER, [20_000]), np.log(2))
    assert in_nats == pytest.approx(np.array(forecast.interval(LONGER, [20_000])), abs=1e-4)


@pytest.mark.parametrize("factor", [1e-3, 2e3])
def test_rates_in_unusual_units_still_fit(factor):
    fitted = fit_forecast(LossCurve(factor * RUN.lrs, RUN.steps, RUN.losses))
    low, high = fitted.interval(factor * LONGER, [20_000])
    assert low[0] < true_losses(LONGER, [20_000])[0] < high[0] < low[0] + 0.1


@pytest.mark.parametrize(
    ("where", "rise"),
    [([50], 2.0), ([99], 0.5), (np.arange(60, 72), 0.8 * 0.7 ** np.arange(12)), ([40], np.nan), ([70], -1.0)],
    ids=["one", "last", "slow recovery", "missing", "downward"],
)
def test_a_spike_is_left_out_and_named(forecast, where, rise):
    spiked = fit_forecast(changed(RUN, where, RUN.losses[where] + rise))
    assert end(spiked, LONGER) == pytest.approx(end(forecast, LONGER), abs=0.003)
    assert f"{RUN.steps[where[0]]:,}" in spiked.notes[0]


def test_the_rise_that_follows_a_rewarming_is_no_spike():
    assert fit_forecast(run(np.append(rates(6000), rates(6000)))).notes == ()


def test_a_start_that_follows_no_law_does_not_throw_the_fit(forecast):
    slow = changed(RUN, slice(None), RUN.losses + 2 * np.exp(-RUN.steps / 250))
    assert end(fit_forecast(slow), LONGER) == pytest.approx(end(forecast, LONGER), abs=0.008)


def test_a_burst_that_does_not_mislead_the_forecast_of_the_logs_own_end_is_fitted(forecast):
    early = fit_forecast(changed(RUN, ..., RUN.losses + 0.5 / (1 + (RUN.steps / 1500) ** 10)))
    low, high = early.interval(LONGER, 20_000)
    assert end(early, LONGER) == pytest.approx(end(forecast, LONGER), abs=0.015)
    assert low < true_losses(LONGER, [20_000])[0] < high


@pytest.mark.parametrize(("middle", "size"), [(4000, 0.7), (5000, 0.1)])
def test_a_burst_of_learning_is_left_out_and_not_carried_on(forecast, middle, size):
    burst = fit_forecast(changed(RUN, ..., RUN.losses + size / (1 + (RUN.steps / middle) ** 10)))
    low, high = burst.interval(LONGER, 20_000)
    assert "burst" in " ".join(burst.notes)
    assert end(burst, LONGER) == pytest.approx(end(forecast, LONGER), abs=0.05)
    assert low < true_losses(LONGER, [20_000])[0] < high


@pytest.mark.parametrize("loss", [7.5, np.nan, np.inf])
def test_a_diverged_run_is_set_aside_and_named(forecast, loss):
    diverged = changed(run(rates(10_000, peak=5e-3)), slice(30, None), loss, name="hot")
    both = fit_forecast([diverged, RUN])
    assert end(both, LONGER) == end(forecast, LONGER)
    assert both.notes[0].startswith("hot diverged and is set aside")
    with pytest.raises(LogError, match=r"hot diverged.*Give a run that did not"):
        fit_forecast([diverged])


def test_a_run_that_diverged_before_its_first_loss_is_set_aside_but_a_slow_one_is_not(forecast):
    stuck = changed(run(rates(10_000, peak=2e-2)), slice(None), 7.5, name="hot")
    both = fit_forecast([stuck, RUN])
    assert end(both, LONGER) == end(forecast, LONGER)
    assert "hot" in both.notes[0]
    assert "diverged" not in " ".join(fit_forecast([run(rates(10_000, peak=3e-6)), RUN]).notes)


def test_a_constant_rate_says_that_its_cooldown_is_not_backed_by_data(forecast):
    constant = fit_forecast(run(rates(10_000, cooldown=0)))
    assert "not backed by data" in constant.notes[0]
    assert "not backed by data" in constant.notes_on(LONGER, [20_000])[0]
    assert constant.notes_on(LONGER, [16_000]) == ()
    assert end(constant, LONGER) < end(constant, rates(20_000, cooldown=0))
    assert width(constant, LONGER) > 2 * width(forecast, LONGER)


@pytest.mark.parametrize(
    ("lrs", "step", "words"),
    [
        (rates(200_000), 200_000, "20 times as far"),
        (rates(10_000, peak=1e-3), 10_000, "factor of 2 "),
        (LONGER, 50, "Steps before 300"),
    ],
)
def test_a_prediction_far_from_the_data_has_a_note(forecast, lrs, step, words):
    assert words in " ".join(forecast.notes_on(lrs, [step]))


@pytest.mark.parametrize(("peak", "offset"), [(5e-4, 0.3), (7e-4, -0.2)])
def test_a_curve_of_another_model_is_not_pooled(forecast, peak, offset):
    other = run(rates(8000, peak=peak), seed=1)
    both = fit_forecast([RUN, changed(other, ..., other.losses + offset, name="other")])
    assert end(both, LONGER) == end(forecast, LONGER)
    assert both.notes[0].endswith("would not give: 'other'.")
    assert fit_forecast([RUN, other]).notes == ()


def test_overfitting_is_pointed_out():
    curve = run(rates(10_000, cooldown=0))
    overfit = changed(curve, ..., curve.losses + 0.4 * np.maximum(curve.steps / 5000 - 1, 0) ** 2)
    assert "overfitting" in " ".join(fit_forecast(overfit).notes)


@pytest.mark.parametrize(
    "farther",
    [
        [rates(10_000 * times) for times in (1, 2, 4, 16)],
        [rates(10_000, peak=5e-4 * times) for times in (1, 2, 4)],
        [rates(10_000, peak=5e-4 / times) for times in (1, 2, 4)],
        [rates(10_000, cooldown) for cooldown in (0.2, 0.5, 0.95)],
    ],
    ids=["horizon", "higher rate", "lower rate", "schedule"],
)
def test_intervals_widen_with_the_distance_from_the_data(forecast, farther):
    widths = np.array([width(forecast, lrs) for lrs in farther])
    assert (widths[1:] > 1.1 * widths[:-1]).all()


def test_intervals_widen_with_the_level(forecast):
    assert width(forecast, LONGER, 0.5) < width(forecast, LONGER) < width(forecast, LONGER, 0.99)


def test_results_have_the_shape_of_the_steps_and_do_not_depend_on_other_steps(forecast):
    every = forecast.predict(RUN.lrs, np.arange(5001))
    assert np.isfinite(every).all()
    assert forecast.predict(RUN.lrs, 4321) == pytest.approx(every[4321], abs=1e-12)
    assert forecast.predict(RUN.lrs, 4321).shape == ()
    assert forecast.interval(RUN.lrs, [])[0].shape == (0,)


@pytest.mark.parametrize(
    ("curves", "words"),
    [
        ([], "no curves"),
        ([RUN] * 401, "401 curves"),
        (["log.csv"], "Cannot fit a str"),
        ([run(rates(1000), count=4)], "at least 5 losses .* only 4"),
        ([run(rates(1000, cooldown=0, warmup=2000))], "after the warmup"),
        ([changed(RUN, ..., 3.0)], "does not fall"),
        ([changed(RUN, ..., 3 - 2.9 * RUN.steps / 10_000)], "does not describe"),
    ],
)
def test_curves_that_cannot_be_fitted_are_refused_with_the_cause(curves, words):
    with pytest.raises(LogError, match=words):
        fit_forecast(curves)


@pytest.mark.parametrize(
    ("lrs", "steps", "level", "words"),
    [
        (LONGER, [20_001], 0.9, "step 20001: lrs has 20000 learning rates"),
        (LONGER, [-1], 0.9, "step -1"),
        (LONGER, [1.5], 0.9, "step 1.5"),
        (LONGER, [10], 90, "level is 90"),
        (1e-3, [10], 0.9, r"lrs has the shape \(\). Give a flat list"),
        ([1e-3, np.nan], [1], 0.9, r"lrs\[1\] is nan"),
        (len, [1], 0.9, "must be numbers"),
    ],
)
def test_a_bad_question_is_refused_with_the_value(forecast, lrs, steps, level, words):
    with pytest.raises(LogError, match=words):
        forecast.interval(lrs, steps, level)


@settings(max_examples=40, deadline=None)
@given(
    steps=st.integers(30, 3000),
    count=st.integers(7, 30),
    peak=st.floats(-6, 0).map(lambda power: 10**power),
    cooldown=st.floats(0, 1),
    power=st.floats(0.05, 1.5),
    noise=st.sampled_from([0, 0.001, 0.05]),
)
@pytest.mark.filterwarnings("error")
def test_any_falling_curve_gives_a_finite_forecast_inside_its_interval(
    steps, count, peak, cooldown, power, noise
):
    lrs, at = rates(steps, cooldown, peak, warmup=2), np.linspace(0, steps, count + 1).astype(int)[1:]
    losses = (1 + 3 * (at / at[0]) ** -power) * (1 + noise * power * np.sin(at) / 10)
    try:
        fitted = fit_forecast(LossCurve(lrs, at, losses))
    except LogError as error:  # such a curve may fall in a way that its learning rates do not explain
        assume("does not describe" not in str(error))
        raise
    longer = rates(4 * steps, 0.2, 2 * peak, warmup=2)
    asked = [0, 1, steps, 4 * steps]
    (low, high), centre = fitted.interval(longer, asked), fitted.predict(longer, asked)
    assert np.isfinite(high).all()
    assert ((low >= 0) & (low <= centre) & (centre < high)).all()
