"""What the real wandb client wrote offline, or sent to a mock on loopback."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from training import as_words, column, rows, status, torchrun, train_words
from wandb_mock import serve

from lrplan.analysis import fit_forecast, read_curve
from lrplan.records import Run
from lrplan.train.learner import Learner
from lrplan.train.tracking import logbook
from lrplan.train.tracking import wandb_mirror as tracking
from lrplan.train.tracking.expectation import Expectation, Watch


def pieces(run):
    """Each offline piece of a run, in the order of their first steps."""
    found = []
    for file in run.glob("wandb/offline-run-*/*.wandb"):
        command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
        lines = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.splitlines()
        records = {kind: [] for kind in ("run", "history", "metric", "alert", "exit")}
        for record in map(json.loads, lines):
            records.get(record["type"], []).append(record.get(record["type"]))
        history = [record["item"] for record in records["history"]]
        found.append(SimpleNamespace(**records | {"history": history, "run": records["run"][0]}))
    return sorted(found, key=lambda piece: piece.history[0]["step"])


def steps(piece):
    return [row["step"] for row in piece.history]


def ours(history):
    return [{key: value for key, value in row.items() if not key.startswith("_")} for row in history]


def test_steps_repeated_after_a_crash_reach_wandb_in_a_piece_of_their_own(train, tmp_path, monkeypatch):
    out, update = tmp_path / "run", Learner.update
    flags = {"steps": 30, "cooldown": 0.2, "checkpoint_every": 10, "wandb": "llm"}

    def crashing(self, batch, lr):
        if self.good_updates() == 17:
            raise RuntimeError("the GPU fell off the bus")
        return update(self, batch, lr)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="bus"):
        patch.setattr(Learner, "update", crashing)
        train(out, **flags)
    assert train(out, **flags).code == 0
    first, second = pieces(out)
    assert (steps(first), steps(second)) == (list(range(1, 18)), list(range(11, 31)))
    assert column(out, "step") == list(range(1, 31))
    assert ours(second.history) == rows(out)[10:]
    assert [piece.exit[0]["exit_code"] for piece in (first, second)] == [1, 0]
    assert any(m.get("glob_name") == "*" and m["step_metric"] == "step" for m in second.metric)
    # Syncing replaces a run by its id.
    assert first.run["run_id"] != second.run["run_id"]
    assert first.run["run_group"] == second.run["run_group"]
    assert {piece.run["config"]["update"]["run_id"] for piece in (first, second)} == {Run.open(out).id}


def test_two_processes_make_one_run_with_the_mean_of_their_losses(train, store, tmp_path):
    done = torchrun(2, "-m", "lrplan.cli", *train_words(store, tmp_path / "two", wandb="llm", json=True))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["state"] == "finished"
    train(tmp_path / "one")
    (piece,) = pieces(tmp_path / "two")
    assert steps(piece) == list(range(1, 11))
    losses = [row["train_loss"] for row in piece.history]
    assert losses == pytest.approx(column(tmp_path / "one", "train_loss"), abs=1e-4)


@pytest.fixture
def parent(train, tmp_path):
    assert train(tmp_path / "parent", steps=60, cooldown=0.2, eval_every=4, log_every=2).code == 0
    return tmp_path / "parent"


def extend(cli, parent, **flags):
    return cli("extend", parent, *as_words(to_steps=90, out=parent.with_name("longer"), **flags))


def test_an_extension_logs_its_lineage_and_its_forecast(cli, parent):
    result = extend(cli, parent, wandb="lab/llm")
    assert result.code == 0, result.err
    longer = Run.open(parent.with_name("longer"))
    (piece,) = pieces(longer.path)
    assert (piece.run["entity"], piece.run["project"]) == ("lab", "llm")
    assert piece.run["run_group"] == Run.open(parent).family
    lineage = {"parent": "parent", "branch_step": 48, "method": "rho", "rho": longer.schedule(50)}
    assert {key: piece.run["config"]["update"][key] for key in lineage} == pytest.approx(lineage)
    assert [(row["step"], row["tokens"]) for row in piece.history] == [(n, n * 96) for n in range(50, 91, 2)]

    measured = [row for row in piece.history if "val_loss" in row]
    at, lrs = [row["step"] for row in measured], longer.lr * longer.schedule.factors()
    forecast = fit_forecast(read_curve(parent))
    expected = (forecast.predict(lrs, at), *forecast.interval(lrs, at))
    for key, values in zip(("forecast", "forecast_low", "forecast_high"), expected, strict=True):
        assert [row[key] for row in measured] == pytest.approx(values)
    assert f"Forecast of val_loss at the end: {expected[0][-1]:.4f}" in result.err
    assert not any("forecast" in row for row in longer.metrics())


def test_a_loss_that_leaves_its_interval_is_reported_here_and_in_wandb(cli, parent, monkeypatch):
    monkeypatch.setattr(Learner, "evaluate", lambda *_: 50.0)
    result = extend(cli, parent, wandb="llm")
    assert result.code == 0
    assert result.err.count("Warning: val_loss is") == 1
    assert "val_loss is 50.0000 at step 60, above the forecast's 90% interval" in result.err
    ((alert,),) = [piece.alert for piece in pieces(parent.with_name("longer"))]
    assert alert["text"] in result.err


@pytest.mark.parametrize(
    ("losses", "warned_at"),
    [
        ([3, 4, 4, 3, 4, 4, 3], []),
        ([4, 2, 4, 2, 4, 2, 3], []),
        ([3, 4, 4, 4, 4, 4, 4], [3]),
        ([4, 4, 4, 2, 2, 2, 3], [2, 5]),
        ([3, 3, 3, 3, 3, 3, 4], [6]),
    ],
)
def test_it_takes_three_losses_on_one_side_or_the_last_to_warn(losses, warned_at):
    watch = Watch(Expectation("val_loss", dict.fromkeys(range(7), (3.0, 2.9, 3.1))))
    assert [n for n, loss in enumerate(losses) if watch.warning({"step": n, "val_loss": loss})] == warned_at


def test_a_log_that_cannot_be_fitted_does_not_stop_an_extension(cli, train, tmp_path):
    train(tmp_path / "parent", log_every=5)
    result = extend(cli, tmp_path / "parent", stop_at=8)
    assert result.code == 0 and "goes on without a forecast" in result.err
    assert status(tmp_path / "longer") == ("interrupted", 8)


def test_an_extension_resumes_without_its_parent_and_a_finished_one_fits_nothing(cli, parent, monkeypatch):
    extend(cli, parent, stop_at=50)
    shutil.rmtree(parent)
    assert extend(cli, parent).code == 0
    monkeypatch.setattr("lrplan.train.expect.with_forecast", lambda job: pytest.fail("fitted"))
    assert "is finished" in extend(cli, parent).err


@pytest.fixture
def server(monkeypatch, tmp_path):
    with serve(monkeypatch, tmp_path) as server:
        yield server


def test_online_a_resumed_run_keeps_its_id_and_streams_every_step(train, tmp_path, server):
    for stop_at in (4, None):
        assert train(tmp_path / "run", wandb="llm", stop_at=stop_at).code == 0
    assert {run["name"] for run in server.runs} == {Run.open(tmp_path / "run").id}
    chunks = [sent.get("files", {}).get("wandb-history.jsonl", {}) for sent in server.streamed]
    history = [json.loads(line) for chunk in chunks for line in chunk.get("content", [])]
    assert ours(history) == rows(tmp_path / "run")


@pytest.mark.parametrize("fault", ["no login", "no answer"])
def test_without_a_login_or_an_answer_the_run_is_kept_offline(train, tmp_path, server, monkeypatch, fault):
    if fault == "no login":
        monkeypatch.delenv("WANDB_API_KEY")
    server.silent = True
    assert train(tmp_path / "run", wandb="llm").code == 0
    (piece,) = pieces(tmp_path / "run")
    assert steps(piece) == list(range(1, 11))


@pytest.mark.parametrize("module", ["raise ImportError('no wandb')", "import os; os.abort()"])
def test_a_missing_or_crashing_wandb_does_not_stop_training(train, tmp_path, monkeypatch, module):
    (tmp_path / "wandb.py").write_text(module)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert train(tmp_path / "run", wandb="llm").code == 0
    assert status(tmp_path / "run") == ("finished", 10)


def test_a_client_that_hangs_blocks_no_step_and_is_ended(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tracking, "CLIENT", (sys.executable, "-c", "import signal; signal.pause()"))
    monkeypatch.setattr(logbook, "GRACE_S", 0)
    result = train(tmp_path / "run", wandb="llm", stop_at=3)
    assert result.code == 0 and "wandb did not finish in time" in result.err

    tracker = tracking.Tracker("llm", Run.open(tmp_path / "run"))
    for step in range(1000):  # far more than a pipe holds
        tracker.log({"step": step, "padding": "x" * 1000})
    tracker.close(failed=False, seconds=0)
    assert "did not finish in time" in capsys.readouterr().err


def test_the_steps_of_a_trainer_that_was_killed_outright_are_kept(tmp_path):
    messages = [["init", {"project": "llm", "id": "a", "dir": str(tmp_path), "settings": {}}]]
    messages += [["log", {"step": step}] for step in (1, 2)]
    cut_off = "".join(json.dumps(message) + "\n" for message in messages) + '["log", {"st'
    subprocess.run(tracking.CLIENT, input=cut_off, text=True, check=True, timeout=120)
    (piece,) = pieces(tmp_path)
    assert (steps(piece), piece.exit[0]["exit_code"]) == ([1, 2], 1)
