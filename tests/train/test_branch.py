import shlex
import shutil
import textwrap

import pytest
from training import assert_identical, column, history, rows, snapshot, status, write_corpus

from lrplan.analysis import compare, read_curves
from lrplan.data import Batches, prepare
from lrplan.records import Run
from lrplan.scheduler import extend, wsd


@pytest.fixture
def parent(trained, tmp_path):
    return trained(tmp_path / "parent", keep_every=2)


@pytest.fixture
def read(monkeypatch):
    """The sequences that training has read, by step."""
    seen, real = {}, Batches.train

    def reading(self, step, rows):
        seen[step] = real(self, step, rows).tolist()
        return real(self, step, rows)

    monkeypatch.setattr(Batches, "train", reading)
    return seen


@pytest.mark.parametrize("method", ["same", "rho", "cooldown", "optimal"])
def test_an_extension_has_the_plans_lrs_and_a_longer_runs_batches(train, cli, parent, tmp_path, read, method):
    assert (
        cli("extend", parent, "--to-steps", 25, "--method", method, "--ramp", 2, "--out", tmp_path / "b").code
        == 0
    )
    planned = extend(wsd(10, 2, 0.4), 25, method, ramp=2).schedule
    assert column(tmp_path / "b", "lr") == [1e-2 * planned(step) for step in range(25)]
    assert rows(tmp_path / "b")[:6] == rows(parent)[:6]
    extension = dict(read)
    train(tmp_path / "long", steps=25)
    assert extension == {step: read[step] for step in range(6, 25)}


def test_extending_at_the_same_lr_is_identical_to_planning_the_longer_run(train, cli, parent, tmp_path):
    cli("extend", parent, "--to-steps", 20, "--method", "same", "--out", tmp_path / "b")
    train(tmp_path / "long", steps=20)
    assert_identical(tmp_path / "b", tmp_path / "long")


def test_the_commands_that_plan_prints_do_what_it_says(cli, parent, monkeypatch):
    monkeypatch.chdir(parent.parent)
    plans = cli("plan", parent, "--to-steps", 20, "--json").json["plans"]
    lines = cli("plan", parent, "--to-steps", 20, "--verbose").out.splitlines()
    commands = [
        shlex.split(line[line.index("lrplan extend") :]) for line in lines if "lrplan extend " in line
    ][1:]
    assert len(commands) == len(plans) == 5
    for plan, words in zip(plans, commands, strict=True):
        done = cli(*words[1:], "--json").json
        logged = Run.open(done["run"]).metrics()
        assert logged[plan["start"]]["lr"] == pytest.approx(plan["lr"], rel=1e-12)
        assert logged[-1]["lr"] == pytest.approx(plan["lr"] / plan["cooldown_steps"], rel=1e-12)


def test_a_bare_extend_trains_what_plan_advises(cli, parent, tmp_path):
    advice = compare(read_curves([parent]), 40).recommended
    result = cli("extend", parent, "--to-steps", 40, "--out", tmp_path / "b", "--stop-at", 7)
    run = Run.open(tmp_path / "b")
    assert (run.parent.method, run.schedule) == ("auto", advice.schedule)
    assert run.schedule != extend(wsd(10, 2, 0.4), 40).schedule and "Warning" not in result.err


def test_a_cooldown_is_not_resumed_as_an_extension(cli, parent, tmp_path):
    words = [parent, "--from-step", 6, "--to-steps", 12, "--out", tmp_path / "b"]
    assert cli("cooldown", *words, "--stop-at", 7).code == 0
    assert "holds another run" in cli("extend", *words).err


def test_a_config_file_with_the_old_name_of_to_cooldown_is_refused(cli, parent, tmp_path):
    (tmp_path / "old.toml").write_text("cooldown = 0.3")
    result = cli("extend", parent, "--config", tmp_path / "old.toml", "--out", tmp_path / "b")
    assert (result.code, "'to_cooldown'" in result.err) == (2, True)


def test_an_extension_can_be_extended_and_needs_its_parent_no_more(cli, parent, tmp_path):
    command = ["extend", parent, "--to-steps", 20, "--out", tmp_path / "b"]
    cli("extend", parent, "--to-steps", 20, "--method", "rho", "--out", tmp_path / "unbroken")
    cli(*command, "--method", "rho", "--stop-at", 9)
    shutil.rmtree(parent)
    assert cli(*command).code == 0  # by its stored method
    assert_identical(tmp_path / "b", tmp_path / "unbroken")

    assert (
        cli("extend", tmp_path / "b", "--to-steps", 40, "--method", "rho", "--out", tmp_path / "c").code == 0
    )
    planned = extend(extend(wsd(10, 2, 0.4), 20).schedule, 40)
    assert column(tmp_path / "c", "lr") == [1e-2 * planned.schedule(step) for step in range(40)]
    second, third = Run.open(tmp_path / "b"), Run.open(tmp_path / "c")
    assert (third.parent.id, third.parent.step, third.family) == (second.id, 12, second.family)


