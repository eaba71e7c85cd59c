import json

import numpy as np
import pytest
from made_up_logs import LR, curve

from lrplan.analysis import read_curve
from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
from lrplan.scheduler import Schedule, constant, cosine, extend, inv_sqrt, linear, wsd

DECAYS = [
    wsd(10_000, 500, final=0.1),
    wsd(10_000, 500),
    wsd(10_000, 500, shape="1-sqrt"),
    linear(10_000, 500),
    cosine(10_000, 500, final=0.1),
]


def printed(path, schedule, until, of="", digits=6):
    rows = range(250, until + 1, 250)
    path.write_text(
        "".join(f"step {n}{of} | loss 3.0 | lr {LR * schedule(n - 1):.{digits}e}\n" for n in rows)
    )
    return read_curve(path, warmup=500)


def rho(schedule):
    return extend(schedule, 20_000).rho


@pytest.mark.parametrize("digits", [2, 6])
@pytest.mark.parametrize("schedule", DECAYS)
def test_a_decay_that_ends_one_row_after_the_log_is_carried_to_its_end(tmp_path, schedule, digits):
    found, note = planned_schedule(printed(tmp_path / "a.log", schedule, 9750, digits=digits))
    assert (found.steps, rho(found)) == (10_000, pytest.approx(rho(schedule), rel=5e-3))
    assert "stops at step 9,750" in note and "at step 10,000" in note


@pytest.mark.parametrize("until", [9000, 9750])
@pytest.mark.parametrize("schedule", [*DECAYS, constant(10_000, 500)])
def test_a_printed_length_is_the_planned_one(tmp_path, schedule, until):
    found, note = planned_schedule(printed(tmp_path / "a.log", schedule, until, of="/ 10000"))
    assert (found.steps, rho(found)) == (10_000, pytest.approx(rho(schedule), rel=5e-3))
    assert "of the 10,000 that were planned" in note


@pytest.mark.parametrize("schedule", [*DECAYS, wsd(10_000, 500, final=0.02), linear(9750, 500, final=0.1)])
def test_a_complete_log_is_not_made_longer(schedule):
    found, note = planned_schedule(curve(schedule, every=250))
    assert found.steps == schedule.steps
    assert "Assumed a complete run" in note


def test_trainer_state_and_a_wandb_config_state_the_length(tmp_path):
    rows = [{"step": n, "loss": 3.0, "learning_rate": LR * (1 - n / 1000)} for n in range(1, 500)]
    for content in (
        {"log_history": rows, "max_steps": 1000},
        {"history": rows, "config": {"max_steps": -1, "training": {"steps": 1000}}},
    ):
        (tmp_path / "a.json").write_text(json.dumps(content))
        assert planned_schedule(read_curve(tmp_path / "a.json"))[0] == linear(1000)


def test_a_cooldown_that_the_log_has_not_reached_is_said_to_be_assumed():
    found, note = planned_schedule(curve(wsd(10_000, 500), until=3000, planned_steps=10_000))
    assert found == wsd(10_000, 500)
    assert "a linear one over the last 20% is assumed" in note


def test_an_unnamed_schedule_is_carried_on_for_one_row_and_no_further():
    schedule = inv_sqrt(10_000, 500, cooldown=0.2)
    found, _ = planned_schedule(curve(schedule, until=9950, planned_steps=10_000))
    assert found.factors() == pytest.approx(schedule.factors())
    found, note = planned_schedule(curve(schedule, until=5000, planned_steps=10_000))
    assert found.steps == 5000
    assert "states 10,000 steps" in note and "--steps" in note


def test_a_log_that_stops_in_its_warmup_does_not_know_its_peak():
    rising = Schedule.from_factors(np.linspace(0.01, 1, 200))
    assert "does not show" in planned_schedule(curve(rising, planned_steps=10_000))[1]


def test_a_log_that_stops_at_an_odd_lr_asks_for_the_plan():
    found, note = planned_schedule(curve(linear(10_000, 500), until=8500))
    assert found.steps == 8500
    assert "ends at 16% of the peak learning rate" in note and "--steps" in note


def megatron_cosine(path, floor, until, digits=6):
    steps = np.arange(1, until + 1)
    decay = floor + (LR - floor) * (1 + np.cos(np.pi * (steps - 1000) / 9000)) / 2
    lrs = np.where(steps < 1000, LR * steps / 1000, decay)
    path.write_text(
        "".join(
            f"iteration {n}/ 10000 | learning rate: {lrs[n - 1]:.{digits}E} | lm loss: 3\n" for n in steps
        )
    )
    return read_curve(path)


