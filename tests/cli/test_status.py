"""`lrplan status`, on runs that are alive, dead and damaged."""

import fcntl
import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest
from hypothesis import given
from hypothesis import strategies as st
from training import once_before_update, rows, snapshot

from lrplan.records import Run, heartbeat
from lrplan.records.metrics import last_rows, write_rows


@pytest.fixture(scope="module")
def stopped(trained, tmp_path_factory):
    return trained(tmp_path_factory.mktemp("status") / "run", stop_at=5, eval_every=2)


@pytest.fixture
def run(stopped, tmp_path):
    """As a job leaves it that was killed after step 5."""
    Run.open(shutil.copytree(stopped, tmp_path / "run")).set_status("running", 5)
    return tmp_path / "run"


@pytest.fixture
def listed(cli):
    return lambda *folders: cli("status", *folders, "--json").json["runs"]


def test_a_live_run_is_shown_with_its_job_and_then_as_finished(train, listed, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    once_before_update(monkeypatch, 6, lambda: seen.extend(listed(tmp_path)))
    assert train(tmp_path / "run", eval_every=4).code == 0
    log = rows(tmp_path / "run")
    live = {"state": "running", "step": 5, "steps": 10, "pid": os.getpid(), "slurm_job": "4711"}
    live |= {"loss": pytest.approx(log[4]["train_loss"]), "val_loss": log[3]["val_loss"]}
    assert {key: seen[0][key] for key in live} == live
    (ended,) = listed(tmp_path)
    assert (ended["state"], ended["step"], ended["seconds_left"], ended["pid"]) == ("finished", 10, 0, None)
    assert ended["full_val_loss"] == log[-1]["full_val_loss"] and ended["checkpoints"] == [6, 10]
    assert not (tmp_path / "run" / "job.json").exists()


def test_a_job_is_judged_by_its_heartbeat_and_no_lock_is_taken_nor_file_written(
    run, cli, listed, monkeypatch
):
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, lambda *_: pytest.fail("a lock was tried"))
    file = run / "job.json"
    file.write_text(json.dumps({"host": "node17", "pid": 1, "slurm_job": "88"}))
    os.utime(file, (time.time() - 70,) * 2)
    assert listed(run)[0]["state"] == "running" and "node17 88" in cli("status", run).out
    os.utime(file, (time.time() - 130,) * 2)
    before = snapshot(run)
    assert listed(run)[0]["state"] == "killed" and "give its command again" in cli("status", run).out
    assert snapshot(run) == before


@pytest.mark.parametrize("reaped", [True, False])
def test_a_job_that_is_killed_on_this_machine_is_seen_at_once(run, cli, listed, reaped):
    with heartbeat.heartbeat(run):
        job = heartbeat.live_job(run)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        job["pid"] = process.pid
        (run / "job.json").write_text(json.dumps(job))
        assert listed(run)[0]["state"] == "running"
        process.kill()
        process.wait() if reaped else os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        assert listed(run)[0]["state"] == "killed"
        refused = cli("save", run).err
        assert "No job is training" in refused and "Waiting" not in refused
        for elsewhere in ({"host": "node17"}, {"pid_namespace": 1}):
            (run / "job.json").write_text(json.dumps(job | elsewhere))
            assert listed(run)[0]["state"] == "running"


def test_a_job_that_starts_while_the_runs_are_read_is_not_called_killed(run, listed, monkeypatch):
    status = Run.status
    with ExitStack() as job:
        monkeypatch.setattr(
            Run, "status", lambda self: job.enter_context(heartbeat.heartbeat(run)) or status(self)
        )
        assert listed(run)[0]["state"] == "running"


