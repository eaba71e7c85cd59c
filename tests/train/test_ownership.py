"""A job keeps to its folder, checkpoints and settings to their run, and a loss to its validation set."""

import json
import shutil
import textwrap
from pathlib import Path

import pytest
from training import (
    assert_identical,
    checkpoint,
    flip_a_bit,
    once_before_update,
    printed_command,
    rows,
    saved_steps,
    snapshot,
    status,
    train_words,
    write_corpus,
)

from lrplan.analysis import LogError, compare, fit_sweep, read_curves
from lrplan.cli import main
from lrplan.data import prepare
from lrplan.records import Run
from lrplan.records.lock import lock
from lrplan.scheduler import Schedule


@pytest.fixture(scope="module")
def unbroken(store, tmp_path_factory):
    """Finished, with the checkpoints of steps 2, 4, 6, 8 and 10."""
    out = tmp_path_factory.mktemp("unbroken") / "run"
    assert main(train_words(store, out, keep_every=2)) == 0
    return out


@pytest.fixture
def run(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "run")


def copy_in(source, step, run):
    shutil.rmtree(checkpoint(run, step), ignore_errors=True)
    shutil.copytree(checkpoint(source, step), checkpoint(run, step))


def forget_its_run(folder):
    """Make a checkpoint as the first release wrote it."""
    manifest = json.loads((folder / "checkpoint.json").read_text())
    del manifest["runs"]
    (folder / "checkpoint.json").write_text(json.dumps(manifest))


def cooldown(parent, out, start=6, end=10):
    return ["cooldown", parent, "--from-step", start, "--to-steps", end, "--out", out]


def test_a_job_whose_folder_is_renamed_loses_nothing_and_leaves_a_new_run_at_the_old_path_alone(
    train, unbroken, tmp_path, monkeypatch
):
    old, new, seen = tmp_path / "a", tmp_path / "moved", {}

    def rename_and_start_another():
        old.rename(new)
        assert main(train_words(store_of(new), old, seed=1, stop_at=2)) == 0
        seen.update(snapshot(old))

    once_before_update(monkeypatch, 4, rename_and_start_another)
    result = train(old, "--json", checkpoint_every=1, keep_last=1)
    assert (result.code, result.out, status(new)) == (1, "", ("finished", 10))
    assert f"{old} was deleted or moved" in result.err and "/proc" not in result.err
    assert snapshot(old) == seen
    assert_identical(new, unbroken)


def store_of(run):
    return Run.open(run).data["val_path"]


def test_a_job_whose_folder_is_deleted_stops_and_leaves_its_successor_alone(
    train, store, tmp_path, monkeypatch
):
    out, seen = tmp_path / "a", {}

    def delete_and_start_another():
        shutil.rmtree(out)
        assert main(train_words(store, out, seed=1, stop_at=2)) == 0
        seen.update(snapshot(out))

    once_before_update(monkeypatch, 4, delete_and_start_another)
    result = train(out)
    assert (result.code, f"{out} was deleted" in result.err, snapshot(out)) == (1, True, seen)


def test_deleting_the_lock_file_lets_no_second_job_in(train, store, tmp_path, monkeypatch):
    codes = []

    def intrude():
        (tmp_path / ".lock").unlink()
        codes.extend(main([*train_words(store, tmp_path), *more]) for more in (["--dry-run"], []))

    once_before_update(monkeypatch, 2, intrude)
    result = train(tmp_path, stop_at=3)
    assert (result.code, codes, result.err.count("Another job is writing")) == (0, [2, 2], 2)


