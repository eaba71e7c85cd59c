import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from made_up_logs import write_checkpoint, write_log, write_run
from pages import commands, prose, row

from lrplan.analysis import compare, read_curves
from lrplan.records import Run
from lrplan.records.metrics import write_rows
from lrplan.scheduler import METHODS, Schedule, cosine, extend, wsd

FLAGS = ["--steps", 50_000, "--warmup", 300, "--lr", 1e-3, "--to-steps", 100_000]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_run(path, state="finished", step=100, checkpoints=(50, 80, 100)):
    config = {"lr": 2e-3, "batch_size": 4, "seq_len": 16}
    run = Run(path=Path(path), config=config, model={}, schedule=wsd(100, 10), data={}, family="f")
    for saved in checkpoints:
        write_checkpoint(run, saved)
    run.save()
    run.set_status(state, step)
    return run.path


def test_json_gives_the_four_methods_in_absolute_lrs_and_steps(cli):
    result = cli("plan", *FLAGS, "--json").json
    plans = {plan["method"]: plan for plan in result["plans"]}
    assert tuple(plans) == (*METHODS, "auto")
    assert (result["recommended"], plans.pop("auto").keys()) == ("auto", plans["rho"].keys())
    assert (plans["rho"]["rho"], 1e3 * plans["rho"]["lr"]) == pytest.approx((0.53105, 0.53105), abs=5e-6)
    assert [plan["cooldown_steps"] for plan in plans.values()] == [20_000, 20_000, 60_000, 60_000]
    assert [plan["extendable"] for plan in plans.values()] == [True, True, False, False]
    assert {(plan["start"], plan["given_up"]) for plan in plans.values()} == {(40_000, 10_000)}
    assert min(plans, key=lambda method: plans[method]["bound_ratio"]) == "optimal"


def test_the_page_says_what_to_do(cli):
    out = cli("plan", *FLAGS, "--ramp", 1000, "--verbose").out
    assert row(out, "Learning rate ")[:3] == ["1e-3", "5.27e-4", "1e-3"]
    assert row(out, "Ramp steps")[:2] == ["1,000", "1,000"]  # of rho and optimal
    assert row(out, "Cooldown steps")[:4] == ["20,000", "20,000", "60,000", "59,000"]
    out = prose(cli("plan", *FLAGS).out)
    assert "Assumed schedule: warmup to 1e-3 at step 300; held at 1e-3 until step 40,000" in out
    assert out.startswith("Extend the run to 100,000 steps. From the checkpoint of step 40,000,")


