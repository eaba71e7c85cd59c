import math

import numpy as np
import pytest

from lrplan.analysis import LossCurve, compare
from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.planning.advice import AUTO, plan_by, reason_for
from lrplan.analysis.planning.comparison import TOO_CLOSE
from lrplan.analysis.planning.evidence import measure_drop
from lrplan.analysis.planning.history import History
from lrplan.scheduler import Schedule, ScheduleError, constant, cosine, extend, inv_sqrt, linear, wsd

LR, DECAY = 2e-3, 0.5
RUN = wsd(2000, warmup=100)


def exact_terms(lrs, decay, lag):
    """Progress and noise by a loop over every step, with no blocks."""
    variance, moves = 0.02**2 / 3, []
    for lr in lrs.tolist():
        variance += lr**2 - 2 * lr * decay * variance
        moves.append(lr / variance**0.25)
    moves = np.array(moves)
    to_come = np.cumsum(moves[::-1])[::-1] - moves / 2
    return moves.sum() ** -0.5, np.sum(moves**2 / (to_come + lag))


def logged(schedule, drop, every=100, slope=0.3):
    """A log of a model in which the cooldown of a wsd run of 2,000 steps removes `drop` nats of noise."""
    reference, lrs = LR * wsd(2000).factors(), LR * schedule.factors()
    unit = exact_terms(reference, DECAY, 1)[0]
    lag = 0.001 / unit**2
    removed = exact_terms(reference[:1600], DECAY, lag)[1] - exact_terms(reference, DECAY, lag)[1]
    steps = np.arange(every, schedule.steps + 1, every)
    progress, noise = np.array([exact_terms(lrs[:step], DECAY, lag) for step in steps]).T
    return LossCurve(lrs, steps, 2.5 + 2 * slope * progress / unit + drop * noise / removed)


def history(schedule, curve=None, others=(), lr=LR, decay=DECAY):
    return History(schedule, lr, schedule.steps, curve, tuple(others)).with_facts(weight_decay=decay)


def advice(schedule, curve, to_steps=4000, others=(), **fixed):
    return plan_by(AUTO, history(schedule, curve, others), to_steps, schedule.branch_step, **fixed)


@pytest.mark.parametrize("decay", [0.0, DECAY])
@pytest.mark.parametrize("schedule", [cosine(5000, 100, final=0.1), extend(RUN, 8000).schedule])
def test_sums_over_blocks_match_sums_over_steps(schedule, decay):
    lag = 0.001 / exact_terms(LR * wsd(2000).factors(), decay, 1)[0] ** 2
    exact, unit = (exact_terms(LR * s.factors(), decay, lag) for s in (schedule, wsd(2000)))
    found = history(wsd(2000), decay=decay).evidence.terms(Histories.of_schedule(schedule, LR))
    assert np.ravel(found) == pytest.approx(np.divide(exact, unit), rel=0.01)


def drop_in(curve):
    return measure_drop(curve, history(RUN).evidence)


@pytest.mark.parametrize(
    "schedule",
    [
        RUN,
        wsd(2000, 100, cooldown=0.1),
        wsd(2000, 100, cooldown=0.4, shape="1-sqrt"),
        wsd(2000, 100, final=0.3),
        cosine(2000, 100, final=0.1),
        linear(2000, 100),
    ],
)
def test_the_drop_is_the_same_under_any_decay(schedule):
    assert drop_in(logged(schedule, 0.12)).nats == pytest.approx(0.12, abs=0.01)


def test_five_losses_or_a_spike_give_the_same_drop():
    curve = logged(RUN, 0.12, every=50)
    spiked = LossCurve(curve.lrs, curve.steps, curve.losses + 0.8 * np.isin(curve.steps, [1550, 1600]))
    for log in (spiked, logged(RUN, 0.12, every=400)):
        drop = history(RUN, log).evidence.drop
        assert drop.nats == pytest.approx(0.12, abs=0.01)
        assert drop.trust > 0.7


def test_noisy_losses_are_trusted_less():
    curve = logged(RUN, 0.12, every=50)
    noisy = LossCurve(curve.lrs, curve.steps, curve.losses + np.random.default_rng(0).normal(0, 0.1, 40))
    assert drop_in(noisy).trust < 0.4


def test_a_small_drop_raises_the_learning_rate_and_a_large_one_lowers_it():
    low, high = (compare(history(RUN, logged(RUN, drop))) for drop in (0.05, 0.28))
    assert low.recommended.plan.rho == 1.5
    assert high.recommended.plan.rho < 0.8
    assert low.recommended.plan.cooldown_steps < high.recommended.plan.cooldown_steps
    assert low.reason.endswith("a higher learning rate.") and high.reason.endswith("a lower learning rate.")