@pytest.mark.parametrize("step", [4, 10])
def test_the_checkpoint_of_a_twin_run_is_refused_by_name_wherever_it_would_be_used(
    train, cli, run, tmp_path, step
):
    train(tmp_path / "twin", keep_steps=4, stop_at=step)
    copy_in(tmp_path / "twin", step, run)
    before = snapshot(tmp_path)
    results = [
        train(run),
        train(run, "--dry-run"),
        cli("eval", run, "--average", 5),
        cli("export", run, "--step", step, "--out", tmp_path / "model"),
        cli(*cooldown(run, tmp_path / "b", step, 12)),
        cli("extend", run, "--from-step", step, "--to-steps", 20, "--out", tmp_path / "b", "--dry-run"),
    ]
    said = f"{checkpoint(run, step)} does not fit this run: it belongs to another run, twin"
    assert [(result.code, said in result.err) for result in results] == [(2, True)] * 6
    assert snapshot(tmp_path) == before


def test_a_branch_takes_its_ancestors_checkpoints_only_up_to_where_it_left_them(cli, run, tmp_path):
    sibling, branch, child = (tmp_path / name for name in ("sibling", "branch", "child"))
    cli(*cooldown(run, sibling, 4, 6))
    cli(*cooldown(run, branch, 6, 12), "--stop-at", 7)
    cli(*cooldown(branch, child, 6, 9), "--stop-at", 7)
    for source, step in ((run, 4), (run, 6)):
        for target in (branch, child):
            copy_in(source, step, target)
            assert cli("eval", target, "--step", step).code == 0
    for source, step, target in ((run, 8, branch), (sibling, 6, branch), (child, 7, run), (branch, 7, child)):
        copy_in(source, step, target)
        assert f"belongs to another run, {source.name}" in cli("eval", target, "--step", step).err


def test_a_checkpoint_that_names_no_run_still_loads_unless_its_model_differs(train, run, unbroken, tmp_path):
    for step in (8, 10):
        shutil.rmtree(checkpoint(run, step))
    forget_its_run(checkpoint(run, 6))
    assert "from step 6" in train(run, stop_at=8).err
    train(tmp_path / "wide", width=32, stop_at=8)
    copy_in(tmp_path / "wide", 8, run)
    forget_its_run(checkpoint(run, 8))
    assert "does not fit this run" in train(run).err
    shutil.rmtree(checkpoint(run, 8))
    train(run)
    assert_identical(run, unbroken)


def test_a_checkpoint_from_a_copy_that_went_further_resumes_with_that_copys_log(train, unbroken, tmp_path):
    train(tmp_path / "a", stop_at=4)
    copy = shutil.copytree(tmp_path / "a", tmp_path / "copy")
    assert train(copy, stop_at=8).code == 0
    copy_in(copy, 8, tmp_path / "a")
    shutil.copy(copy / "metrics.jsonl", tmp_path / "a")
    assert "from step 8" in train(tmp_path / "a").err
    assert_identical(tmp_path / "a", unbroken)


def test_a_checkpoint_copied_in_during_training_is_neither_pruned_nor_written_over(
    train, cli, run, tmp_path, monkeypatch
):
    out = tmp_path / "a"
    once_before_update(monkeypatch, 3, lambda: [copy_in(run, step, out) for step in (2, 8)])
    assert train(out, checkpoint_every=4, keep_last=1).code == 0
    assert saved_steps(out) == [2, 6, 10]
    assert (out / "checkpoints" / "damaged-1-step-000008").is_dir()


