"""The readers, the sweep fit and the worth of a gain, on logs that others have published."""

import json

import numpy as np
import pytest

from lrplan.analysis import LogError, extra_steps, fit_sweep, read_curve, read_curves
from lrplan.analysis.sweeps.lr_fit import LRFit
from lrplan.scheduler import Schedule, wsd


@pytest.fixture(scope="module")
def paper(public_logs):
    """Each run's config, with its curve."""
    paths = sorted((public_logs / "paper").rglob("*.json"))
    return [(json.loads(p.read_text())["config"], c) for p, c in zip(paths, read_curves(paths), strict=True)]


@pytest.fixture(scope="module")
def sweep(paper):
    return fit_sweep(curve for _, curve in paper)


def test_every_run_of_the_paper_begins_at_step_0_and_ends_where_it_was_planned_to(paper):
    assert len(paper) == 140
    for config, curve in paper:
        assert (curve.steps[0], len(curve.lrs)) == (0, config["iterations"]), curve.name
        assert curve.peak_lr == pytest.approx(config["lr"], rel=1e-4)
        assert np.diff(curve.steps).max() == 200


def test_the_lrs_of_each_wsd_run_are_those_of_its_config(paper):
    runs = [(config, curve) for config, curve in paper if config["scheduler"] == "wsd"]
    assert len(runs) > 100
    for config, curve in runs:
        steps = config["iterations"]
        length = int(config["wsd_fract_decay"] * steps)
        shape = "1-sqrt" if config.get("decay_type") == "sqrt" else "linear"
        true = wsd(steps, warmup=300, cooldown_steps=length, shape=shape).factors()
        np.testing.assert_allclose(curve.lrs / config["lr"], true, atol=2e-5, err_msg=curve.name)
        if config["wsd_fract_decay"] < 0.99:
            assert Schedule.from_factors(curve.lrs / curve.peak_lr).branch_step == steps - length


def test_a_branch_without_its_parent_says_what_it_took_from_its_config(public_logs):
    (path,) = (public_logs / "paper/horizon_transfer").glob("*twostage*iter100000*")
    curve = read_curve(path)
    np.testing.assert_allclose(curve.lrs[[40_000, 40_050, 41_000]], [1e-3, 0.00097625, 0.525e-3])
    assert curve.steps[0] == 40_000 and "config's learning rate of 0.001" in curve.notes[-1]
    assert curve.final_loss == pytest.approx(2.8975, abs=1e-4)
    assert curve.losses[-1] == pytest.approx(2.8617, abs=1e-4)


def test_the_multi_power_law_drops_at_step_8000_and_needs_its_warmup(public_logs):
    path = public_logs / "multi-power-law/csv_25/wsdcon_9.csv"
    with pytest.raises(LogError, match="--warmup"):
        read_curve(path)
    lrs = read_curve(path, warmup=2160).lrs
    assert lrs[[1079, 2160, 7999, 8000]].tolist() == pytest.approx([1.5e-4, 3e-4, 3e-4, 9e-5])


def test_the_olmo_ladder_shows_its_warmup_and_peak_where_it_has_rows_inside_it(public_logs):
    for name, warmup, peak in (("190M-0.5xC", 363, 9.727285e-4), ("370M-1xC", 472, 7.785481e-4)):
        curve = read_curve(public_logs / f"olmo-ladder/{name}.csv")
        assert curve.column == "eval/c4_en-validation/CrossEntropyLoss"
        assert abs(curve.lrs.argmax() - warmup) <= 1 and curve.peak_lr == pytest.approx(peak, rel=1e-4)
    with pytest.raises(LogError, match="--warmup"):
        read_curve(public_logs / "olmo-ladder/190M-10xC.csv")


