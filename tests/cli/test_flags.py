"""A flag that cannot mean what was typed is refused or questioned, in every command."""

import json
import os
import resource
import subprocess
from pathlib import Path
from typing import get_args

import pytest
import torch
from training import LRPLAN, train_words

from lrplan.analysis import read_curves
from lrplan.cli.app import COMMANDS, build_app
from lrplan.scheduler import wsd
from lrplan.train.settings.config import TrainConfig
from lrplan.train.sweep.axes import Grid

PLAN = ["plan", "--steps", 1000, "--lr", 3e-4, "--to-steps", 2000]


def flags_of_type(kind):
    for command in COMMANDS:
        app = build_app(command)
        for argument in app[command].assemble_argument_collection(default_parameter=app.default_parameter):
            if kind in (argument.hint, *get_args(argument.hint)) and not argument.children:
                yield command, argument.name


def write_log(path):
    rows = [{"step": step, "lr": 1e-3, "val_loss": 2.5 + 8 / step**0.5} for step in range(1, 201)]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def run_capped(words, gigabytes, **env):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (gigabytes << 30,) * 2)

    command, env = [*LRPLAN, *map(str, words)], os.environ | env
    return subprocess.run(
        command, env=env, capture_output=True, encoding="latin-1", timeout=120, preexec_fn=cap
    )


def test_no_count_of_any_command_takes_a_fraction(cli):
    counts = list(flags_of_type(int))
    assert len(counts) > 60 and ("forecast", "--parameters") in counts
    for command, flag in counts:
        result = cli(command, flag, "2.5")
        assert (result.code, f"{flag} has the fraction 2.5" in result.err) == (2, True), (command, flag)


@pytest.mark.parametrize(
    "words", [["--warmup", 0.1], ["--ramp=5e-2"], ["--warmup", "1.00000000000000000001"]]
)
def test_a_fraction_is_never_rounded(cli, words):
    result = cli(*PLAN, *words)
    assert (result.code, result.out, "Give an integer." in result.err) == (2, "", True), result.err


@pytest.mark.parametrize("count", ["1e400", "inf", "nan", "12,500", "1e99999999999", "1e-99999999999", ""])
def test_what_is_no_count_is_refused(cli, count):
    result = cli(*PLAN, "--warmup", count)
    assert (result.code, "--warmup" in result.err) == (2, True)


def test_a_count_may_have_an_exponent_in_a_flag_a_file_and_a_list(cli):
    plain = cli(*PLAN, "--warmup", 100, "--json").json["plans"][0]["bound_ratio"]
    assert cli(*PLAN, "--warmup", "1e2", "--json").json["plans"][0]["bound_ratio"] == plain
    config = TrainConfig(steps=1e4, keep_steps="1e3,2.5e3")
    assert json.dumps([config.steps, config.keep_steps]) == "[10000, [1000, 2500]]"
    assert Grid(horizons="1e4,2e4", seeds=[1.0]).horizons == (10_000, 20_000)


@pytest.mark.parametrize(
    ("text", "words", "fix"),
    [
        ("steps = 500\nwarmup = 0.1", [], "--warmup has the fraction 0.1"),
        ("steps = 500", ["--warmup", 0.1], "--warmup has the fraction 0.1"),
        ("steps = 500\nkeep_steps = [0.5]", [], "--keep-steps has the fraction 0.5"),
        ("horizons = [400, 500.5]", [], "--horizons has the fraction 500.5"),
        ("", ["--seeds", "0,1.5"], "--seeds has the fraction 1.5"),
    ],
)
def test_a_fraction_in_a_file_or_a_list_is_refused(cli, store, tmp_path, text, words, fix):
    (tmp_path / "run.toml").write_text(text)
    common = ["--data", store, "--out", tmp_path / "out", "--config", tmp_path / "run.toml", "--lrs", 1e-3]
    result = cli("sweep", *common, *words)
    assert (result.code, fix in result.err, (tmp_path / "out").exists()) == (2, True, False), result.err


def test_a_final_that_looks_like_a_learning_rate_is_questioned_once(cli, train, store, tmp_path):
    (tmp_path / "run.toml").write_text("final = 3e-5")
    sweep = ["sweep", *train_words(store, tmp_path / "a", lr=None, final=3e-5)[1:], "--lrs", "1e-4,3e-4"]
    for result in (
        cli(*PLAN, "--final", 3e-5),
        cli("transfer", *PLAN[1:], "--final", 3e-5),
        train(tmp_path / "a", "--dry-run", lr=3e-4, config=tmp_path / "run.toml"),
        cli(*sweep, "--dry-run"),
    ):
        assert result.code == 0
        assert result.err.count("3e-5 ends at 9e-9. To end at 3e-5, give --final 0.1.") == 1
    assert "give --to-final 0.1." in cli("transfer", *PLAN[1:], "--to-final", 3e-5).err
    assert "is a factor" in cli("plan", "--steps", 100, "--to-steps", 200, "--final", 3e-5).err
    assert [cli(*PLAN, "--final", final).err for final in (0, 0.001, 0.1)] == [""] * 3


