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
    assert "of the 10,000 that it says were planned" in note


@pytest.mark.parametrize("schedule", [*DECAYS, wsd(10_000, 500, final=0.02), linear(9750, 500, final=0.1)])
def test_a_complete_log_is_not_made_longer(schedule):
    found, note = planned_schedule(curve(schedule, every=250))
    assert found.steps == schedule.steps
    assert "taken as a complete run" in note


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
    assert "a linear one of a fifth is assumed" in note


def test_an_unnamed_schedule_is_carried_on_for_one_row_and_no_further():
    schedule = inv_sqrt(10_000, 500, cooldown=0.2)
    found, _ = planned_schedule(curve(schedule, until=9950, planned_steps=10_000))
    assert found.factors() == pytest.approx(schedule.factors())
    found, note = planned_schedule(curve(schedule, until=5000, planned_steps=10_000))
    assert found.steps == 5000
    assert "speaks of 10,000 steps" in note and "--steps" in note


def test_a_log_that_stops_in_its_warmup_does_not_know_its_peak():
    rising = Schedule.from_factors(np.linspace(0.01, 1, 200))
    assert "do not show" in planned_schedule(curve(rising, planned_steps=10_000))[1]


def test_a_log_that_stops_at_an_odd_lr_asks_for_the_plan():
    found, note = planned_schedule(curve(linear(10_000, 500), until=8500))
    assert found.steps == 8500
    assert "ends at 0.16 of that learning rate" in note and "--steps" in note
