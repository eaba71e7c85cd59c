import errno
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
import torch
from training import (
    assert_identical,
    before_update,
    column,
    flip_a_bit,
    saved_steps,
    snapshot,
    status,
    train_words,
    warm_python,
)

from lrplan.records.checkpoints import Checkpoints
from lrplan.records.retention import Retention

ON_A_SMALL_DISK = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
runpy.run_module("lrplan.cli", run_name="__main__")
"""


@pytest.fixture
def unbroken(trained, tmp_path):
    return trained(tmp_path / "unbroken")


@pytest.fixture
def run(trained, tmp_path):
    """Stopped at step 4, with checkpoints at 2 and 4."""
    return trained(tmp_path / "run", stop_at=4, checkpoint_every=2)


def shard(run, step):
    return next((run / "checkpoints" / f"step-{step:06d}").glob("*.safetensors"))


class Killed(BaseException):
    """Passes every handler, as a kill does."""


@pytest.mark.parametrize("branch", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_kill_at_each_rename_or_flush_loses_nothing(train, trained, cli, tmp_path, monkeypatch, branch):
    recipe = {"layers": 1, "steps": 4, "warmup": 1, "cooldown": 0.25}  # saves 2, 3 and 4, and prunes 2
    unbroken = trained(tmp_path / "unbroken", **recipe)

    def start(out):
        if branch:
            return cli(
                "cooldown", unbroken, "--from-step", 3, "--to-steps", 4, "--out", out, "--keep-last", 1
            )
        return train(out, checkpoint_every=2, keep_last=1, **recipe)

    left = [0]

    def mortal(real):
        def call(*args):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return real(*args)

        return call

    for moment in range(100):
        out, left[0] = tmp_path / str(moment), moment
        with monkeypatch.context() as patch:
            for name in ("rename", "replace"):
                patch.setattr(Path, name, mortal(getattr(Path, name)))
            patch.setattr(os, "fsync", mortal(os.fsync))
            try:
                if start(out).code == 0:
                    break
            except Killed:
                pass
        assert start(out).code == 0
        assert_identical(out, unbroken)
        assert status(out) == ("finished", 4)
    assert 10 < moment < 99


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        Path.unlink,
        lambda path: path.write_bytes(b""),
        lambda path: path.with_name("checkpoint.json").write_text("{"),
        lambda path: path.with_name("checkpoint.json").unlink(),
        lambda path: path.with_name("more.safetensors").write_bytes(path.read_bytes()),
    ],
)
def test_a_damaged_checkpoint_is_named_kept_and_skipped(train, run, unbroken, damage):
    damage(shard(run, 4))
    damaged = {path.name: path.read_bytes() for path in (run / "checkpoints" / "step-000004").iterdir()}
    said = train(run, checkpoint_every=2, keep_last=1).err
    assert "step-000004" in said
    assert "from step 2" in said
    assert_identical(run, unbroken)
    kept = run / "checkpoints" / "damaged-1-step-000004"
    assert {path.name: path.read_bytes() for path in kept.iterdir()} == damaged


def test_a_run_with_no_complete_checkpoint_never_starts_from_zero(train, cli, run, tmp_path):
    for step in (2, 4):
        flip_a_bit(shard(run, step))
    before = snapshot(run)
    assert "no complete checkpoint" in train(run).err
    assert "checksums" in cli("cooldown", run, "--from-step", 4, "--to-steps", 9, "--out", tmp_path / "b").err
    assert snapshot(run) == before
    assert not (tmp_path / "b").exists()
    (run / "checkpoints").rename(tmp_path / "moved")
    result = train(run)
    assert (result.code, "holds no checkpoint" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("metrics.jsonl", '"step": 2,', '"step": 2;', "line 2"),
        ("run.json", '"lr": 0.01', '"lr": 0.02', "checksum"),
        ("run.json", '"format_version": 2', '"format_version": 3', "format version 3"),
        ("status.json", "{", "", "Delete it"),
        (
            "checkpoints/step-000004/checkpoint.json",
            '"format_version": 1',
            '"format_version": 7',
            "version 7",
        ),
    ],
)
def test_a_damaged_or_newer_record_is_refused_by_name_and_left_as_it_is(train, run, file, old, new, said):
    (run / file).write_text((run / file).read_text().replace(old, new, 1))
    before = snapshot(run)
    result = train(run)
    assert (result.code, file in result.err, said in result.err) == (2, True, True)
    assert snapshot(run) == before


def test_a_log_line_cut_off_by_a_crash_is_dropped(train, run, unbroken):
    with (run / "metrics.jsonl").open("a") as log:
        log.write('{"step": 5, "lr": 0.0')
    train(run)
    assert_identical(run, unbroken)


def test_a_strangers_checkpoint_runs_no_code(train, run, tmp_path):
    import pickle

    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    for name in (".metadata", "__0_0.distcp", "model.pt"):
        shard(run, 4).with_name(name).write_bytes(pickle.dumps(Trap()))
    assert "from step 4" in train(run).err
    assert not (tmp_path / "sprung").exists()


def test_the_checkpoint_of_another_model_is_refused(train, run, tmp_path):
    train(tmp_path / "wide", width=32, stop_at=5)
    (tmp_path / "wide" / "checkpoints" / "step-000005").rename(run / "checkpoints" / "step-000005")
    assert "does not fit this run" in train(run).err


def test_a_deeper_models_checkpoint_that_names_no_run_is_refused(train, run, tmp_path):
    train(tmp_path / "deep", layers=3, stop_at=5)
    saved = tmp_path / "deep" / "checkpoints" / "step-000005"
    manifest = saved.rename(run / "checkpoints" / saved.name) / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"runs": {}}))
    assert "has more weights" in train(run).err


def test_a_write_that_fails_names_the_folder_and_the_size_and_harms_nothing(train, store, run, unbroken):
    command = [
        warm_python(),
        "-c",
        ON_A_SMALL_DISK,
        *train_words(store, run, checkpoint_every=1, keep_last=1),
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert all(words in done.stderr for words in (str(run), "0.4 MB", "of step 4, is intact"))
    assert "Traceback" not in done.stderr
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == ["step-000002", "step-000004"]
    train(run)
    assert_identical(run, unbroken)


def test_a_full_disk_under_the_log_gives_the_same_message(train, run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("lrplan.train.tracking.logbook.append_row", full)
    result = train(run)
    assert (result.code, "No space left" in result.err, "0.4 MB" in result.err) == (1, True, True)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGUSR1"])
def test_a_signal_lets_the_update_finish_and_be_saved(train, unbroken, tmp_path, monkeypatch, name):
    with monkeypatch.context() as patch:
        before_update(patch, 3, lambda _: signal.raise_signal(getattr(signal, name)))
        assert train(tmp_path / "a").code == 0
    assert (status(tmp_path / "a"), saved_steps(tmp_path / "a")) == (("interrupted", 3), [3])
    train(tmp_path / "a")
    assert_identical(tmp_path / "a", unbroken)


def test_max_time_stops_as_a_signal_does(train, tmp_path):
    assert train(tmp_path, max_time="1e-6").code == 0
    assert (status(tmp_path), saved_steps(tmp_path)) == (("interrupted", 1), [1])


def test_a_nan_is_never_applied_even_on_a_step_that_logs_nothing(train, tmp_path, monkeypatch):
    seen = {}

    def poison(learner):
        if not seen:
            seen.update(learner=learner, before={n: t.clone() for n, t in learner.tensors().items()})
            hook = learner.model.norm.weight.register_hook(lambda grad: hook.remove() or grad * torch.nan)

    before_update(monkeypatch, 7, poison)
    result = train(tmp_path, log_every=5, checkpoint_every=3, keep_last=2)
    assert (result.code, "step 7" in result.err) == (1, True)
    torch.testing.assert_close(seen["learner"].tensors(), seen["before"], atol=0, rtol=0)
    assert (status(tmp_path), saved_steps(tmp_path), column(tmp_path, "step")) == (("failed", 6), [3, 6], [5])


def test_pruning_goes_by_step_and_not_by_name_or_file_time(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    for age, step in enumerate([9800, 9900, 10_000, 1_000_000]):
        checkpoints.partial(step).mkdir()
        checkpoints.publish(step, {}, least_bytes=0, elapsed_s=0, kept=False)
        os.utime(checkpoints.path(step), (1e9 - age, 1e9 - age))
    checkpoints.prune(Retention(0, frozenset(), None, last=3, spread=0).surplus(checkpoints))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["step-009900", "step-010000", "step-1000000"]


def test_a_run_folder_saved_with_other_line_endings_still_resumes(train, run):
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text("\ufeff" + json.dumps(record, indent=4), newline="\r\n")
    (run / "metrics.jsonl").write_text((run / "metrics.jsonl").read_text(), newline="\r\n")
    assert train(run).code == 0


def test_what_was_kept_for_good_stays_when_a_resume_drops_the_flag(train, tmp_path):
    train(tmp_path, keep_every=4, checkpoint_every=1, keep_last=1, stop_at=9)
    train(tmp_path, checkpoint_every=1, keep_last=1)
    assert saved_steps(tmp_path) == [4, 6, 8, 9, 10]


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: os.truncate(path, path.stat().st_size - 1)])
def test_a_checkpoint_that_lacks_some_processs_files_is_not_published(train, run, monkeypatch, lose):
    write = Checkpoints.write

    def unshared(self, step, name, parts):
        written = write(self, step, name, parts)
        lose(self.partial(step) / name)
        return written

    monkeypatch.setattr(Checkpoints, "write", unshared)
    assert "all nodes share" in train(run, checkpoint_every=1, keep_last=1).err
    assert saved_steps(run) == [2, 4]


def test_a_failed_run_whose_checkpoints_were_moved_away_does_not_start_again(
    train, run, tmp_path, monkeypatch
):
    def exhaust(_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch:
        before_update(patch, 6, exhaust)
        assert "--micro-batch-size" in train(run).err
    assert status(run) == ("failed", 5)
    (run / "checkpoints").rename(tmp_path / "moved")
    assert "was saved at step 4" in train(run).err
    assert column(run, "step") == [1, 2, 3, 4, 5]
