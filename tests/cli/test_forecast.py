import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from made_up_logs import LR, write_log, write_run
from pages import commands, prose, row

from lrplan.analysis import read_curve
from lrplan.scheduler import Schedule, constant, extend, wsd

PLANNED = wsd(5000, 100)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def log():
    return write_log("log.csv", PLANNED)


def test_the_table_gives_each_method_its_loss_interval_steps_and_hours(cli, log, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    out = cli("forecast", log, "--to-steps", 12_000).out
    for plan in cli("forecast", log, "--to-steps", 12_000, "--json").json["plans"]:
        loss, low, high = (f"{value:.4f}" for value in (plan["loss"], *plan["interval"]))
        assert row(out, f"Extend: {plan['method']}") == ["12,000", loss, low, "to", high, "8,000", "4.0", "h"]
    assert max(len(line) for line in out.splitlines() if not line.startswith("    lrplan")) <= 80


def test_plan_has_the_same_figures_and_the_same_advice(cli, log):
    plan, forecast = (
        cli(command, log, "--to-steps", 10_000, "--json").json for command in ("plan", "forecast")
    )
    assert (plan["plans"], plan["forecast"]) == (forecast["plans"], forecast["forecast"])
    out = cli("plan", log, "--to-steps", 10_000, "--verbose").out
    assert row(out, "Forecast loss") == [f"{way['loss']:.4f}" for way in plan["plans"]]
    assert row(out, "Time to train") == ["3.0", "h"] * 5
    assert commands(out)[0] == shlex.split(forecast["plans"][-1]["command"])[1:]
    assert f"Recommended: {plan['recommended']}." in cli("forecast", log, "--to-steps", 10_000).out


def test_plan_saves_the_extension_of_another_trainers_log(cli):
    schedule = wsd(5000, 100, cooldown=0.1, shape="1-sqrt")
    log = write_log("./-it's a log.csv", schedule)
    command = commands(cli("plan", log, "--to-steps", 10_000, "--loss-column", "val_loss", "--verbose").out)[
        2
    ]
    assert cli(*command).code == 0
    saved = Schedule.from_json(Path(command[-1]).read_text())
    assert saved.factors()[100:] == pytest.approx(extend(schedule, 10_000).schedule.factors()[100:], abs=5e-3)


def test_flags_give_the_plan_of_a_log_that_stops_early(cli):
    log = write_log("log.csv", PLANNED, until=2000)
    assert "If the run was planned otherwise" in prose(cli("plan", log, "--to-steps", 10_000).out)
    flags = ["--steps", 5000, "--warmup", 100, "--lr", LR]
    rho = cli("plan", log, "--to-steps", 10_000, *flags, "--json").json["plans"][1]
    assert (rho["start"], rho["steps_to_train"]) == (4000, 8000)
    assert rho["rho"] == extend(PLANNED, 10_000).rho


def test_a_constant_lr_is_said_once_not_to_back_the_cooldown(cli):
    log = write_log("log.csv", constant(4000, 100))
    for command in (["plan", "--verbose"], ["forecast"]):
        assert prose(cli(*command, log, "--to-steps", 8000).out).count("cooldown is not backed by data") == 1
    assert "from step 4,000: linear decay from 1e-3 to 0 at step 5,000" in prose(cli("forecast", log).out)
    assert "not backed by data" in cli("forecast", log, "--json").json["forecast"]["cool_now"]["notes"][0]
    assert "not backed" not in prose(cli("forecast", log, write_log("cooled.csv", wsd(3000, 100))).out)


def test_a_run_cools_down_from_its_newest_checkpoint(cli):
    run = write_run("run", PLANNED, checkpoints=[1000, 2000], until=2400)
    now = cli("forecast", run, "--json").json["forecast"]["cool_now"]
    assert now["command"] == "lrplan cooldown run --from-step 2000 --to-steps 2500 --out run-cooled-2500"
    assert (now["steps_to_train"], now["hours"]) == (500, pytest.approx(0.25))
    assert now["command"] in cli("forecast", run).out


def test_a_length_short_of_the_plan_brings_the_cooldown_forward(cli):
    run = write_run("run", PLANNED, checkpoints=[2000], until=2000)
    result = cli("forecast", run, "--to-steps", 4000, "--json").json
    assert (result["plans"], result["end_early"]["start"]) == ([], 3200)
    assert "has no checkpoint at step 3200" in prose(cli("forecast", run, "--to-steps", 4000).out)
    early = cli("forecast", run, "--to-steps", 4000, "--from-step", 2000, "--json").json["end_early"]
    assert early["command"] == "lrplan cooldown run --from-step 2000 --to-steps 4000 --out run-cooled-4000"


def test_a_short_log_gets_a_plan_but_no_forecast(cli):
    run = write_run("run", PLANNED, checkpoints=[200], until=200)
    for source in (run, write_log("log.csv", PLANNED, every=1500)):
        out = cli("plan", source, "--to-steps", 10_000, "--verbose").out
        assert row(out, "Branch at step") == ["4,000"] * 5
        assert "There is no forecast of the loss. A forecast needs at least 5 losses" in prose(out)
        result = cli("forecast", source)
        assert (result.code, result.out) == (2, "")
        assert "at least 5 losses" in result.err


def test_a_damaged_log_does_not_cost_a_run_its_plan(cli):
    run = write_run("run", PLANNED, checkpoints=[4000, 5000])
    (run / "metrics.jsonl").write_text("not a row\n" * 3)
    result = cli("plan", run, "--to-steps", 10_000, "--json").json
    assert (len(result["plans"]), result["forecast"]) == (5, None)
    assert "run" in result["why_no_forecast"]


def test_the_command_for_a_target_ends_at_that_loss(cli, log):
    target = cli("forecast", log, "--target-loss", 2.68, "--json").json["target"]
    command = shlex.split(target["ending"]["command"])[1:]
    assert cli(*command, "--json").json["plans"][-1]["loss"] == pytest.approx(2.68, abs=1e-3)
    for loss, phrase in [
        (2.68, f"about {target['ending']['steps']:,} steps"),
        (3, "already"),
        (1, "out of reach"),
    ]:
        assert phrase in prose(cli("forecast", log, "--target-loss", loss).out)


def test_run_picks_one_of_several_logs_and_stays_in_the_command(cli, log):
    short = write_log("short.csv", wsd(3000, 100))
    assert cli("forecast", short, log, "--json").json["forecast"]["run"] == "log"
    command = commands(cli("forecast", short, log, "--run", "short").out)[0]
    assert cli(*command, "--json").json["plans"][0]["start"] == 2400


def test_the_plot_is_written_whatever_the_log_is_called(cli):
    log = write_log(r"$\broken$.csv", PLANNED)
    assert cli("forecast", log, "--plot", "out/new/a.png", "--json").json["plans"]
    assert Path("out/new/a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "No log was given"),
        ("gone.csv", "does not exist"),
        ("log.csv --plot log.csv", '"png"'),
        ("log.csv --target-loss nan", "target loss is nan"),
        ("log.csv --to-steps 50", "in its warmup"),
        ("log.csv --to-steps 4000 --ramp 10", "for an extension"),
        ("log.csv --to-steps 50000000", "at most 10,000,000"),
        ("log.csv --run other", "names 0 of the logs"),
        ("log.csv --parameters 0", "--parameters is 0"),
    ],
)
def test_a_mistake_exits_with_2_and_its_fix(cli, log, words, message):
    result = cli("forecast", *words.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_a_plan_with_a_forecast_imports_neither_torch_nor_matplotlib():
    write_run("run", PLANNED, checkpoints=[4000, 5000])
    code = (
        "import sys; from lrplan.cli import main;"
        "print(main('plan run --to-steps 9000 --verbose'.split()), {'torch', 'matplotlib'} & {*sys.modules})"
    )
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "Forecast loss" in out
    assert out.endswith("0 set()\n")


def test_the_124m_run_foresees_its_real_extensions_and_what_the_gain_is_worth(cli, public_logs):
    folder = public_logs / "paper" / "horizon_transfer"
    (parent,) = folder.glob("slimpajama*iter50000*")
    plans = cli("forecast", parent, "--to-steps", 100_000, "--json").json["plans"]
    names = ["wsd_warmup300_decay_linear_0.2", "wsd_twostage", "wsd_warmup300_decay_linear_0.6"]
    for plan, name in zip(plans, names, strict=False):
        (branch,) = folder.glob(f"extend*{name}*iter100000*")
        assert plan["loss"] == pytest.approx(read_curve(branch).losses[-1], abs=0.02)
    out = prose(cli("forecast", parent).out)
    assert "more tokens than its 10.2B" in out
    assert "more parameters than its 124M" in out