@pytest.mark.parametrize(
    "flags", [FLAGS, ["--steps", 10**6, "--to-steps", 2 * 10**6, "--shape", "exponential", "--final", 0.01]]
)
def test_all_but_the_commands_fits_a_narrow_terminal(cli, flags, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    result = cli("plan", *flags, "--verbose")
    assert len(commands(result.out)) == 6
    assert max(len(line) for line in result.out.splitlines() if not line.startswith("    lrplan")) <= 80


def test_without_a_lr_none_is_assumed(cli):
    assert cli("plan", "--steps", 100, "--to-steps", 200, "--json").json["plans"][1]["lr"] is None
    assert "times your base learning rate" in prose(cli("plan", "--steps", 100, "--to-steps", 200).out)


def test_each_printed_command_saves_the_schedule_of_its_method(cli):
    words = "--schedule cosine --final 0.1 --steps 100 --to-steps 300 --from-step 60 --ramp 5"
    for method, command in zip(
        METHODS, commands(cli("plan", *words.split(), "--verbose").out)[1:5], strict=True
    ):
        assert cli(*command).code == 0
        expected = extend(cosine(100, final=0.1), 300, method, start=60, ramp=5).schedule
        assert Schedule.from_json(Path(command[-1]).read_text()) == expected


def test_the_printed_python_loads_the_saved_schedule(cli):
    out = cli("plan", *FLAGS, "--method", "optimal", "--save-schedule", "it's here.json").out
    names = {"Path": Path, "Schedule": Schedule}
    exec(next(line.strip() for line in out.splitlines() if "from_json" in line), names)
    assert names["schedule"] == extend(wsd(50_000, 300), 100_000, "optimal").schedule


def test_the_advice_is_saved_unless_a_method_is_named(cli):
    auto = cli("plan", *FLAGS, "--save-schedule", "a.json", "--json").json["plans"][-1]
    saved = Schedule.from_json(Path("a.json").read_text())
    assert (auto["method"], saved.cooldown_start) == ("auto", auto["cooldown_start"])
    assert saved != extend(wsd(50_000, 300), 100_000).schedule


def test_a_saved_extension_can_be_extended_again(cli):
    cli("plan", *FLAGS, "--method", "rho", "--save-schedule", "a.json")
    plan = cli("plan", "--schedule", "a.json", "--to-steps", 200_000, "--json").json["plans"][1]
    assert (plan["start"], round(plan["rho"], 5)) == (80_000, 0.32861)


def test_notes_are_shown_with_the_method_they_concern(cli):
    Path("a.json").write_text(extend(wsd(4000), 8000, "same").schedule.to_json())
    out = cli("plan", "--schedule", "a.json", "--to-steps", 16_000, "--verbose").out
    assert "Note on rho: The equation for rho has no root" in out


def test_saving_replaces_another_schedule_and_nothing_else(cli):
    save = ["plan", *FLAGS, "--method", "same", "--save-schedule"]
    Path("old.json").write_text(wsd(10).to_json())
    assert cli(*save, "old.json").code == 0
    assert Schedule.from_json(Path("old.json").read_text()).steps == 100_000

    config = make_run("run") / "run.json"
    before = config.read_bytes()
    for target, cause in ((config, "is not a schedule"), ("run", "is not a regular file")):
        result = cli(*save, target)
        assert (result.code, result.out) == (2, "")
        assert cause in result.err
    assert config.read_bytes() == before


@pytest.mark.parametrize("name", ["my [bold]run's $HOME", "-dashed"])
def test_a_run_gives_extend_commands_that_survive_its_name(cli, name):
    make_run(name)
    out = cli("plan", f"./{name}", "--to-steps", 200, "--from-step", 50, "--verbose").out
    command = commands(out)[2]
    assert command[0] == "extend"
    assert command[2:-1] == ["--to-steps", "200", "--method", "rho", "--from-step", "50", "--out"]
    assert (Path(command[1]), Path(command[-1])) == (Path(name), Path(f"{name}-rho-200"))
    assert not command[1].startswith("-")
    assert row(out, "Steps given up") == ["50"] * 5


def test_a_run_is_planned_at_its_own_lr_from_the_start_of_its_cooldown(cli):
    plan = cli("plan", make_run("run"), "--to-steps", 200, "--json").json["plans"][1]
    assert (plan["start"], plan["given_up"], plan["notes"]) == (80, 20, [])
    assert plan["lr"] == 2e-3 * extend(wsd(100, 10), 200).rho


def test_a_run_that_has_not_reached_the_branch_says_so_once(cli):
    out = prose(cli("plan", make_run("run", "interrupted", 50, [50]), "--to-steps", 200).out)
    assert "Let it train on to step 80, then plan again." in out
    assert "has no checkpoint" not in out
    assert (
        prose(cli("plan", "run", "--to-steps", 200, "--verbose").out).count("no checkpoint at step 80") == 1
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--to-steps 200", "Give a run folder"),
        ("--lr 1e-3 --to-steps 200", "--steps is missing"),
        ("run --steps 200 --to-steps 300", "--steps cannot be given with run"),
        ("--steps 100 --to-steps 200 --loss-column val", "Give the logs"),
        ("nowhere --to-steps 200", "nowhere"),
        ("run --to-steps 200 --grad-norms run", "`lrplan extend` takes no gradient norms"),
        ("--steps 100 --to-steps 200 --grad-norms a.json", "gradient norms of no runs"),
        ("--steps 100 --to-steps 200 --cycle 2", "use the schedule cosine"),
        ("--steps 100 --to-steps 100", "not longer"),
        ("--steps 100 --to-steps 200 --lr nan", "--lr is nan"),
        ("--steps 100 --to-steps 200 --lr 0", "--lr is 0"),
        ("--steps 100 --to-steps 200 --from-step 101", "past the end"),
        ("--steps 100 --to-steps 200 --method best", "same, rho, cooldown, optimal"),
        ("--steps 100 --to-steps 200 --schedule cosine --cooldown 0.2", "no such setting"),
        ("run --to-steps 200 --cooldown 0.4", "the new cooldown --to-cooldown"),
        ("--steps 100 --to-steps 10000000000", "limit"),
        ("--schedule gone.json --to-steps 200", "gone.json: No such file"),
        ("--schedule run/run.json --to-steps 200", "run/run.json: This JSON is not a schedule"),
        ("--schedule a.json --warmup 5 --to-steps 200", "Leave out --warmup"),
        ("--schedule a.json --to-steps 200 --method rho --save-schedule ./a.json", "being extended"),
    ],
)
def test_a_mistake_exits_with_2_and_its_fix(cli, words, message):
    make_run("run")
    Path("a.json").write_text(wsd(100).to_json())
    result = cli("plan", *words.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_a_run_with_no_log_gets_its_table_and_the_reason_for_no_forecast(cli):
    out = cli("plan", make_run("run"), "--to-steps", 200, "--verbose").out
    assert row(out, "Steps to train") == ["120"] * 5
    assert "There is no forecast of the loss. The run has logged no loss yet." in prose(out)
    assert "Forecast loss" not in out


def test_plan_by_flags_imports_neither_scipy_nor_matplotlib():
    code = (
        "import sys; from lrplan.cli import main;"
        "print(main('plan --steps 100 --to-steps 200'.split()), {'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("0 set()\n")


def test_help_plan_and_transfer_do_not_import_torch():
    make_run("run")
    code = (
        "import sys; from lrplan.cli import main;"
        "lines = 'plan --help', 'plan run --to-steps 200', 'transfer --steps 9 --lr 1 --to-steps 20';"
        "print([main(line.split()) for line in lines], 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("[0, 0, 0] False\n")


def test_a_cosine_may_have_a_longer_cycle(cli):
    out = cli(
        "plan", "--schedule", "cosine", "--cycle", 1.5, "--steps", 100, "--to-steps", 300, "--verbose"
    ).out
    command = commands(out)[2]
    assert cli(*command).code == 0
    assert Schedule.from_json(Path(command[-1]).read_text()) == extend(cosine(100, cycle=1.5), 300).schedule


@pytest.mark.parametrize("by_log", [False, True])
@pytest.mark.parametrize("file", ["list.txt", "headed.csv", "sparse.csv"])
def test_measured_gradient_norms_reach_the_table_and_the_printed_command(cli, file, by_log):
    norms = np.sqrt(np.linspace(1, 9, 1000))
    Path("list.txt").write_text("".join(f"{norm}\n" for norm in norms))
    Path("headed.csv").write_text("grad_norm\n" + Path("list.txt").read_text(), encoding="utf-16")
    rows = [f"{n},3,{'inf' if n == 500 else norms[n - 1]}\n" for n in (1, *range(50, 1001, 50))]
    Path("sparse.csv").write_text("step,loss,train/grad_norm\n" + "".join(rows))
    run = [write_log("log.csv", wsd(1000, 100))] if by_log else ["--steps", 1000, "--warmup", 100]
    out = cli("plan", *run, "--to-steps", 2000, "--grad-norms", file, "--verbose").out
    assert prose(out).count("The bound uses the") == 1
    command = commands(out)[2]
    expected = extend(wsd(1000, 100), 2000, grad_norms=norms).rho
    assert abs(expected - extend(wsd(1000, 100), 2000).rho) > 0.01
    assert cli(*command, "--json").json["plans"][0]["rho"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n" * 10, "needs one value per step"),
        ('"grad_norm",\n"1",\n"#N/A",\n', "line 3 has '#N/A'"),
        ("My run\ngrad_norm\n1\n", "at most that name"),
        ("1\n2\nx\n", "line 3 has 'x'"),
        ("1\n" * 99 + "nan\n", "nan"),
        ("step,loss,grad_norm\n1,3,1\n2,3,1\n", "less than a tenth"),
    ],
)
def test_gradient_norms_that_do_not_fit_the_run_are_refused(cli, text, message):
    Path("norms.txt").write_text(text)
    result = cli("plan", "--steps", 100, "--to-steps", 200, "--grad-norms", "norms.txt")
    assert result.code == 2 and message in result.err


def test_a_run_folder_gives_its_gradient_norms(cli):
    run = write_run("run", wsd(1000), [1000])
    log = run / "metrics.jsonl"
    log.write_text(log.read_text().replace("{", '{"grad_norm": 0.3, '))
    rho = cli("plan", "--steps", 1000, "--to-steps", 2000, "--grad-norms", run, "--json").json["plans"][1]
    assert rho["rho"] == pytest.approx(extend(wsd(1000), 2000).rho)
    assert "'grad_norm' in run, from step 50 to 1,000" in rho["notes"][0]


@pytest.mark.parametrize("command", ["plan", "forecast"])
def test_a_log_that_stops_short_gets_the_lrs_of_its_plan_and_says_so(cli, command):
    schedule = wsd(5000, 100, final=0.1)
    log = write_log("log.csv", schedule, until=4950)
    result = cli(command, log, "--to-steps", 10_000, "--json").json
    assert result["plans"][1]["rho"] == pytest.approx(extend(schedule, 10_000).rho, rel=1e-3)
    assert "0.1 of the peak at step 5,000" in result["notes"][0]
    assert result["notes"][0] in prose(cli(command, log, "--to-steps", 10_000).out)


def test_runs_with_one_folder_name_are_known_by_their_paths(cli):
    low, high = (write_run(f"{name}/run", wsd(5000, 100), [4000, 5000]) for name in ("low", "high"))
    rows = [json.loads(line) for line in (low / "metrics.jsonl").read_text().splitlines()]
    write_rows(low / "metrics.jsonl", [row | {"val_loss": row["val_loss"] + 0.02} for row in rows])
    for chosen, words in [(high, []), (low, ["--run", "low/run"]), (low, ["--run", low.resolve()])]:
        result = cli("plan", low, high, "--to-steps", 10_000, *words, "--json").json
        assert result["forecast"]["run"] == str(chosen)
        assert all(plan["command"].startswith(f"lrplan extend {chosen} ") for plan in result["plans"])
    assert "'low/run', 'high/run'" in cli("plan", low, high, "--to-steps", 10_000, "--run", "run").err


def damage(run, step):
    (Run.open(run).checkpoints.path(step) / "model.safetensors").write_text("weighty")


@pytest.mark.parametrize("command", ["plan", "forecast"])
def test_a_damaged_checkpoint_is_named_and_no_plan_starts_from_it(cli, command):
    run = write_run("run", wsd(5000, 100), [3000, 3900, 4000, 5000])
    damage(run, 4000), damage(run, 3900)
    result = cli(command, run, "--to-steps", 10_000, "--json").json
    (start,) = {plan["start"] for plan in result["plans"]}
    assert start in (3000, 5000)
    assert all(f"--from-step {start} " in plan["command"] for plan in result["plans"])
    assert sum("does not match the checksums" in note for note in result["notes"]) == 2
    asked = cli(command, run, "--to-steps", 10_000, "--from-step", 3900).out
    assert "No branch can start at step 3,900" in prose(asked)


def test_a_cooldown_now_starts_from_the_newest_sound_checkpoint(cli):
    run = write_run("run", wsd(5000, 100), [2000, 3000], until=3100)
    damage(run, 3000)
    assert compare(read_curves(run), 10_000).cool_now.start == 2000


@pytest.mark.parametrize("command", ["plan", "forecast"])
@pytest.mark.parametrize("column", ["muon_lr", "other.csv"])
def test_a_run_folder_says_that_it_takes_no_lr_column(cli, command, column):
    run = write_run("run", wsd(5000, 100), [4000, 5000])
    write_log("other.csv", cosine(5000, 100))
    result = cli(command, run, "--to-steps", 10_000, "--lr-column", column)
    assert "--lr-column has no effect on a run folder" in prose(result.out + result.err)
    assert "are from other.csv" not in result.err
    assert "--lr-column" not in cli(command, run, "--to-steps", 10_000).out


def test_python_gives_the_answer_of_the_command(cli):
    run = write_run("run", wsd(5000, 100), checkpoints=[2000, 4000], until=4300)
    printed = cli("plan", run, "--to-steps", 10_000, "--json").json
    comparison = compare(read_curves(run), 10_000)
    assert comparison.recommended.method == printed["recommended"]
    for candidate, plan in zip(comparison.candidates, printed["plans"], strict=True):
        assert (candidate.loss.value, candidate.steps_to_train) == (plan["loss"], plan["steps_to_train"])
    assert comparison.history.done == printed["forecast"]["step"] == 4000


@pytest.mark.parametrize("command", ["plan", "forecast"])
def test_a_run_that_diverged_gets_no_advice_to_extend_it(cli, command):
    log = Path(write_log("log.csv", wsd(5000, 100), until=3000))
    log.write_text(log.read_text() + "".join(f"{step},0.001,0,nan\n" for step in (3050, 3100)))
    result = cli(command, log, "--to-steps", 10_000)
    assert "diverged" in result.out + result.err
    assert "Recommended" not in result.out and "lrplan " not in result.out


def test_one_step_is_not_plural(cli):
    words = ["plan", "--steps", 100, "--lr", 1e-3, "--to-steps", 102, "--from-step", 100, "--ramp", 1]
    out = prose(cli(*words).out)
    assert "ramp over 1 step to" in out and "cooldown of 1 step." in out
    assert "That is 1 step to train" in prose(cli(*words[:6], 101, "--from-step", 100).out)