@pytest.mark.parametrize("harm", [shutil.rmtree, flip_a_bit])
@pytest.mark.parametrize("kind", ["train", "file", "cosine", "extend", "by hand", "cooldown"])
def test_export_and_eval_name_the_command_that_trains_a_lost_last_checkpoint_again(
    train, cli, unbroken, tmp_path, updates, kind, harm
):
    out, file = tmp_path / "my run", tmp_path / "schedule.json"
    file.write_text(Schedule.from_factors([0.1, 1, 0.5, 1, 1, 1, 0.3, 0.2, 0.2, 0.1]).to_json())
    extend = ["extend", unbroken, "--to-steps", 12, "--out", out, "--ramp", 1]
    {
        "train": lambda: train(out, keep_every=2, betas="0.8,0.9"),
        "file": lambda: train(out, keep_every=2, schedule=file, steps=None, warmup=None, cooldown=None),
        "cosine": lambda: train(out, keep_every=2, schedule="cosine", cooldown=None, final=0.1),
        "extend": lambda: cli(*extend, "--method", "same"),
        "by hand": lambda: cli(*extend, "--lr-multiplier", 0.5),
        "cooldown": lambda: cli(*cooldown(unbroken, out), "--shape", "1-sqrt"),
    }[kind]()
    file.unlink()
    intact, (*_, before, last) = shutil.copytree(out, tmp_path / "intact"), saved_steps(out)
    harm(checkpoint(out, last))
    exported, evaluated = cli("export", out, "--out", tmp_path / "model"), cli("eval", out)
    assert (exported.code, evaluated.code, (tmp_path / "model").exists()) == (2, 2, False)
    assert printed_command(exported.err) == printed_command(evaluated.err)
    assert cli(*printed_command(exported.err), "--dry-run", "--json").json["from_step"] == before
    updates.clear()
    assert cli(*printed_command(exported.err)).code == 0
    assert (len(updates), status(out)) == (last - before, ("finished", last))
    assert_identical(out, intact)


def test_a_finished_run_with_no_checkpoint_is_not_called_finished_and_keeps_its_log(train, run):
    shutil.rmtree(run / "checkpoints")
    before = snapshot(run)
    result = train(run)
    assert (result.code, "holds no checkpoint" in result.err, snapshot(run)) == (2, True, before)


def break_the_log(run):
    (run / "metrics.jsonl").write_text("nonsense\n" + (run / "metrics.jsonl").read_text())


def make_newer(run):
    file = checkpoint(run, 6) / "checkpoint.json"
    file.write_text(file.read_text().replace('"format_version": 1', '"format_version": 9'))


def empty_it(run):
    shutil.rmtree(checkpoint(run, 6))
    checkpoint(run, 6).mkdir()


@pytest.mark.parametrize("command", ["train", "extend", "cooldown"])
@pytest.mark.parametrize(
    "harm", [lambda run: flip_a_bit(checkpoint(run, 6)), empty_it, make_newer, break_the_log]
)
def test_a_dry_run_gives_the_refusal_of_the_real_start(cli, store, run, tmp_path, command, harm):
    for step in (2, 4, 8, 10):
        shutil.rmtree(checkpoint(run, step))
    harm(run)
    words = {
        "train": train_words(store, run),
        "extend": ["extend", run, "--to-steps", 20, "--out", tmp_path / "b"],
        "cooldown": cooldown(run, tmp_path / "b"),
    }[command]
    before = snapshot(tmp_path)
    dry, real = cli(*words, "--dry-run"), cli(*words)
    assert (dry.code, real.code, dry.err) == (2, 2, real.err)
    assert str(run) in dry.err and snapshot(tmp_path) == before


def test_a_dry_run_sees_a_held_lock_a_damaged_store_and_too_small_a_machine(
    train, store, tmp_path, monkeypatch
):
    train(tmp_path / "a", stop_at=1)
    with lock(tmp_path / "a"):
        assert "Another job is writing" in train(tmp_path / "a", "--dry-run").err
    data = shutil.copytree(store, tmp_path / "store")
    (data / "train-00000.bin").write_bytes(b"")
    monkeypatch.setattr("lrplan.train.machine.hardware.has_bf16", lambda device: False)
    monkeypatch.setattr("lrplan.train.jobs.errors.host_memory", lambda processes: 10**6)
    for flags in ({"data": data}, {"precision": "bf16"}, {"width": 64}):
        dry, real = train(tmp_path / "b", "--dry-run", **flags), train(tmp_path / "b", **flags)
        assert (dry.code, real.code, dry.err, (tmp_path / "b").exists()) == (2, 2, real.err, False)