def test_a_real_trainer_state_decays_linearly_from_its_base_lr(public_logs):
    curve = read_curve(public_logs / "formats/trainer-state/trainer_state.json")
    np.testing.assert_allclose(curve.lrs, 5e-5 * (1 - np.arange(5000) / 5001))
    assert "no warmup" in curve.notes[-1]


def test_no_advice_rests_on_a_fit_that_misses_a_real_trainer_state(cli, public_logs):
    found = cli("plan", public_logs / "formats/trainer-state", "--to-steps", 10_000, "--json").json
    assert found["forecast"] is None and "does not describe" in found["why_no_forecast"]
    (advice,) = (plan for plan in found["plans"] if plan["method"] == found["recommended"])
    assert advice["loss"] is None and advice["rho"] <= 1


def test_a_real_chart_export_in_pieces_is_one_run(public_logs):
    curve = read_curve(public_logs / "formats/wandb-chart/wandb_export.csv", lrs=np.full(556_000, 3e-4))
    assert (len(curve.steps), curve.steps[0], curve.steps[-1]) == (529, 21_000, 556_000)


def test_real_events_stored_as_tensors_give_the_inverse_square_root_of_t5(public_logs):
    curve = read_curve(public_logs / "formats/tensorboard", warmup=10_000)
    assert (len(curve.steps), curve.unit) == (100, "summed nats")
    np.testing.assert_allclose(curve.lrs[30_000:], np.arange(30_000, 10**6) ** -0.5, rtol=5e-3)


def linear_fits(sweep):
    fits = (m for m in sweep.schedules if m.schedule.steps == 50_000 and m.kind.shape == "linear")
    return {member.kind.cooldown: member for member in fits}


def test_the_papers_sweep_gives_its_best_lrs(sweep):
    best = {cooldown: round(1000 * member.fit.best_lr, 3) for cooldown, member in linear_fits(sweep).items()}
    assert best == {0.1: 0.742, 0.2: 0.880, 0.4: 1.051, 0.6: 1.232, 0.8: 1.428, 0.9: 1.573, 1: 1.681}
    assert len(linear_fits(sweep)[0.2].runs) == 9
    assert "1 run that diverged" in sweep.notes[0]


def test_the_error_bars_cover_what_leaving_out_the_lowest_lr_does(sweep):
    short, whole = (linear_fits(sweep)[cooldown].fit for cooldown in (0.2, 1))
    assert np.log(whole.best_lr / short.best_lr) == pytest.approx(0.647, abs=1e-3)
    without = [LRFit(*np.array([fit.lrs, fit.losses])[:, np.array(fit.lrs) > 1e-4]) for fit in (short, whole)]
    assert np.log(without[1].best_lr / without[0].best_lr) == pytest.approx(0.478, abs=1e-3)
    assert whole.low <= without[1].best_lr <= whole.high and short.low <= without[0].best_lr <= short.high


def test_the_bound_predicts_the_ratio_of_the_best_lrs_and_real_ones_fall_more_slowly(sweep):
    fits = linear_fits(sweep)
    assert fits[1].predicted_lr / fits[0.2].fit.best_lr == pytest.approx(1.93755, abs=1e-4)
    (horizon,) = (h for h in sweep.horizons if h.kind == fits[0.2].kind)
    assert horizon.best_lrs[0] == pytest.approx(1.29e-3, abs=5e-6)
    assert horizon.exponent == pytest.approx(0.26, abs=0.03)
    assert horizon.low < 0.26 < horizon.high < 0.5


@pytest.mark.parametrize(("steps", "between", "more"), [(100_000, 64_000, 6000), (200_000, 144_000, 14_500)])
def test_a_hundredth_of_a_nat_is_worth_the_papers_steps(paper, steps, between, more):
    plain = ("wsd", steps, 0.2)
    (curve,) = (c for k, c in paper if (k["scheduler"], k["iterations"], k["wsd_fract_decay"]) == plain)
    assert extra_steps(0.01, curve, (between, between + 20_000)) == pytest.approx(more, abs=500)
