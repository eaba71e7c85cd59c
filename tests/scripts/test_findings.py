"""What each of the twelve figures shows, from the numbers that it draws."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.optimize import minimize

from lrplan.scheduler import Schedule, bound, constant, cosine, linear, wsd

FRACTIONS = np.linspace(0, 1, 11)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "figures")
    return importlib.import_module


@pytest.fixture
def sim(script):
    return script("simulations")


def speed_up(curve):
    """The fall over the last fifth of a curve, over the fall in the fifth before it."""
    before, start, end = (curve[len(curve) * fifths // 5 - 1] for fifths in (3, 4, 5))
    return (start - end) / (before - start)


def test_wsd_stays_above_cosine_then_drops_to_meet_it(sim):
    late, smooth = sim.tuned_curve(wsd(22_222)), sim.tuned_curve(cosine(22_222))
    assert speed_up(late) > 3 and speed_up(smooth) < 1
    assert late[17_777] > 1.5 * smooth[17_777]
    assert late[-1] == pytest.approx(smooth[-1], rel=0.06)


def test_the_best_rate_falls_as_the_root_of_the_length_and_is_about_twice_as_high_for_cosine(sim):
    lengths = np.array([400, 4000, 40_000])
    for family, constant_factor in ((wsd, 0.513), (cosine, 0.970)):
        rates = sim.best_lrs([family(steps) for steps in lengths])
        assert rates * lengths**0.5 == pytest.approx(constant_factor, rel=0.02)


def test_the_drop_comes_from_the_noise_term(sim):
    lr = bound(wsd(4000)).best_lr
    distance, noise = sim.terms(wsd(4000), lr)
    flat_distance, flat_noise = sim.terms(constant(4000), lr)
    assert flat_distance[-1] < distance[-1] < 1.12 * flat_distance[-1]
    assert noise[-1] < 0.5 * noise[3199] < 0.5 * flat_noise[-1]


def test_a_full_cooldown_is_best_when_tuned_but_not_at_a_small_rate(sim):
    schedules = [wsd(4000, cooldown=fraction) for fraction in FRACTIONS]
    rates = sim.best_lrs(schedules)
    assert (np.diff(rates) > 0).all()
    assert (np.diff(sim.final_bounds(schedules)) < 0).all()
    assert 0 < FRACTIONS[sim.final_bounds(schedules, lr=rates[2]).argmin()] < 0.6


def test_the_sudden_drop_needs_gradients_that_do_not_vanish(sim):
    steady, slowly, quickly = (speed_up(sim.shrinking_gradients(exponent)) for exponent in (0, -0.5, -1))
    assert steady > 2 and slowly < 1 and quickly < 0.5


def test_the_worst_case_of_linear_decay_is_the_known_optimum(script):
    # Zamani and Glineur: n updates at the rates (n + 1 - k)/(n + 1)^1.5 end within 1/√(n + 1), and no closer.
    rates = np.arange(8, -1, -1) / 9**1.5  # n = 8; the ninth rate has no effect
    assert script("worst_case").worst_case(rates) == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.slow
def test_the_worst_case_lies_below_the_bound_drops_and_ends_alike_for_wsd_and_cosine(script, sim, tmp_path):
    solver = script("worst_case")
    steps, worst = solver.worst_case_curve(wsd(20), 10, tmp_path)
    assert (worst < sim.tuned_curve(wsd(20))[steps - 1]).all()
    assert worst[-1] < 0.9 * solver.worst_case(np.full(20, bound(wsd(20)).best_lr))
    assert worst[-1] == pytest.approx(solver.worst_case_curve(cosine(20), 20, tmp_path)[1][-1], rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_the_loss_of_a_convex_problem_drops_in_the_cooldown(sim, seed):
    losses = {name: descent.losses for name, descent in sim.MaxResidual(seed).descents().items()}
    plateau = losses["wsd"][300:320].mean()
    assert losses["constant"][-20:].mean() > 0.7 * plateau
    assert max(losses["wsd"][-10:].mean(), losses["cosine"][-10:].mean()) < 0.2 * plateau


def test_linear_decay_is_the_best_of_six_schedules(sim):
    finals = {name: bound(schedule).best_value for name, schedule in sim.six_schedules().items()}
    assert sorted(finals, key=finals.get) == ["linear", "1-sqrt", "cosine", "wsd", "1/sqrt", "constant"]


def test_a_cosine_ends_higher_the_longer_its_cycle(sim):
    finals = {cycle: curve[-1] for cycle, (_, curve) in sim.cosine_cycles().items()}
    assert sorted(finals, key=finals.get) == [1, 1.5, 2, 4, 5]


@pytest.mark.parametrize("to_steps", [6000, 8000, 16_000])
def test_a_lower_rate_or_a_longer_cooldown_beats_going_on_unchanged_and_beats_inv_sqrt(sim, to_steps):
    ways = sim.extensions(4000, to_steps)
    assert ways["same"].lr_ratio == pytest.approx((4000 / to_steps) ** 0.5, rel=0.01)
    assert ways["rho"].lr_ratio == pytest.approx(1)
    assert ways["1/sqrt"].lr_ratio == pytest.approx(1, abs=0.05)
    assert ways["cooldown"].bound_ratio < ways["rho"].bound_ratio < 1.06
    assert min(ways["same"].bound_ratio, ways["1/sqrt"].bound_ratio) > 1.1


@pytest.mark.parametrize("shape", ["linear", "1-sqrt"])
def test_the_transfer_between_cooldowns_is_the_same_for_every_length(sim, shape):
    short, long = (sim.log_lr_ratios(steps, FRACTIONS[1:], shape) for steps in (400, 50_000))
    assert short == pytest.approx(long, abs=0.02)
    assert long[0] > 0.7 and long[-1] == 0


def test_the_transfer_between_cooldowns_matches_the_real_sweep(script, sim, public_logs):
    fits = script("real_runs").RealRuns(public_logs).sweep_124m()
    assert list(fits) == [0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1]
    real = np.log([fits[1].best_lr / fit.best_lr for fit in fits.values()])
    assert real == pytest.approx(sim.log_lr_ratios(50_000, list(fits)), abs=0.06)


def test_the_best_iterate_bound_has_no_drop_and_prefers_no_cooldown(sim):
    assert speed_up(sim.tuned_curve(wsd(4000), iterate="best")) < 1
    schedules = [wsd(4000, cooldown=fraction) for fraction in FRACTIONS]
    assert sim.final_bounds(schedules, iterate="best").argmin() == 0


def test_minimising_over_every_rate_leads_from_a_constant_to_linear_decay(sim):
    first, *_, last = sim.free_optimisation(200)
    line = bound(linear(200)).best_lr * linear(200).factors()
    assert np.ptp(first) == 0
    assert last[:-5] == pytest.approx(line[:-5], abs=0.02 * line[0])


@pytest.mark.slow
def test_one_command_draws_twelve_figures_without_any_logs(script, tmp_path):
    script("draw").main([f"--out={tmp_path}", "--worst-case-steps=10"])
    images = [imread(file)[..., :3] for file in tmp_path.glob("*.png")]
    assert len(images) == 12
    assert all((np.ptp(image, axis=-1) > 0.3).mean() > 0.003 for image in images)  # coloured lines in view


def test_the_public_logs_add_real_curves_that_have_the_shapes_of_the_bound(script, public_logs, tmp_path):
    draw = script("draw")
    inputs = draw.Inputs(tmp_path, 10, draw.RealRuns(public_logs))
    late, smooth = np.reshape(
        [speed_up(line.get_ydata()) for line in draw.FIGURES["shapes"](inputs).axes[1].lines], (2, 3)
    )
    assert late.min() > 2 and smooth.max() < 1
    assert (
        len(draw.FIGURES["cooldown-length"](inputs).axes[2].lines) == 8
    )  # four rates, and the minimum of each
    assert len(draw.FIGURES["transfer"](inputs).axes[0].containers) == 1


def test_a_folder_without_the_public_logs_is_refused(script, tmp_path, capsys):
    with pytest.raises(SystemExit):
        script("draw").main([str(tmp_path), f"--out={tmp_path / 'figures'}"])
    assert "fabian-sp/lr-scheduling" in capsys.readouterr().err
    assert not (tmp_path / "figures").exists()


def test_the_free_schedule_is_almost_linear_decay(script):
    free = script("free_schedule").optimal_factors(np.ones(20_000))
    assert np.abs(free - linear(20_000).factors()).max() < 1e-3
    assert 0.999 < bound(Schedule.from_factors(free)).best_value / bound(linear(20_000)).best_value <= 1


def test_a_general_optimiser_finds_the_free_schedule(script):
    norms = np.linspace(2, 1, 12)

    def omega(logs):
        return bound(Schedule.from_factors(np.exp(logs)), grad_norms=norms).at(0.1)

    found = np.exp(minimize(omega, np.zeros(12), tol=1e-10).x)
    np.testing.assert_allclose(script("free_schedule").optimal_factors(norms), found / found[0], rtol=1e-3)