@pytest.mark.parametrize("words", [["extend"], ["cooldown", "--from-step", 6]])
def test_a_branch_resumes_after_its_parent_is_deleted_and_its_folder_moved(
    cli, unbroken, tmp_path, monkeypatch, words
):
    shutil.copytree(unbroken, tmp_path / "here" / "parent")
    monkeypatch.chdir(tmp_path / "here")
    command = [words[0], "parent", *words[1:], "--to-steps", 12, "--out"]
    cli(*command, "../intact")
    cli(*command, "b", "--stop-at", 8)
    shutil.rmtree("parent")
    monkeypatch.chdir((tmp_path / "here").rename(tmp_path / "there"))
    mistyped = cli(words[0], "other", *command[2:], "b")
    assert mistyped.code == 2 and Path(printed_command(mistyped.err)[1]).name == "parent"
    assert "from step 8" in cli(*command, "b").err
    assert_identical(Path("b"), tmp_path / "intact")


def test_a_branch_takes_its_damaged_first_checkpoint_from_its_parent_again(cli, unbroken, tmp_path):
    cli(*cooldown(unbroken, tmp_path), "--stop-at", 6)
    flip_a_bit(checkpoint(tmp_path, 6))
    assert cli(*cooldown(unbroken, tmp_path)).code == 0
    assert_identical(tmp_path, unbroken)


def test_a_branch_from_the_end_that_has_not_been_evaluated_has_no_final_loss(train, cli, tmp_path):
    for lr in (0.001, 0.003, 0.01):
        parent, out = tmp_path / str(lr), tmp_path / "cooled" / str(lr)
        train(parent, lr=lr, schedule="constant", cooldown=None, eval_every=2)
        flags = ["--stop-at", 11, "--log-every", 5, "--eval-every", 50, "--json"]
        said = cli(*cooldown(parent, out, 10, 14), *flags).json
        assert said == {"run": str(out), "state": "interrupted", "step": 11}
        assert "full_val_loss" not in rows(out)[-1]
        shutil.copy(parent / "metrics.jsonl", out)  # as the first release left it
    curves = read_curves([tmp_path / "cooled"])
    assert [curve.final_loss for curve in curves] == [None] * 3
    with pytest.raises(LogError, match="3 runs that did not reach the end"):
        fit_sweep(curves)


def test_curves_are_fitted_together_only_on_one_validation_set(train, cli, store, tmp_path):
    corpus = [str(write_corpus(tmp_path, textwrap))]
    other = prepare(corpus, tmp_path / "other", tokenizer=str(store), val_fraction=0.2).path
    for name, flags in {"parent": {}, "new": {"data": other}}.items():
        train(tmp_path / name, eval_every=1, **flags)
    train(tmp_path / "peer", eval_every=1, data=other, lr=0.02)
    train(tmp_path / "sample", eval_every=1, data=other, lr=0.03, eval_sequences=3)
    cli("extend", tmp_path / "parent", "--to-steps", 12, "--data", other, "--out", tmp_path / "branch")
    curves = read_curves([tmp_path / name for name in ("branch", "new", "peer", "sample")])
    history = compare(curves, 20, run="new").history
    assert [curve.name for curve in history.others] == ["peer"]
    said = " ".join(note.text for note in history.notes)
    assert "in validation set: 'branch'" in said and "in eval_sequences: 'sample'" in said
    # The final loss is on the complete split, whatever the size of the sample.
    assert fit_sweep(curves).schedules[0].runs == ("new", "peer", "sample")


CHOSEN = {
    "micro_batch_size": 2,
    "log_every": 2,
    "eval_every": 3,
    "checkpoint_every": 1,
    "keep_last": 20,
    "keep_every": 7,
    "keep_steps": "5",
    "allow_repeat": True,
    "parallel": "fsdp",
    "activation_checkpointing": True,
    "precision": "fp32",
}