def test_the_heart_beats_while_the_job_does_nothing(tmp_path, monkeypatch):
    beaten, utime = threading.Semaphore(0), os.utime
    monkeypatch.setattr(heartbeat, "BEAT_S", 0.01)
    with heartbeat.heartbeat(tmp_path):
        utime(tmp_path / "job.json", (0, 0))
        monkeypatch.setattr(os, "utime", lambda file: (utime(file), beaten.release()))
        assert beaten.acquire(timeout=600) and heartbeat.live_job(tmp_path)["pid"] == os.getpid()
    assert heartbeat.live_job(tmp_path) is None


def test_the_time_left_includes_evaluations_and_a_loss_that_is_not_finite_is_null(run, cli, listed):
    log = [row | {"elapsed_s": 100 + 60 * row["step"], "tokens_per_s": 1e6} for row in rows(run)]
    log[-1] |= {"train_loss": float("nan"), "train_loss_mean": float("nan")}
    write_rows(run / "metrics.jsonl", log)
    with (run / "metrics.jsonl").open("a") as file:
        file.write('{"step": 6, "lr"')
    (found,) = listed(run)
    assert (found["step"], found["seconds_left"], found["loss"]) == (5, 300, None)
    assert "5 min" in cli("status", run).out


def test_a_branch_that_has_logged_nothing_does_not_show_its_parents_loss(run, cli, listed, tmp_path):
    words = ["--from-step", 5, "--to-steps", 9, "--log-every", 50, "--eval-every", 50, "--stop-at", 6]
    assert cli("cooldown", run, *words, "--out", tmp_path / "run-cooled").code == 0
    _, branch = listed(tmp_path)
    assert [branch[key] for key in ("state", "step", "loss", "val_loss")] == ["interrupted", 6, None, None]


def test_damaged_runs_do_not_hide_the_rest_and_each_run_is_listed_once(
    run, cli, listed, tmp_path, monkeypatch
):
    sweep = tmp_path / "sweep"
    for name in ("a", "b", "c", "d", "e"):
        shutil.copytree(run, sweep / name)
    (sweep / "a" / "run.json").write_text("{")
    (sweep / "b" / "status.json").write_text("[]")
    (sweep / "c" / "run.json").unlink()
    (sweep / "d" / "metrics.jsonl").write_bytes(b"\0\xff\n" * 9)
    Run.open(sweep / "e").set_status("failed", 5)
    (sweep / "e" / "diverged.json").write_text('{"format_version": 1}')
    (sweep / "up").symlink_to(tmp_path)
    (sweep / "loop").symlink_to("loop")
    (sweep / "run.json").write_text('{"of": "another tool"}')
    monkeypatch.chdir(tmp_path)
    states = {"run": "killed", "sweep/d": "killed", "sweep/e": "diverged"}
    states |= dict.fromkeys(["sweep/a", "sweep/b", "sweep/c"], "damaged")
    assert [(each["path"], each["state"]) for each in listed()] == sorted(states.items())
    assert len(listed("run", ".")) == 6
    result = cli("status")
    assert result.code == 0 and result.out.startswith("6 runs: 3 damaged, 2 killed, 1 diverged.")
    assert "sweep/a/run.json is damaged" in result.out


def test_an_empty_folder_and_a_missing_one(cli, listed, tmp_path):
    assert listed(tmp_path) == [] and "no runs under" in cli("status", tmp_path).out
    result = cli("status", tmp_path / "typo")
    assert result.code == 2 and "does not exist" in result.err


@given(st.integers(0, 400), st.integers(1, 500), st.integers(1, 30))
def test_the_end_of_a_log_agrees_with_all_of_it(tmp_path_factory, length, every, count):
    log = [
        {"step": n, "lr": 1, "train_loss": 2, "pad": "x" * 300} | ({} if n % every else {"val_loss": n})
        for n in range(1, length + 1)
    ]
    file = tmp_path_factory.getbasetemp() / "tail.jsonl"
    file.write_text("".join(json.dumps(row) + "\n" for row in log))
    found = last_rows(file, count, "val_loss")
    assert found[-count:] == log[-count:]
    assert [row for row in found if "val_loss" in row][-1:] == [row for row in log if "val_loss" in row][-1:]
