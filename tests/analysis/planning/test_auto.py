import math
from dataclasses import replace

import numpy as np
import pytest

from lrplan.analysis import LossCurve
from lrplan.analysis.planning.auto import TOO_CLOSE, choose_extension, excess_loss, explain
from lrplan.analysis.planning.effective_bound import Reference, sample
from lrplan.analysis.planning.evidence import gather_evidence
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


def advice(schedule, curve, to_steps=4000, **fixed):
    evidence = gather_evidence(schedule, LR, curve, DECAY)
    return choose_extension(evidence, schedule.branch_step, to_steps, **fixed)


def extended(s, start, to_steps, multiplier, length, ramp=0):
    after = multiplier * np.minimum(1, np.arange(to_steps - start, 0, -1) / length)
    after[:ramp] = np.linspace(s(start - 1), multiplier, ramp, endpoint=False)
    return Schedule.from_factors(np.concatenate([s.factors()[:start], after]))


@pytest.mark.parametrize("decay", [0.0, DECAY])
@pytest.mark.parametrize("schedule", [cosine(5000, 100, final=0.1), extend(RUN, 8000).schedule])
def test_sums_over_blocks_match_sums_over_steps(schedule, decay):
    lag = 0.001 / exact_terms(LR * wsd(2000).factors(), decay, 1)[0] ** 2
    exact, unit = (exact_terms(LR * s.factors(), decay, lag) for s in (schedule, wsd(2000)))
    found = Reference(LR, 2000, decay).terms(LR * sample(schedule), schedule.steps)
    assert found == pytest.approx(np.divide(exact, unit), rel=0.01)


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
    assert gather_evidence(schedule, LR, logged(schedule, 0.12), DECAY).drop.nats == pytest.approx(
        0.12, abs=0.01
    )


def test_five_losses_or_a_spike_give_the_same_drop():
    curve = logged(RUN, 0.12, every=50)
    spiked = LossCurve(curve.lrs, curve.steps, curve.losses + 0.8 * np.isin(curve.steps, [1550, 1600]))
    for log in (spiked, logged(RUN, 0.12, every=400)):
        drop = gather_evidence(RUN, LR, log, DECAY).drop
        assert drop.nats == pytest.approx(0.12, abs=0.01)
        assert drop.trust > 0.7


def test_noisy_losses_are_trusted_less():
    curve = logged(RUN, 0.12, every=50)
    noisy = LossCurve(curve.lrs, curve.steps, curve.losses + np.random.default_rng(0).normal(0, 0.1, 40))
    assert gather_evidence(RUN, LR, noisy, DECAY).drop.trust < 0.4


def test_a_small_drop_raises_the_learning_rate_and_a_large_one_lowers_it():
    low, high = advice(RUN, logged(RUN, 0.05)), advice(RUN, logged(RUN, 0.28))
    assert low.lr_multiplier == 1.5
    assert high.lr_multiplier < 0.8
    assert low.cooldown_steps < high.cooldown_steps
    low, high = (explain(gather_evidence(RUN, LR, logged(RUN, drop), DECAY)) for drop in (0.05, 0.28))
    assert low.endswith("learning rate was low.") and high.endswith("learning rate was high.")


def test_a_steep_curve_discounts_the_drop_and_a_flat_one_does_not_inflate_it():
    flat, usual, steep = (advice(RUN, logged(RUN, 0.18, slope=slope)) for slope in (0.1, 0.3, 0.8))
    assert flat.lr_multiplier == usual.lr_multiplier < steep.lr_multiplier
    evidence = gather_evidence(RUN, LR, logged(RUN, 0.18, slope=0.8), DECAY)
    assert evidence.drop.discounted == pytest.approx(0.09, abs=0.005)
    assert "still falls steeply" in explain(evidence)


def test_no_evidence_gives_a_long_cooldown_at_the_peak():
    choice = choose_extension(gather_evidence(RUN, None, None, None), 1600, 4000)
    assert (choice.lr_multiplier, choice.ramp) == (1.0, 0)
    assert choice.cooldown_steps >= 2000