def test_run_settings_hold_over_the_preset_until_others_are_given(train, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("lrplan.train.tracking.wandb_mirror.CLIENT", ["cat"])
    monkeypatch.setattr("lrplan.train.tracking.wandb_mirror.Tracker.close", lambda *_, **__: None)
    train(tmp_path, "--no-compile", stop_at=4, wandb="project", **CHOSEN)
    first = Run.open(tmp_path).config
    train(tmp_path, stop_at=8, log_every=None)
    assert (Run.open(tmp_path).config, saved_steps(tmp_path)) == (first, [*range(1, 9)])
    train(tmp_path, "--no-allow-repeat", log_every=None, keep_every=0, keep_steps="", wandb="")
    off = {"allow_repeat": False, "keep_every": None, "keep_steps": [], "wandb": None}
    assert Run.open(tmp_path).config == first | off


@pytest.mark.parametrize("command", ["train", "extend"])
def test_a_config_file_given_again_changes_only_what_was_edited_in_it(
    cli, store, unbroken, tmp_path, command
):
    file, out = tmp_path / "run.toml", tmp_path / "a"
    words = (
        train_words(store, out)
        if command == "train"
        else ["extend", unbroken, "--to-steps", 12, "--out", out]
    )

    def start(text, stop_at, *flags):
        file.write_text(text)
        assert cli(*words, "--config", file, "--stop-at", stop_at, *flags).code == 0
        return Run.open(out).config["keep_last"], Run.open(out).config["eval_every"]

    assert start("keep_last = 1\neval_every = 4", 6, "--keep-last", 20) == (20, 4)
    assert start("keep_last = 1\neval_every = 5", 7) == (20, 5)
    assert start("keep_last = 1", 8, "--keep-last", 1) == (1, 5)
    assert start("keep_last = 2", 9) == (2, 5)


def test_a_dry_run_lists_the_checkpoints_that_would_go_and_a_lower_keep_last_announces_them(train, tmp_path):
    train(tmp_path, checkpoint_every=1, keep_last=20, keep_steps=2, stop_at=8)
    assert train(tmp_path, "--dry-run", "--json").json["deletes"] == []
    assert train(tmp_path, "--dry-run", "--json", keep_last=3).json["deletes"] == [1, 3, 4, 5, 7]
    assert ": 1, 3, 4, 5, 7." in train(tmp_path, "--dry-run", keep_last=3).out
    assert ": 1, 3, 4, 5, 7." in train(tmp_path, keep_last=3).err
    assert saved_steps(tmp_path) == [2, 6, 8, 9, 10]


@pytest.mark.parametrize("harm", [lambda size: b"\1" * size, lambda size: b""], ids=["overwritten", "cut"])
@pytest.mark.parametrize(
    ("split", "update", "saved"), [("train", 3, (3, 4)), ("val", 3, (4,)), ("val", 9, (10,))]
)
def test_a_store_that_fails_during_a_run_costs_no_update(
    train, store, unbroken, tmp_path, monkeypatch, updates, harm, split, update, saved
):
    data, out = shutil.copytree(store, tmp_path / "store"), tmp_path / "a"
    shard = data / f"{split}-00000.bin"

    def spoil():
        content = harm(shard.stat().st_size)
        with shard.open("r+b") as file:
            file.write(content)
            file.truncate()

    once_before_update(monkeypatch, update, spoil)
    result = train(out, data=data, eval_every=4)
    state, step = status(out)
    assert (result.code, state, step in saved, saved_steps(out)[-1]) == (2, "failed", True, step)
    assert str(shard) in result.err and f"step {step} is saved" in result.err
    assert "val_loss" not in rows(out)[-1] or split == "train"
    shutil.copy(store / shard.name, shard)
    assert train(out, data=data).code == 0
    assert len(updates) == 10
    assert_identical(out, unbroken)
    assert [row["step"] for row in rows(out) if "val_loss" in row] == [4, 8, 10]
    assert rows(out)[-1]["full_val_loss"] == rows(unbroken)[-1]["full_val_loss"]
