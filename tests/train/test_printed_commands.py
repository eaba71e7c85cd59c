"""Every command that is printed for a random family of runs can be pasted. FAMILIES=N tries more."""

import html
import os
import random
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest
from training import as_words, before_update, train_words, write_corpus

from lrplan.data import prepare
from lrplan.records import Run

TRAINING = ("train", "extend", "cooldown", "branch", "sweep")
SMALL = {"layers": 1, "batch_size": 2, "seq_len": 8, "eval_sequences": 2, "eval_every": 2}


@pytest.fixture(scope="module")
def other(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("other")
    return prepare([write_corpus(folder, textwrap)], folder / "other", tokenizer=store, val_fraction=0.1).path


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run a command, and then try each that it prints."""
    monkeypatch.chdir(tmp_path)
    tried = set()

    def run(*words):
        result = cli(*words)
        said = result.out + result.err
        # Where a store has run out, the user is asked to bring more text or to allow repeats.
        flags = ["--dry-run", *["--allow-repeat"] * ("give --allow-repeat" in said)]
        for line in re.findall(r"^  +(lrplan (?!prepare MORE_TEXT).*)", said, re.MULTILINE):
            if line not in tried:
                tried.add(line)
                printed = shlex.split(line)[1:]
                outcome = run(*printed, *flags * (printed[0] in TRAINING))
                assert outcome.code == 0, f"{words} printed\n{line}\nwhich says\n{outcome.err}"
        return result

    run.tried = tried
    return run


def train_to_some_end(follow, random, words, out, first, last):
    """It finishes, stops, is killed, or meets a gradient that is not finite."""
    end, step = random.choice(["finish", "finish", "stop", "kill", "nan"]), random.randint(first + 1, last)
    with pytest.MonkeyPatch.context() as patch:
        if end == "nan":
            before_update(patch, step, lambda learner: learner.model.blocks[0].register_forward_hook(poison))
        follow(*words, "--out", out, *as_words(stop_at=step if end in ("stop", "kill") else None))
    if end == "kill" and Path(out).exists() and step < last:
        run = Run.open(out)
        shutil.rmtree(run.checkpoints.path(step), ignore_errors=True)
        run.set_status("running", run.checkpoints.newest())


def poison(_block, _inputs, out):
    return out[0] * float("nan"), out[1]


def random_branch(random, parent, other):
    """The words of a branch, with its first and last step."""
    step, end = random.choice(parent.checkpoints.steps() or [0]), parent.schedule.steps
    changes = random.choice([{}, {"batch_size": 4}, {"data": other}, {"skip_batches": 3}, {"skip_spikes": 5}])
    command, flags = random.choice(
        [
            ("branch", {"lr": random.choice([None, 3e-3, 3.0])}),
            ("cooldown", {"to_steps": step + 15}),
            ("extend", {"to_steps": end + 20, "method": random.choice([None, "rho", "same"])}),
        ]
    )
    words = [command, parent.path, *as_words(from_step=step, **flags, **changes)]
    return words, step, max(flags.get("to_steps", end), step + 1)


@pytest.mark.parametrize("seed", range(int(os.environ.get("FAMILIES", 4))))
def test_the_commands_for_a_family_of_runs(follow, store, other, seed):
    chance = random.Random(seed)
    steps = chance.choice([40, 60])
    flags = SMALL | {"steps": steps, "lr": chance.choice([1e-2, 1e-2, 3.0]), "warmup": chance.choice([2, 20])}
    flags |= chance.choice([{}, {}, {"cooldown": None, "schedule": chance.choice(["cosine", "constant"])}])
    flags |= chance.choice([{}, {"data": None, "mix": f"{store}=3,{other}=1"}])
    flags |= {"checkpoint_every": chance.choice([7, 1000]), "keep_last": 1}
    words = train_words(store, None, **flags)
    runs = [chance.choice(["run", "my run", "./-run"])]
    train_to_some_end(follow, chance, words, runs[0], 0, steps)
    follow(*train_words(store, runs[0], **flags | {"steps": 2 * steps}))
    for name in ("child", "second child"):
        branch, first, last = random_branch(chance, Run.open(Path(chance.choice(runs)).absolute()), other)
        train_to_some_end(follow, chance, branch, name, first, last)
        if Path(name).exists():
            runs.append(name)
            follow(*words, "--out", name)
    for run in runs:
        end = Run.open(run).schedule.steps
        follow("plan", run, "--to-steps", chance.choice([end + 10, 3 * end, 40 * end]), "--verbose")
        follow("forecast", run, *chance.choice([[], ["--to-steps", end - 8], ["--from-step", 21]]))
        follow("save", run)
    assert follow.tried


def test_json_and_the_report_say_what_the_text_says_of_a_store_that_is_too_small(cli, train, tmp_path):
    train(run := tmp_path / "run", steps=20)
    assert cli("plan", run, "--to-steps", 30, "--json").json["plans"][-1]["shortage"] is None
    shortage = cli("plan", run, "--to-steps", 90_000, "--json").json["plans"][-1]["shortage"]
    assert "lrplan prepare" in shortage and shortage in cli("plan", run, "--to-steps", 90_000).out
    cli("report", run, "--to-steps", 90_000, "--out", page := tmp_path / "report.html")
    decision = html.unescape(page.read_text().partition("lrplan extend")[0])
    assert all(line.strip() in decision for line in shortage.splitlines())


def test_the_commands_of_a_sweep_and_of_scale(follow, store):
    flags = SMALL | {"width": None, "heads": None, "lr": None, "steps": 12, "log_every": 4}
    grid = ["--widths", "32,64", "--lrs", "1e-3,2e-2,0.4", "--heads", 2]
    assert follow("sweep", *train_words(store, "my sweep", **flags)[1:], *grid).code == 0
    follow("scale", "my sweep", "--to-width", 128, "--to-tokens", 1000)
    assert {line.split()[1] for line in follow.tried} >= {"train", "scale"}
    words = "scale", "my sweep", "--to-width", 128, "--json", "--to-tokens"
    assert follow(*words, 1000).json["shortage"] is None
    assert "lrplan prepare" in follow(*words, "2M").json["shortage"]
