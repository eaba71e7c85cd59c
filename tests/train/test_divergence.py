"""A run that diverges says so, and keeps the way back."""

import shlex

import pytest
from training import saved_steps

from lrplan.train.engine.learner import Learner

FLAGS = {"steps": 30, "cooldown": 0.1, "eval_every": 2, "checkpoint_every": 2, "keep_last": 1}


def measure(monkeypatch, loss_at):
    """The validation loss is a function of the number of updates."""
    monkeypatch.setattr(Learner, "evaluate", lambda learner, _: loss_at(learner.good_updates()))


def rollback_in(text):
    (command,) = {line.strip() for line in text.splitlines() if line.strip().startswith("lrplan branch")}
    return command


@pytest.mark.parametrize(
    "risen",
    [lambda n: 4 * 1.04 ** (n - 10), lambda n: 90 if n < 20 else 4.3],
    ids=["slowly", "half recovered"],
)
def test_a_divergence_fails_the_run_and_its_rollback_runs(train, cli, tmp_path, monkeypatch, risen):
    measure(monkeypatch, lambda n: 5 - n / 10 if n <= 10 else risen(n))
    monkeypatch.setattr("lrplan.analysis.logs.health._training_loss", lambda curve, step: 4.0)
    run = tmp_path / "run"
    assert "trains on" in train(run, stop_at=26, keep_spread=0, **FLAGS).err
    assert "diverged: its validation loss" in " ".join(cli("status", run).out.split())
    for _ in range(2):
        result = train(run, keep_spread=0, **FLAGS)
        assert result.code == 1 and "finished" not in result.err
    assert saved_steps(run) == [10, 26, 27, 30]
    assert cli("status", run, "--json").json["runs"][0]["state"] == "diverged"
    command = rollback_in(result.err)
    assert "--from-step 10 --lr " in command
    assert cli("plan", run, "--to-steps", 60, "--json").json["rollback"] == command
    assert "--lr-multiplier" not in cli("plan", run, "--to-steps", 60).out
    refused = cli("extend", run, "--to-steps", 60, "--out", tmp_path / "longer")
    assert (refused.code, rollback_in(refused.err), (tmp_path / "longer").exists()) == (2, command, False)
    monkeypatch.undo()
    assert cli(*shlex.split(command)[1:], "--stop-at", 11).code == 0


def test_a_run_that_recovers_finishes_and_by_default_keeps_a_spread(train, cli, tmp_path, monkeypatch):
    measure(monkeypatch, lambda n: 9 if n in (12, 14) else 5 - n / 10)
    assert train(tmp_path, keep_spread=None, **FLAGS).code == 0
    *spread, cooldown, end = saved_steps(tmp_path)
    assert (len(spread), cooldown, end) == (3, 27, 30) and spread[0] <= 10
    assert cli("status", tmp_path, "--json").json["runs"][0]["diverged"] is None


@pytest.mark.parametrize("failed", [22, 23])
def test_plan_gives_the_rollback_of_a_failed_gradient(train, cli, tmp_path, monkeypatch, failed):
    real = Learner.update

    def update(learner, batch, lr):
        if learner.good_updates() == failed - 1:
            next(iter(learner.parameters.values())).register_hook(lambda gradient: gradient * float("nan"))
        return real(learner, batch, lr)

    monkeypatch.setattr(Learner, "update", update)
    command = rollback_in(train(tmp_path / "run", **FLAGS).err)
    start = (failed - 1) // 2 * 2
    assert f"--from-step {start} --skip-batches {failed - start} " in command
    plan = cli("plan", tmp_path / "run", "--to-steps", 60, "--json").json
    assert (plan["recommended"], plan["rollback"]) == (None, command)


def test_a_degrading_run_finishes_with_a_warning_and_a_rollback(train, cli, tmp_path, monkeypatch):
    measure(monkeypatch, lambda n: 5 - n / 10 if n <= 10 else 4 + (n - 10) / 100)
    monkeypatch.setattr("lrplan.analysis.logs.health._training_loss", lambda curve, step: 4.0)
    run = tmp_path / "run"
    result = train(run, keep_spread=0, **FLAGS)
    assert result.code == 0 and f"Warning: {run} is degrading" in result.err and "is finished" in result.err
    (status,) = cli("status", run, "--json").json["runs"]
    assert (status["state"], status["diverged"]) == ("finished", None)
    command = rollback_in(result.err)
    assert "--from-step 10 --lr " in command
    assert cli(*shlex.split(command)[1:], "--dry-run").code == 0


def test_a_dry_run_does_not_list_the_last_healthy_checkpoint(train, tmp_path, monkeypatch):
    measure(monkeypatch, lambda n: 5 - n / 10 if n <= 10 else 4 * 1.04 ** (n - 10))
    train(tmp_path, stop_at=18, keep_spread=0, **FLAGS | {"keep_last": 2})
    assert saved_steps(tmp_path) == [10, 16, 18]
    assert train(tmp_path, "--dry-run", "--json", **FLAGS).json["deletes"] == [16]
