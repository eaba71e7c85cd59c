from functools import partial

import numpy as np
import pytest

from lrplan.analysis.forecast.loss_model import Histories, Reference, Shape, progress_and_noise

SHAPE = Shape(alpha=0.5, p_minus_1=0.8, q=1.25, delay=5.0, decay=0.1, initial=4e-4, gamma=0.55, extra=0.1)
STEP = np.arange(20_000)
WARMUP = np.minimum(1, (STEP + 1) / 300)
SCHEDULES = {
    "constant": WARMUP,
    "cooldown": WARMUP * np.minimum(1, (20_000 - STEP) / 4000),
    "cosine": WARMUP * (1 + np.cos(np.pi * STEP / 20_000)) / 2,
    "sudden drop": WARMUP * np.where(STEP < 12_000, 1, 0.3),
}


def step_by_step(shape, lrs):
    """The formulas of docs/theory.md, with no blocks."""
    size = np.ones(len(lrs))
    for t in range(1, len(lrs)):
        size[t] = size[t - 1] * (1 - 2 * shape.decay * lrs[t - 1]) + lrs[t - 1] ** 2 / shape.initial
    effective = lrs / 1e-3 / size**shape.gamma
    before = np.cumsum(effective[::-1])[::-1] + shape.delay
    kernel = ((before - effective) ** (1 - shape.q) - before ** (1 - shape.q)) / (shape.q - 1)
    return (effective / size**shape.extra).sum(), (effective**shape.p_minus_1 * kernel).sum()


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("step", [400, 12_100, 20_000])
def test_blocks_agree_with_the_sum_over_every_step(name, step):
    lrs = 1e-3 * SCHEDULES[name]
    progress, noise = progress_and_noise(SHAPE, Histories.of(lrs, np.array([step])), 1e-3)
    tolerance = 0.01 if name == "sudden drop" else 0.005  # a block blurs a drop that falls inside it
    assert (progress.item(), noise.item()) == pytest.approx(step_by_step(SHAPE, lrs[:step]), rel=tolerance)


def test_blocks_agree_with_the_sum_over_every_step_without_weight_decay():
    lrs, shape = 1e-3 * SCHEDULES["cooldown"], SHAPE._replace(decay=0.0)
    progress, noise = progress_and_noise(shape, Histories.of(lrs, np.array([20_000])), 1e-3)
    assert (progress.item(), noise.item()) == pytest.approx(step_by_step(shape, lrs), rel=0.005)


def test_with_weights_of_fixed_size_the_terms_are_those_of_the_bound():
    shape = SHAPE._replace(gamma=0.0, extra=0.0, p_minus_1=1.0, q=1.0, delay=1.0)
    progress, noise = progress_and_noise(shape, Histories.of(np.full(999, 1e-3), np.array([999])), 1e-3)
    assert (progress.item(), noise.item()) == pytest.approx((999, np.log(1000)))


@pytest.mark.parametrize("step", [1, 2, 3, 7, 301, 20_000])
def test_blocks_keep_the_steps_and_the_sum_of_rates(step):
    lrs = SCHEDULES["cosine"]
    widths, rates = Histories.of(lrs, np.array([step]))
    assert widths.min() >= 0
    assert (widths.sum(), (widths * rates).sum()) == pytest.approx((step, lrs[:step].sum()))


def test_steps_at_rate_zero_change_nothing():
    lrs = np.append(1e-3 * SCHEDULES["cooldown"], np.zeros(500))
    losses = Reference(1e-3, 20_000).loss(0.1, 0.1, SHAPE, Histories.of(lrs, np.array([20_000, 20_500])))
    assert losses[1] == pytest.approx(losses[0], abs=1e-3)


def test_the_reference_run_ends_at_the_level():
    reference = Histories.of(np.full(500, 3e-3), np.array([500]))
    assert 3.25 + Reference(3e-3, 500).loss(0.1, 0.1, SHAPE, reference) == pytest.approx([3.25])


@pytest.mark.parametrize("name", SCHEDULES)
def test_sampled_learning_rates_give_the_loss_of_all_of_them(name):
    lrs, model = 1e-3 * SCHEDULES[name], partial(Reference(1e-3, 10_000).loss, 0.1, 0.1, SHAPE)
    exact, sampled = Histories.of(lrs, np.array([20_000])), Histories.sampled(lrs.__getitem__, 20_000)
    assert model(sampled) == pytest.approx(model(exact), abs=3e-4)