def test_a_steep_curve_discounts_the_drop_and_a_flat_one_does_not_inflate_it():
    flat, usual, steep = (advice(RUN, logged(RUN, 0.18, slope=slope)) for slope in (0.1, 0.3, 0.8))
    assert flat.rho == usual.rho < steep.rho
    assert drop_in(logged(RUN, 0.18, slope=0.8)).nats == pytest.approx(0.09, abs=0.005)


def test_after_a_burst_a_cosine_run_keeps_its_peak_and_gets_a_long_cooldown():
    run = cosine(4000, 100, final=0.1)
    calm = logged(run, 0.05)
    burst = LossCurve(calm.lrs, calm.steps, calm.losses + 0.9 / (1 + (calm.steps / 1700) ** 8))
    raised, held = (plan_by(AUTO, history(run, log, decay=0.1), 8000, 4000) for log in (calm, burst))
    assert raised.rho > 1.2
    assert held.rho == 1
    assert held.cooldown_steps >= 0.4 * 8000


def test_no_evidence_gives_a_long_cooldown_at_the_peak():
    plan = plan_by(AUTO, history(RUN, lr=None, decay=None), 4000, 1600)
    assert (plan.rho, plan.ramp) == (1.0, 0)
    assert plan.cooldown_steps >= 2000


@pytest.mark.parametrize("losses", ["none", "before the cooldown", "diverged", "fit no model"])
def test_the_learning_rate_is_not_raised_on_weight_decay_alone(losses):
    full = logged(RUN, 0.05)
    curve = {
        "none": None,
        "before the cooldown": LossCurve(full.lrs, full.steps[:15], full.losses[:15]),
        "diverged": LossCurve(full.lrs, full.steps, np.where(full.steps > 1700, 7.0, full.losses)),
        "fit no model": LossCurve(full.lrs, full.steps, 3 - 2.9 * full.steps / 2000),
    }[losses]
    assert plan_by(AUTO, history(RUN, curve, decay=0.0), 4000, 1600).rho == 1.0


def test_a_ramp_follows_a_decay_and_fits_the_steps_that_are_left():
    assert advice(cosine(2000, 100), None).ramp == 100
    assert advice(cosine(2000), None).ramp == 20
    assert advice(cosine(2000, 100), None, to_steps=2200).ramp == 50
    assert advice(constant(2000, 100), None).ramp == 0


def test_inv_sqrt_does_not_return_to_its_peak():
    run = inv_sqrt(50_000, 300)
    assert advice(run, None, to_steps=100_000).rho < 3 * run(49_999)


def test_an_extension_remembers_the_length_that_was_tuned():
    longer = extend(RUN, 8000, "same").schedule
    fresh = plan_by(AUTO, history(wsd(8000, 100), decay=DECAY / 4), 16_000, 6400)
    assert advice(longer, None, 16_000).rho < fresh.rho


def test_given_arguments_are_held():
    plan = advice(RUN, None, ramp=7, lr_multiplier=2.0)
    assert (plan.ramp, plan.rho) == (7, 2.0)
    assert advice(RUN, None, cooldown=0.1).cooldown_steps == 400
    assert advice(RUN, None, cooldown=0).cooldown_steps == 0
    assert advice(RUN, None, cooldown=1).cooldown_steps == 2400


@pytest.mark.parametrize(
    "bad",
    [{"ramp": 2400}, {"lr_multiplier": 0}, {"lr_multiplier": math.nan}, {"cooldown": 2}, {"to_steps": 1600}],
)
def test_impossible_arguments_are_refused(bad):
    with pytest.raises(ScheduleError):
        advice(RUN, None, **bad)


def test_the_advice_beats_the_usual_methods_and_a_later_branch():
    known = history(RUN, logged(RUN, 0.12))
    seen = compare(known, 4000)
    assert seen.recommended.loss.value < compare(known, 4000, from_step=2000).recommended.loss.value
    assert min(seen["same"].regret, seen["rho"].regret) > TOO_CLOSE


@pytest.mark.parametrize("drop", [0.05, 0.3])
@pytest.mark.parametrize(
    "schedule",
    [
        RUN,
        wsd(2000, 100, 0.1, "1-sqrt"),
        cosine(2000, 100, final=0.1),
        linear(2000, 100),
        constant(2000, 100),
    ],
)
def test_the_order_of_the_forecasts_is_the_order_of_the_advice(schedule, drop):
    seen = compare(history(schedule, logged(schedule, drop)), 6000)
    allowed = sorted((each.regret, each.loss.value) for each in seen.candidates if each.regret is not None)
    assert np.diff([loss for _, loss in allowed]).min() > -1e-9
    assert len(allowed) >= 4
    assert seen.recommended.loss.value < min(each.loss.value for each in seen.candidates) + 1e-9