@pytest.mark.parametrize("losses", ["none", "before the cooldown", "diverged"])
def test_the_learning_rate_is_not_raised_on_weight_decay_alone(losses):
    full = logged(RUN, 0.05)
    curve = {
        "none": None,
        "before the cooldown": LossCurve(full.lrs, full.steps[:15], full.losses[:15]),
        "diverged": LossCurve(full.lrs, full.steps, np.where(full.steps > 1700, 7.0, full.losses)),
    }[losses]
    assert choose_extension(gather_evidence(RUN, LR, curve, 0.0), 1600, 4000).lr_multiplier == 1.0


def test_a_ramp_follows_a_decay_and_fits_the_steps_that_are_left():
    assert advice(cosine(2000, 100), None).ramp == 100
    assert advice(cosine(2000), None).ramp == 20
    assert advice(cosine(2000, 100), None, to_steps=2200).ramp == 50
    assert advice(constant(2000, 100), None).ramp == 0


def test_inv_sqrt_does_not_return_to_its_peak():
    run = inv_sqrt(50_000, 300)
    assert advice(run, None, to_steps=100_000).lr_multiplier < 3 * run(49_999)


def test_an_extension_remembers_the_length_that_was_tuned():
    longer = extend(RUN, 8000, "same").schedule
    assert (
        advice(longer, None, 16_000).lr_multiplier
        < choose_extension(gather_evidence(wsd(8000, 100), LR, None, DECAY / 4), 6400, 16_000).lr_multiplier
    )


def test_given_arguments_are_held():
    choice = advice(RUN, None, ramp=7, lr_multiplier=2.0)
    assert (choice.ramp, choice.lr_multiplier) == (7, 2.0)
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


def test_the_choice_scores_no_worse_than_the_other_methods_or_a_later_branch():
    evidence = gather_evidence(RUN, LR, logged(RUN, 0.12), DECAY)
    scores = []
    for start in (1600, 2000):
        c = choose_extension(evidence, start, 4000)
        scores.append(
            excess_loss(evidence, extended(RUN, start, 4000, c.lr_multiplier, c.cooldown_steps, c.ramp))
        )
    assert scores[0] < scores[1]
    for method in ("same", "rho"):
        assert scores[0] + TOO_CLOSE < excess_loss(evidence, extend(RUN, 4000, method).schedule)


def test_earlier_extensions_move_the_weight_toward_the_one_that_ended_lower():
    curve = logged(RUN, 0.12)
    alone = gather_evidence(RUN, LR, curve, DECAY)

    def weight(rho_less_same):
        others = [
            LossCurve(LR * extend(RUN, 4000, method).schedule.factors(), [4000], [3 + offset])
            for method, offset in (("same", 0), ("rho", rho_less_same))
        ]
        evidence = gather_evidence(RUN, LR, curve, DECAY, others)
        assert "2 other runs" in explain(evidence)
        return evidence.noise_weight

    assert weight(0.06) < alone.noise_weight < weight(-0.03)


def test_a_cooled_sibling_lends_its_drop_to_a_constant_run():
    run = constant(2000, 100)
    evidence = gather_evidence(run, LR, logged(run, 0.12), DECAY, [logged(RUN, 0.12)])
    assert evidence.drop.nats == pytest.approx(0.12, abs=0.01)


def test_a_run_of_a_hundred_million_steps_is_planned_like_a_short_one():
    choice = choose_extension(gather_evidence(wsd(10**8, 300), None, None, None), 8 * 10**7, 2 * 10**8)
    assert choice.lr_multiplier == 1.0
    assert 0.5 <= choice.cooldown_steps / 2e8 <= 0.6


@pytest.mark.parametrize("seed", range(60))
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

    evidence = gather_evidence(schedule, lr, curve, decay, others)
    choice = choose_extension(evidence, start, to_steps)
    seen = 0 if curve is None else lrs[: max(at[-1], 1)].max()
    assert 0 < choice.lr_multiplier * lr <= max(1.5 * seen, lrs.max()) * (1 + 1e-9)
    assert 1 <= choice.cooldown_steps <= to_steps - start - choice.ramp
    assert explain(evidence).count(". ") == bool(evidence.compared_runs)
    assert math.isfinite(excess_loss(evidence, schedule))

    rewritten = gather_evidence(Schedule.from_factors(4 * schedule.factors()), lr / 4, curve, decay, others)
    again = choose_extension(rewritten, start, to_steps)
    assert again.lr_multiplier == pytest.approx(4 * choice.lr_multiplier)
    assert replace(again, lr_multiplier=1) == replace(choice, lr_multiplier=1)
