"""Sweeps on which h = A/γ + Bγ + C does not hold over the grid."""

import numpy as np
import pytest

from lrplan.analysis import LossCurve, fit_sweep
from lrplan.analysis.sweeps.lr_fit import LRFit
from lrplan.scheduler import wsd

LRS = np.array([1.5e-3, 3e-3, 6e-3, 1.2e-2, 2.4e-2])
LOPSIDED = np.array([4.050, 3.970, 4.176, 4.485, 4.738])


def valley(lrs, best, left=0.1, right=0.5):
    """A smooth valley in ln(lr) that levels off, with another steepness on each side."""
    x = np.log(lrs / best)
    return 3 + np.where(x < 0, left, right) * np.log1p(x**2)


def test_a_lopsided_valley_is_fitted_through_the_best_run_and_its_neighbours():
    a, b, c = np.linalg.solve([[1 / lr, lr, 1] for lr in LRS[:3]], LOPSIDED[:3])
    fit = LRFit(LRS, LOPSIDED)
    assert (fit.a, fit.b, fit.c, fit.best_lr) == pytest.approx((a, b, c, np.sqrt(a / b)))
    assert (fit.low, fit.high, fit.edge, fit.fit_range) == (1.5e-3, 6e-3, None, (1.5e-3, 6e-3))
    assert 3.96 < fit.best_loss < 3.97


def test_the_curve_passes_through_the_runs_and_is_lowest_at_the_advice():
    fit = LRFit(LRS, LOPSIDED)
    assert fit.loss_at(LRS) == pytest.approx(LOPSIDED)
    curve = fit.loss_at(np.geomspace(1e-3, 3e-2, 2000))
    assert curve.min() == pytest.approx(fit.best_loss) and abs(np.diff(curve)).max() < 0.01


def test_a_nearly_diverged_run_far_from_the_minimum_changes_nothing():
    losses = 3 + 0.05 * (4e-3 / LRS + LRS / 4e-3)
    fit = LRFit([*LRS, 4.8e-2], [*losses, 6.5])
    assert (fit.best_lr, fit.best_loss, fit.fit_range) == (
        pytest.approx(4e-3),
        pytest.approx(3.1),
        (LRS[0], LRS[-1]),
    )


@pytest.mark.parametrize("losses", [[3.6, 3.5, 6.0], [3.6, 3.5, 4.6], [3.53, 3.51, 3.5, 3.9]])
def test_beside_a_cliff_the_advice_is_the_best_run(losses):
    lrs = LRS[: len(losses)]
    fit = LRFit(lrs, losses)
    assert (fit.low, fit.best_lr, fit.high) == pytest.approx(lrs[-3:])
    assert (fit.best_loss, fit.edge) == (pytest.approx(3.5), None)
    assert fit.loss_at(lrs) == pytest.approx(losses)


def test_a_best_run_at_the_edge_beside_a_cliff_promises_no_dip():
    fit = LRFit(LRS[:3], [3.0, 3.02, 5.0])
    assert (fit.best_lr, fit.best_loss, fit.edge) == (None, None, "lowest")


def test_seeds_that_scatter_at_a_nearly_diverged_lr_do_not_excuse_the_residuals():
    repeats = LOPSIDED + np.array([[0.004] * 4 + [0.9], [-0.004] * 4 + [-0.3]])
    fit = LRFit(np.tile(LRS, 2), repeats.ravel())
    assert fit.best_lr == pytest.approx(LRFit(LRS, LOPSIDED).best_lr)


def test_the_interval_spans_the_lrs_that_repeats_cannot_tell_apart():
    means = np.array([3.2, 3.0, 3.005, 3.3, 3.4])
    precise, noisy = (LRFit(np.tile(LRS, 2), [*means + d, *means - d]) for d in (0.001, 0.005))
    assert (precise.low, precise.high, noisy.low, noisy.high) == (1.5e-3, 6e-3, 1.5e-3, 1.2e-2)


def test_the_advice_lies_between_the_neighbours_of_the_best_run_or_of_those_that_tie_with_it():
    rng = np.random.default_rng(0)
    for _ in range(400):
        grid = 1e-4 * np.cumprod(rng.uniform(1.3, 3.3, rng.integers(3, 10)))
        truth = valley(grid, rng.choice(grid) * rng.uniform(0.5, 2), *10 ** rng.uniform(-2, 0, 2))
        truth[-1] += rng.choice([0, 3])
        seeds, noise = rng.integers(1, 4), 10 ** rng.uniform(-3.5, -2)
        losses = truth + rng.normal(0, noise, (seeds, len(grid)))
        fit, means = LRFit(np.tile(grid, seeds), losses.ravel()), losses.mean(axis=0)

        tied = np.flatnonzero(means <= means.min() + (6 * noise if seeds > 1 else 0))
        neighbours = [0, *grid, np.inf]
        advice = fit.best_lr or {"lowest": 0, "highest": np.inf}[fit.edge]
        assert neighbours[tied[0]] <= advice <= neighbours[tied[-1] + 2]
        assert fit.edge is None or {"lowest": 0, "highest": len(grid) - 1}[fit.edge] in tied
        assert min(fit.a, fit.b, fit.c) >= 0
        assert fit.loss_at(grid) == pytest.approx(means, abs=0.01 + 6 * noise)
        if not fit.edge:
            assert (fit.low or 0) <= fit.best_lr <= (fit.high or np.inf)
            assert fit.best_lr == pytest.approx(np.sqrt(fit.a / fit.b))
            assert fit.best_loss <= means.min() + 0.01 + 6 * noise


def test_the_interval_of_a_lopsided_valley_holds_its_minimum():
    rng = np.random.default_rng(0)
    bests = rng.uniform(3e-3, 1e-2, 200)
    fits = [LRFit(LRS, valley(LRS, best) + rng.normal(0, 0.002, 5)) for best in bests]
    assert np.mean([(fit.low or 0) <= best <= fit.high for fit, best in zip(fits, bests, strict=True)]) >= 0.9


def test_the_horizon_exponent_follows_the_minima_of_lopsided_valleys():
    lrs = 5e-4 * 2.0 ** np.arange(7)
    sweep = fit_sweep(
        LossCurve(lr * wsd(steps, warmup=10).factors(), [steps // 2, steps], [9, loss])
        for steps in (250, 1000, 4000)
        for lr, loss in zip(lrs, valley(lrs, 6e-3 * (steps / 250) ** -0.25), strict=True)
    )
    (horizon,) = sweep.horizons
    assert horizon.exponent == pytest.approx(0.25, abs=0.03)
    assert -0.2 < horizon.low < 0.25 < horizon.high < 0.7
    assert "near the minimum for linear cooldown 0.2 over 250 steps" in sweep.notes[0]