def test_a_cooldown_falls_from_its_checkpoint_and_leaves_the_parent_alone(train, cli, tmp_path):
    train(tmp_path / "a", steps=100, cooldown=0.2, keep_every=40)
    before = snapshot(tmp_path / "a")
    assert (
        cli("cooldown", tmp_path / "a", "--from-step", 40, "--to-steps", 50, "--out", tmp_path / "b").code
        == 0
    )
    assert column(tmp_path / "b", "lr")[40:] == pytest.approx([1e-3 * n for n in range(10, 0, -1)], rel=1e-12)
    assert snapshot(tmp_path / "a") == before
    train(tmp_path / "alone", steps=50, cooldown=0.2)
    assert_identical(tmp_path / "b", tmp_path / "alone")


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["extend", "--to-steps", 10], "not longer"),
        (["extend"], "--to-steps"),
        (["extend", "--to-steps", 20, "--cooldown", 0.3], "--to-cooldown"),
        (["extend", "--to-steps", 20, "--method", "best"], "rho"),
        (["extend", "--to-steps", 20, "--from-step", 5], "2, 4, 6, 8, 10"),
        (["extend", "--to-steps", 20, "--lr", 1], "--lr"),
        (["extend", "--to-steps", 9000], "--allow-repeat"),
        (["cooldown", "--from-step", 6, "--to-steps", 6], "above 6"),
        (["cooldown", "--from-step", 6, "--to-steps", 9, "--shape", "round"], "1-sqrt"),
    ],
)
def test_a_branch_that_cannot_be_trained_is_refused_before_it_is_made(cli, parent, tmp_path, words, said):
    result = cli(words[0], parent, *words[1:], "--out", tmp_path / "b")
    assert (result.code, said in result.err, (tmp_path / "b").exists()) == (2, True, False)


def test_a_branch_is_never_written_over_its_parent_or_another_run(train, cli, parent, tmp_path):
    cli("extend", parent, "--to-steps", 20, "--out", tmp_path / "b", "--stop-at", 8)
    train(tmp_path / "other")
    before = snapshot(tmp_path)
    for out in (parent, parent / "inside", tmp_path / "other"):
        assert cli("extend", parent, "--to-steps", 20, "--out", out).code == 2
    for words in (["--method", "same"], ["--ramp", 2], ["--from-step", 4]):
        assert words[0] in cli("extend", parent, "--to-steps", 20, "--out", tmp_path / "b", *words).err
    assert cli("extend", tmp_path / "other", "--to-steps", 20, "--out", tmp_path / "b").code == 2
    assert cli("cooldown", parent, "--from-step", 6, "--to-steps", 20, "--out", tmp_path / "b").code == 2
    assert "holds a branch" in train(tmp_path / "b", steps=20).err
    assert snapshot(tmp_path) == before


def test_a_run_that_has_not_reached_its_cooldown_says_how_to_go_on(train, cli, tmp_path):
    train(tmp_path / "a", stop_at=4)
    command = ["extend", tmp_path / "a", "--to-steps", 20, "--method", "rho", "--out", tmp_path / "b"]
    assert "--stop-at 6" in cli(*command).err
    assert cli(*command, "--from-step", 4).code == 0


def test_the_refusal_names_a_prepare_that_grows_the_store_and_then_nothing_repeats(
    train, cli, tmp_path, read
):
    text = [str(write_corpus(tmp_path))]
    small = prepare(text, tmp_path / "s", tokenizer="bpe:350", val_fraction=0.3, max_tokens=3000).path
    train(tmp_path / "unbroken", data=small)
    train(tmp_path / "a", data=small, stop_at=4)
    refusal = cli("extend", tmp_path / "unbroken", "--to-steps", 100, "--out", tmp_path / "b").err
    assert "passes" in refusal
    grow = next(shlex.split(line) for line in refusal.splitlines() if "lrplan prepare" in line)
    assert cli(*grow[1:]).code == 0

    assert train(tmp_path / "a", data=small).code == 0
    assert_identical(tmp_path / "a", tmp_path / "unbroken")
    assert cli("extend", tmp_path / "a", "--to-steps", 100, "--out", tmp_path / "b").code == 0
    ids = [i for step in range(100) for _, i in _order(tmp_path / "b").sequences(step, range(6))]
    assert len(set(ids)) == 600
    assert len({tuple(row) for batch in read.values() for row in batch}) > 580  # the text repeats a little


def _order(run):
    from lrplan.data import DataOrder

    return DataOrder.from_dict(Run.open(run).data)


def test_another_store_needs_the_same_tokenizer_and_leaves_validation_as_it_was(cli, store, parent, tmp_path):
    text = [str(write_corpus(tmp_path, textwrap))]
    alien = prepare(text, tmp_path / "alien", tokenizer="bpe:350", val_fraction=0.2).path
    other = prepare(text, tmp_path / "other", tokenizer=str(store), val_fraction=0.2).path
    command = ["extend", parent, "--to-steps", 20, "--out"]
    assert "another tokenizer" in cli(*command, tmp_path / "b", "--data", alien).err
    assert "cannot be ruled out" in cli(*command, tmp_path / "b", "--data", other, "--stop-at", 9).err
    assert cli(*command, tmp_path / "b").code == 0
    assert status(tmp_path / "b") == ("finished", 20)
    cli(*command, tmp_path / "c")
    assert history(tmp_path / "b")[6:] != history(tmp_path / "c")[6:]
    assert _order(tmp_path / "b").val_fingerprint == _order(parent).val_fingerprint


@pytest.mark.parametrize("larger_is_gone", [False, True])
def test_a_branch_cannot_go_back_from_a_grown_store_to_its_small_copy(train, cli, tmp_path, larger_is_gone):
    text, flags = [str(write_corpus(tmp_path))], {"tokenizer": "bpe:350", "val_fraction": 0.3}
    small = prepare(text, tmp_path / "small", max_tokens=5000, **flags).path
    large = prepare(text, tmp_path / "large", **flags).path
    train(tmp_path / "a", data=small)
    assert cli("extend", tmp_path / "a", "--to-steps", 20, "--data", large, "--out", tmp_path / "b").code == 0
    if larger_is_gone:
        shutil.rmtree(large)
    assert (
        "nothing new"
        in cli("extend", tmp_path / "b", "--to-steps", 30, "--data", small, "--out", tmp_path / "c").err
    )