def test_earlier_extensions_move_the_weight_toward_the_one_that_ended_lower():
    curve = logged(RUN, 0.12)
    alone = compare(history(RUN, curve), 4000)

    def weight(rho_less_same):
        others = [
            LossCurve(LR * alone[method].schedule.factors(), [4000], [alone["same"].loss.value + offset])
            for method, offset in (("same", 0), ("rho", rho_less_same))
        ]
        return history(RUN, curve, others).evidence.noise_weight

    assert weight(0.06) < alone.history.evidence.noise_weight < weight(-0.03)


def test_a_cooled_sibling_lends_its_drop_to_a_constant_run():
    run = constant(2000, 100)
    alone, both = (history(run, logged(run, 0.12), others).evidence for others in ([], [logged(RUN, 0.12)]))
    assert both.drop.nats == pytest.approx(0.12, abs=0.01)
    assert (alone.max_multiplier, both.max_multiplier) == pytest.approx((1, 1.5))


def test_a_run_of_fifty_million_steps_is_planned_like_a_short_one():
    plan = plan_by(AUTO, history(wsd(5 * 10**7, 300), lr=None, decay=None), 10**8, 4 * 10**7)
    assert plan.rho == 1.0
    assert 0.5 <= plan.cooldown_steps / 1e8 <= 0.6


@pytest.mark.parametrize("seed", range(30))
def test_random_runs_get_advice_within_the_limits_however_their_schedule_is_written(seed):
    rng = np.random.default_rng(seed)
    steps = int(np.exp(rng.uniform(np.log(5), np.log(30_000))))
    warmup, final = int(rng.choice([0, steps // 20, steps // 4])), float(rng.choice([0, 0.1]))
    cooldown, shape = float(rng.choice([0, 0.1, 0.4])), str(rng.choice(["linear", "1-sqrt", "cosine"]))
    schedule = [
        lambda: wsd(steps, warmup, cooldown=cooldown, shape=shape, final=final),
        lambda: cosine(steps, warmup, final=final),
        lambda: linear(steps, warmup, final=final),
        lambda: constant(steps, warmup),
        lambda: inv_sqrt(steps, warmup),
        lambda: Schedule.from_factors(np.append(0, rng.random(steps - 1) * (rng.random(steps - 1) < 0.9))),
    ][seed % 6]()
    lr, decay = 10 ** rng.uniform(-5, -1), [None, 0.0, 0.1, 5.0][rng.integers(4)]
    lrs = lr * schedule.factors()
    at = np.unique(rng.integers(0, rng.choice([steps, steps, steps // 3]) + 1, rng.choice([1, 5, 40, 3000])))
    losses = 3 + (1 + at / steps * 20) ** -0.5 + rng.uniform(0, 0.3) * np.append(0, lrs)[at] / lr
    losses += rng.normal(0, rng.choice([0, 0.003, 0.2]), len(at))
    losses[rng.random(len(at)) < 0.02] = rng.choice([9.0, np.nan])
    curve = LossCurve(lrs, at, losses) if rng.random() < 0.8 else None
    others = [LossCurve(1.5 * lrs, at, losses + 0.01)] if rng.random() < 0.3 else []
    start, to_steps = int(rng.integers(0, steps + 1)), math.ceil(steps * rng.uniform(1.1, 10))

    known = history(schedule, curve, others, lr, decay)
    plan = plan_by(AUTO, known, to_steps, start)
    seen = 0 if curve is None else lrs[: max(at[-1], 1)].max()
    assert 0 < plan.rho * lr <= max(1.5 * seen, lrs.max()) * (1 + 1e-9)
    assert plan.cooldown_steps <= to_steps - start - plan.ramp
    assert reason_for(known, plan).endswith(".")
    assert math.isfinite(known.evidence.cost(plan.schedule))

    rewritten = history(Schedule.from_factors(4 * schedule.factors()), curve, others, lr / 4, decay)
    again = plan_by(AUTO, rewritten, to_steps, start)
    assert again.rho == pytest.approx(4 * plan.rho, rel=0.01)  # each is rounded to three digits
    assert (again.ramp, again.cooldown_steps) == (plan.ramp, plan.cooldown_steps)
