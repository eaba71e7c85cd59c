"""Training under any schedule, and what a run stores about its schedule."""

import json
import math
from dataclasses import replace

import pytest
from training import as_words, assert_identical, column, snapshot, status, train_words

from lrplan.records import Run
from lrplan.scheduler import Schedule, cosine, extend, named_schedule, wsd

FROM_FILE = {"steps": None, "warmup": None, "cooldown": None}
FACTORS = [0.25, 0.5, 1, 1, 1, 0.5, 0.5, 0.5, 0.375, 0.25]


def saved(path, schedule):
    path.write_text(schedule.to_json())
    return path


@pytest.fixture
def file(tmp_path):
    return saved(tmp_path / "steps.json", Schedule.from_factors(FACTORS))


def test_a_run_follows_a_file_and_can_be_planned_branched_and_exported(train, cli, file, tmp_path):
    run = tmp_path / "a"
    assert train(run, schedule=file, keep_every=1, **FROM_FILE).code == 0
    assert column(run, "lr") == [1e-2 * factor for factor in FACTORS]
    file.unlink()
    assert cli("plan", run, "--to-steps", 20).code == 0
    assert cli("extend", run, "--to-steps", 14, "--out", tmp_path / "b").code == 0
    assert column(tmp_path / "b", "lr")[:7] == column(run, "lr")[:7]
    assert cli("cooldown", run, "--from-step", 4, "--to-steps", 6, "--out", tmp_path / "c").code == 0
    assert column(tmp_path / "c", "lr")[4:] == [1e-2, 5e-3]
    assert cli("export", run, "--out", tmp_path / "model").code == 0


def test_a_file_resumes_from_any_path_and_another_schedule_is_refused(train, file, tmp_path):
    run = tmp_path / "a"
    train(run, schedule=file, stop_at=4, **FROM_FILE)
    before = snapshot(run)
    other = saved(tmp_path / "other.json", Schedule.from_factors([*FACTORS[:-1], 0.125]))
    for result in (train(run, schedule=other, **FROM_FILE), train(run)):
        assert (result.code, "another schedule" in result.err) == (2, True)
    assert snapshot(run) == before
    (tmp_path / "run.toml").write_text(f"schedule = {json.dumps(str(file.rename(tmp_path / 'moved.json')))}")
    assert train(run, config=tmp_path / "run.toml", **FROM_FILE | {"steps": 10}).code == 0
    assert status(run) == ("finished", 10)


def test_a_saved_wsd_schedule_trains_as_its_flags_do(train, tmp_path):
    train(tmp_path / "a", schedule=saved(tmp_path / "s.json", wsd(10, 2, 0.4)), **FROM_FILE)
    train(tmp_path / "b")
    assert_identical(tmp_path / "a", tmp_path / "b")
    assert Run.open(tmp_path / "a").config == Run.open(tmp_path / "b").config


@pytest.mark.parametrize("flags", [{"steps": 11}, {"warmup": 2}, {"shape": "cosine"}, {"cycle": 2}])
def test_a_flag_that_contradicts_the_file_is_refused_as_plan_refuses_it(train, cli, file, tmp_path, flags):
    result = train(tmp_path / "a", schedule=file, **FROM_FILE | flags)
    assert result.code == 2 and f"Leave out --{next(iter(flags))}." in result.err
    assert result.err == cli("plan", "--to-steps", 20, *as_words(schedule=file, lr=1, **flags)).err
    assert not (tmp_path / "a").exists()


def test_a_sweep_refuses_a_file(cli, store, file, tmp_path):
    words = train_words(store, tmp_path / "a", schedule=file, lr=None, lrs="0.1,0.2", **FROM_FILE)
    result = cli("sweep", *words[1:])
    assert (result.code, "cannot take the file" in result.err, (tmp_path / "a").exists()) == (2, True, False)


def test_a_cosine_with_a_longer_cycle_stops_part_way_down(train, tmp_path):
    flags = {"schedule": "cosine", "cooldown": None}
    train(tmp_path, cycle=2, stop_at=3, **flags)
    assert "--cycle 2.0" in train(tmp_path, **flags).err
    assert train(tmp_path, cycle=2, **flags).code == 0
    expected = [1e-2 * (1 + math.cos(math.pi * step / 16)) / 2 for step in range(8)]
    assert column(tmp_path, "lr")[2:] == pytest.approx(expected, rel=1e-12)
    assert Run.open(tmp_path).schedule == cosine(10, 2, cycle=2)


@pytest.mark.parametrize("method", ["same", "rho", "cooldown", "optimal"])
def test_an_extensions_config_agrees_with_its_schedule(train, cli, tmp_path, method):
    train(tmp_path / "a", shape="1-sqrt", stop_at=6)
    cli(
        "extend",
        tmp_path / "a",
        "--to-steps",
        30,
        "--method",
        method,
        "--out",
        tmp_path / "b",
        "--stop-at",
        7,
    )
    config, plan = Run.open(tmp_path / "b").config, extend(wsd(10, 2, 0.4, "1-sqrt"), 30, method)
    ending = plan.cooldown_steps / 30, plan.shape
    assert (config["steps"], config["cooldown"], config["shape"]) == (30, *ending)
    if method in ("same", "cooldown"):
        options = {key: config[key] for key in ("warmup", "cooldown", "shape", "final")}
        rebuilt = named_schedule(config["schedule"], 30, **options)
        assert rebuilt.factors().tolist() == plan.schedule.factors().tolist()
    else:
        assert config["schedule"] == "custom"


def test_a_plain_cooldown_has_the_shape_of_the_runs_own_and_not_of_an_ancestors(train, cli, tmp_path):
    a, b, c, d = (tmp_path / name for name in "abcd")
    train(a)
    cli("cooldown", a, "--from-step", 6, "--to-steps", 8, "--shape", "1-sqrt", "--out", b)
    assert [Run.open(b).config[key] for key in ("cooldown", "shape")] == [0.25, "1-sqrt"]
    command = ["extend", b, "--to-steps", 20, "--method", "same", "--out", c]
    cli(*command, "--stop-at", 8)
    stale = Run.open(c)  # as the first release stored it
    replace(stale, config=stale.config | {"shape": "1-sqrt"}).save()
    assert cli("cooldown", c, "--from-step", 8, "--to-steps", 12, "--out", d).code == 0
    assert column(d, "lr")[8:] == pytest.approx([1e-2, 7.5e-3, 5e-3, 2.5e-3], rel=1e-12)
    assert cli(*command).code == 0
    assert Run.open(c).config["shape"] == "linear"
