"""`lrplan save`, beside a run that trains in this process."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from training import assert_identical, once_before_update, printed_command, saved_steps, statistics

from lrplan.records import Run
from lrplan.records.heartbeat import SaveRequests, heartbeat, request_save


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def requests_in(folder):
    return list(folder.glob("*.save-request"))


def test_a_live_run_saves_its_step_keeps_it_and_ends_as_it_would_have(train, tmp_path, monkeypatch):
    flags = {"steps": 12, "log_every": 4, "checkpoint_every": 2, "keep_last": 1, "keep_spread": 0}
    assert train(tmp_path / "alone", **flags).code == 0
    run, answers, seen, collect = tmp_path / "run", [], threading.Event(), SaveRequests.collect

    def collecting(self):
        collect(self)
        if len(self.waiting) == 2:
            seen.set()

    def ask():
        answers.extend(askers.submit(request_save, Run.open(run)) for _ in range(2))
        assert seen.wait(60)

    monkeypatch.setattr(SaveRequests, "collect", collecting)
    once_before_update(monkeypatch, 3, ask)
    with ThreadPoolExecutor(2) as askers:
        assert train(run, **flags).code == 0
    assert [answer.result() for answer in answers] == [3, 3]
    assert saved_steps(run) == [3, *saved_steps(tmp_path / "alone")]
    assert_identical(run, tmp_path / "alone")
    assert statistics(run) == statistics(tmp_path / "alone")
    assert not requests_in(run)


def test_a_request_outlasts_a_job_that_took_it_and_died(cli, train, tmp_path):
    run = tmp_path / "run"
    train(run, stop_at=3)
    with ThreadPoolExecutor(1) as asker:
        with heartbeat(run):
            answer = asker.submit(request_save, Run.open(run))
            for job in (SaveRequests(run), SaveRequests(run)):
                wait_for(lambda job=job: job.collect() or job.waiting)
        assert answer.result() is None
    assert not requests_in(run)


def test_the_request_of_a_killed_asker_is_deleted_and_not_answered(tmp_path):
    (tmp_path / "old.save-request").touch()
    os.utime(tmp_path / "old.save-request", (0, 0))
    job = SaveRequests(tmp_path)
    job.collect()
    assert (job.waiting, requests_in(tmp_path)) == ([], [])


def test_a_job_that_stops_first_answers_with_its_last_checkpoint(cli, train, tmp_path):
    run, copy = tmp_path / "run", tmp_path / "held"
    train(run, stop_at=4)
    checkpoints = Run.open(run).checkpoints
    checkpoints.set_kept(4, False)
    checkpoints.path(4).rename(copy)

    def stop(live):
        with heartbeat(run):
            live.set()
            wait_for(lambda: requests_in(run))
            copy.rename(checkpoints.path(4))

    with ThreadPoolExecutor(1) as job:
        job.submit(stop, live := threading.Event())
        assert live.wait(60)
        said = cli("save", run).out
    assert said.startswith("Saved step 4 of") and checkpoints.must_stay(4)
    assert printed_command(said)[:6] == ["cooldown", str(run), "--from-step", "4", "--to-steps", "7"]
    assert cli(*printed_command(said)).code == 0


def test_with_no_live_job_it_prints_the_resume(cli, train, tmp_path):
    train(tmp_path, stop_at=3)
    refused = cli("save", tmp_path)
    assert refused.code == 2 and "No job is training" in refused.err
    assert cli(*printed_command(refused.err)).code == 0
    assert "finished at step 10" in cli("save", tmp_path).err


@pytest.mark.parametrize("is_live", [True, False])
def test_forecast_offers_no_cooldown_from_a_step_that_is_not_saved(cli, train, tmp_path, is_live):
    run = tmp_path / "run"
    train(run, steps=300, cooldown=0.2, stop_at=150, eval_every=5, allow_repeat=True)
    stored = Run.open(run)
    stored.checkpoints.folder.rename(tmp_path / "not yet")
    stored.set_status("running", 0)
    with heartbeat(run if is_live else tmp_path):
        said = cli("forecast", run).out
    commands = [line.split()[1:] for line in said.splitlines() if line.startswith("    lrplan")]
    assert "Cool down now" in said
    if is_live:
        assert commands == [["save", str(run)]]
    else:
        assert commands[0][0] == "train" and commands[0][-2:] == ["--stop-at", "150"]
        assert cli(*commands[0], "--dry-run").code == 0