@pytest.mark.parametrize("floor", [0, 3e-5, 1e-4, 2.5e-4, 5e-4])
def test_the_floor_that_the_first_steps_of_a_cosine_show_is_used(tmp_path, floor):
    found, note = planned_schedule(megatron_cosine(tmp_path / "a.log", floor, until=1060))
    assert found(10_000) == pytest.approx(floor / LR)
    assert rho(found) == pytest.approx(rho(cosine(10_000, 1000, final=floor / LR)), rel=1e-3)
    assert "another minimum" not in note


def test_a_floor_that_the_rows_do_not_show_is_said_to_be_open(tmp_path):
    assert "another minimum" in planned_schedule(megatron_cosine(tmp_path / "a.log", 1e-4, 1200, digits=2))[1]


def test_a_cosine_shows_its_own_length(tmp_path):
    found, note = planned_schedule(printed(tmp_path / "a.log", cosine(10_000, 500, final=0.1), 6000))
    assert found == cosine(10_000, 500, final=0.1)
    assert "leads to 0.1 of the peak at step 10,000" in note


def test_a_stated_floor_says_where_a_line_ends(tmp_path):
    schedule = linear(10_000, 500, final=0.1)
    rows = [{"step": n, "loss": 3.0, "lr": LR * schedule(n - 1)} for n in range(50, 6001, 50)]
    (tmp_path / "a.json").write_text(json.dumps({"history": rows, "config": {"min_lr": 1e-4}}))
    assert planned_schedule(read_curve(tmp_path / "a.json"))[0] == schedule


@pytest.mark.parametrize("until", [1700, 1900, 2000])
@pytest.mark.parametrize("floor", [0, 0.1, 0.4])
@pytest.mark.parametrize("shape", ["linear", "1-sqrt", "cosine"])
def test_a_cooldown_that_ends_early_is_extended_from_its_plateau(tmp_path, shape, floor, until):
    short = wsd(1800, 100, shape=shape, final=floor, cooldown_steps=400)
    rows = range(20, until + 1, 20)
    (tmp_path / "a.log").write_text("".join(f"step {n}/2000 loss 3 lr {LR * short(n - 1):e}\n" for n in rows))
    plan = extend(planned_schedule(read_curve(tmp_path / "a.log"))[0], 4000, method="same")
    assert (plan.start, plan.rho, plan.shape) == (1400, 1, shape)


def test_the_plateau_after_a_ramp_or_a_drop_is_not_taken_for_a_floor():
    for ramp in (0, 500):
        running = extend(wsd(5000, 200), 20_000, ramp=ramp)
        plan = extend(planned_schedule(curve(running.schedule, until=8000))[0], 30_000, method="same")
        assert (plan.start, plan.rho) == (8000, pytest.approx(running.rho))


@pytest.mark.parametrize("digits", [2, 6])
@pytest.mark.parametrize("until", [333, 1000, 1870])
def test_a_printed_log_that_stops_in_its_warmup_is_all_warmup(tmp_path, until, digits):
    lines = [f"step {n}/9000 loss 3 lr {LR * n / 2000:.{digits}e}\n" for n in range(1, until + 1)]
    (tmp_path / "a.log").write_text("".join(lines))
    assert planned_schedule(read_curve(tmp_path / "a.log"))[0].warmup == until - 1


@pytest.mark.parametrize("schedule", [cosine(10_000, 500, final=0.1), wsd(10_000, 500, shape="cosine")])
def test_a_decay_that_skipped_some_steps_keeps_its_logged_lrs_and_is_carried_on(tmp_path, schedule):
    rows = np.arange(50, 9001, 50)
    factors = [schedule(n - 4 - (n > 3000) - (n > 8500)) for n in rows.tolist()]  # as when float16 overflows
    lines = [f"step {n}/10000 loss 3 lr {LR * factor:e}\n" for n, factor in zip(rows, factors, strict=True)]
    (tmp_path / "a.log").write_text("".join(lines))
    logged = read_curve(tmp_path / "a.log")
    found, note = planned_schedule(logged)
    gaps = [abs(logged.peak_lr * found.factors()[rows - late] / LR - factors).max() for late in (0, 1)]
    assert min(gaps) < 1e-6 and "extrapolated" in note
    assert (found.steps, rho(found)) == (10_000, pytest.approx(rho(schedule), rel=0.03))