def test_no_path_of_any_command_takes_an_unknown_user_or_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [[command, *([name] if name[0] == "-" else [])] for command, name in flags_of_type(Path)]
    assert len(paths) > 20
    for words in [*paths, ["plan"], ["prepare"]]:
        assert "there is no user 'nouser'" in cli(*words, "~nouser/run").err, words
        assert "is empty" in cli(*words, "").err, words
    assert "no user" in cli(*PLAN, "--grad-norms", "~nouser").err
    assert list(tmp_path.iterdir()) == []


def test_a_tilde_is_the_home_folder_and_after_a_dot_a_name(cli, train, tmp_path, monkeypatch):
    home, here = tmp_path / "home", tmp_path / "here"
    for folder in (home, here / "~"):
        folder.mkdir(parents=True)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(here)
    (home / "s.json").write_text(wsd(4, 1).to_json())
    (home / "run.toml").write_text('schedule = "~/s.json"')
    assert train(None, "--out=~/x", "--config=~/run.toml", steps=None, warmup=None, cooldown=None).code == 0
    assert (home / "x" / "run.json").exists() and list((here / "~").iterdir()) == []

    assert "~x does not exist" in cli("plan", "./~x", "--to-steps", 400).err
    for name in ("~x", "~/log.jsonl", "~$lock.jsonl"):
        write_log(here / name)
    for log in ("./~x", "~x", "./~/log.jsonl"):
        assert cli("plan", log, "--to-steps", 400, "--warmup", 0).code == 0
    (here / "~").rename(here / "~y")
    assert len(read_curves(".", warmup=0)) == 2


def test_a_model_that_memory_cannot_hold_is_refused_before_anything_is_written(store, tmp_path):
    done = run_capped(train_words(store, tmp_path / "a", width=32000), 16, CUDA_VISIBLE_DEVICES="")
    assert (done.returncode, "Give a smaller --width" in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "a").exists()


def test_an_allocation_that_fails_on_the_cpu_gets_a_message(cli, train, tmp_path, monkeypatch):
    assert train(tmp_path / "a", stop_at=1).code == 0
    monkeypatch.setattr(
        "lrplan.train.engine.learner.batch_loss", lambda *_: torch.empty(2**60, dtype=torch.uint8)
    )
    for result in (train(tmp_path / "a"), cli("eval", tmp_path / "a")):
        assert (result.code, "--micro-batch-size" in result.err) == (1, True)


def test_a_name_that_the_terminal_cannot_encode_is_escaped(tmp_path):
    words = [*PLAN, "--method", "rho", "--save-schedule", tmp_path / "学習.json"]
    done = run_capped(words, 8, PYTHONIOENCODING="latin-1")
    assert (done.returncode, r"\u5b66\u7fd2.json" in done.stdout) == (0, True), done.stderr


@pytest.mark.parametrize("columns", ["0", "1"])
def test_help_is_printed_in_the_narrowest_terminal(columns):
    done = run_capped(["train", "--help"], 1, COLUMNS=columns)
    assert (done.returncode, "--steps" in done.stdout) == (0, True)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ({"keep_steps": "12,500"}, "read as 2 numbers: 12 and 500. If 12,500 is one number, write 12500."),
        ({"keep_steps": "3,050 7"}, "3, 050 and 7. If 3,050 is one number, write 3050."),
        ({"keep_steps": "100,500", "steps": 200_000}, "write 100500."),
        ({"keep_steps": "5,1200"}, "has 1200, past the end of the run at step 1000."),
        ({"keep_every": 2000}, "keeps nothing"),
        ({"keep_steps": "100,500"}, ""),
        ({"keep_steps": "12, 500"}, ""),
        ({"keep_steps": "5,1000"}, ""),
    ],
)
def test_steps_to_keep_that_may_be_misread_or_missed_get_a_warning(train, tmp_path, flags, said):
    result = train(tmp_path / "a", "--dry-run", "--allow-repeat", **{"steps": 1000} | flags)
    assert (result.code, said in result.err, bool(result.err)) == (0, True, bool(said)), result.err


def test_a_sweep_and_a_branch_warn_of_their_steps_too(cli, train, store, tmp_path):
    sweep = ["sweep", *train_words(store, tmp_path / "s", steps=None)[1:], "--dry-run", "--allow-repeat"]
    err = cli(*sweep, "--horizons", "12,500", "--keep-steps", 600).err
    assert "--horizons 12,500 is read as 2 numbers" in err and "past the end of the run at step 500" in err
    train(tmp_path / "a", keep_steps=2)
    extend = ["extend", tmp_path / "a", "--to-steps", 20, "--out", tmp_path / "b", "--dry-run"]
    assert "has 3, but this run continues from step 6" in cli(*extend, "--keep-steps", "3,8").err
    assert "warning" not in cli(*extend).err


def test_a_cooldown_of_less_than_a_step_gets_a_warning(cli, train, tmp_path):
    for result in (cli(*PLAN, "--cooldown", 4e-4), train(tmp_path / "a", "--dry-run", cooldown=0.04)):
        assert (result.code, result.err.count("so there is no cooldown")) == (0, 1)
    assert (wsd(1000, cooldown=4e-4)(999), cli(*PLAN, "--cooldown", 1e-3).err) == (1, "")
