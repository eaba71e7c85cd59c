"""What the real wandb client wrote offline, or sent to a mock on loopback."""

import contextlib
import json
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import warm
from training import RECIPE, as_words, column, rows, status, tensors, torchrun, train_words
from wandb_mock import serve

from lrplan.analysis import compare, fit_forecast, read_curve
from lrplan.records import Run
from lrplan.train.engine.learner import Learner
from lrplan.train.jobs.expectation import Expectation
from lrplan.train.jobs.job import train_job
from lrplan.train.tracking import logbook
from lrplan.train.tracking import wandb_mirror as tracking
from lrplan.train.tracking.wandb_mirror import plan_rows

CLIENT = tracking.CLIENT


@pytest.fixture(autouse=True)
def warm_client(monkeypatch):
    monkeypatch.setattr(tracking, "CLIENT", (warm.python("wandb"), *CLIENT[1:]))


def pieces(run):
    """Each offline piece of a run, in the order of their first steps."""
    found = []
    for file in run.glob("wandb/offline-run-*/*.wandb"):
        command = [warm.python("wandb"), "-m", "wandb", "leet", "inspect", "--json", file]
        lines = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.splitlines()
        records = {kind: [] for kind in ("run", "history", "metric", "alert", "exit", "summary")}
        for record in map(json.loads, lines):
            records.get(record["type"], []).append(record.get(record["type"]))
        logged = [record["item"] for record in records["history"]]
        read = {
            "history": [row for row in logged if "plan/step" not in row],
            "plan": [row for row in logged if "plan/step" in row],
            "logged": logged,
            "run": records["run"][0],
            "notes": records["run"][-1].get("notes", ""),
            "summary": {key: value for each in records["summary"] for key, value in each["update"].items()},
        }
        found.append(SimpleNamespace(**records | read))
    return sorted(found, key=lambda piece: steps(piece)[:1])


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
    assert first.summary["error"] == "RuntimeError: the GPU fell off the bus"
    assert [piece.summary["state"] for piece in (first, second)] == ["failed", "finished"]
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
    assert piece.run["config"]["update"]["processes"] == 2
    losses = [row["train_loss"] for row in piece.history]
    assert losses == pytest.approx(column(tmp_path / "one", "train_loss"), abs=1e-4)


@pytest.fixture
def parent(trained, tmp_path):
    return trained(tmp_path / "parent", steps=60, cooldown=0.2, eval_every=4, log_every=2)


def extend(cli, parent, **flags):
    return cli("extend", parent, *as_words(to_steps=90, out=parent.with_name("longer"), **flags))


def test_an_extension_logs_its_lineage_and_its_forecast(cli, parent):
    result = extend(cli, parent, wandb="lab/llm")
    assert result.code == 0, result.err
    longer = Run.open(parent.with_name("longer"))
    (piece,) = pieces(longer.path)
    assert (piece.run["entity"], piece.run["project"]) == ("lab", "llm")
    assert piece.run["run_group"] == Run.open(parent).family
    lineage = {"parent": "parent", "branch_step": 48, "method": "auto", "rho": longer.schedule(50)}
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


def test_a_team_can_tell_what_a_run_is_and_where_it_is_going(cli, train, store, tmp_path, monkeypatch):
    parent, longer = tmp_path / "parent", tmp_path / "longer"
    variables = {"NAME": "first", "RUN_GROUP": "week-3", "JOB_TYPE": "trial", "NOTES": "Why.", "TAGS": "a,b"}
    with monkeypatch.context() as shell:
        for name, value in variables.items():
            shell.setenv(f"WANDB_{name}", value)
        train(parent, steps=60, cooldown=0.2, eval_every=4, wandb="llm", stop_at=1)
    train(parent, steps=60, cooldown=0.2, eval_every=4)
    with monkeypatch.context() as shell:
        shell.setenv("WANDB_TAGS", "c")
        shell.setenv("WANDB_NOTES", "Longer.")
        said = extend(cli, parent, wandb="", stop_at=49).err
        extend(cli, parent, wandb="llm", stop_at=53)

    def labels(piece):
        return [piece.run[key] for key in ("display_name", "run_group", "job_type", "tags")]

    (stopped, resumed), (branch,) = pieces(parent), pieces(longer)
    assert labels(stopped) == labels(resumed) == ["first", "week-3", "trial", ["a", "b"]]
    assert stopped.run["notes"] == resumed.run["notes"] == "Why."
    assert labels(branch) == ["longer", "week-3", "branch", ["a", "b", "c"]]
    own, explanation = branch.run["notes"].split("\n\n")
    assert own == "Longer." and explanation.startswith("Extending ") and explanation in said
    states = [piece.summary["state"] for piece in (stopped, resumed, branch)]
    assert states == ["interrupted", "finished", "interrupted"]

    config = stopped.run["config"]["update"]
    weights = sum(each.numel() for name, each in tensors(parent).items() if name.startswith("model."))
    assert (config["data"], config["tokenizer"]) == (str(store), "bpe:350")
    assert (config["parameters"], config["processes"], config["tokens_per_step"]) == (weights, 1, 6 * 16)
    assert config["dataset"].endswith("argparse.jsonl")
    assert config["lrplan_version"] == cli("--version").out.strip()

    # After one update, the plan has every learning rate that the run went on to use.
    assert [[row["plan/step"], row["plan/lr"]] for row in stopped.plan] == column(parent, "step", "lr")
    assert branch.logged == branch.plan + branch.history
    assert not any("step" in row for row in branch.plan)
    axes = {each.get("name"): each.get("step_metric") for each in branch.metric}
    assert axes["plan/lr"] == axes["plan/forecast_low"] == "plan/step"
    forecast, lrs, end = fit_forecast(read_curve(parent)), Run.open(longer).lrs(), branch.plan[-1]
    assert [end[f"plan/{key}"] for key in ("step", "forecast", "forecast_low", "forecast_high")] == (
        pytest.approx([90, forecast.predict(lrs, 90), *forecast.interval(lrs, 90)])
    )

    (tmp_path / "history.jsonl").write_text("".join(json.dumps(row) + "\n" for row in resumed.logged))
    exported, own = read_curve(tmp_path / "history.jsonl"), read_curve(parent)
    assert (exported.steps.tolist(), exported.losses.tolist()) == (own.steps.tolist(), own.losses.tolist())
    assert exported.lrs[2:] == pytest.approx(own.lrs[2:])


def test_the_plan_of_a_long_run_is_short_and_keeps_its_corners(store, tmp_path):
    recipe = RECIPE | {"steps": 50_000, "warmup": 100, "cooldown": 0.123, "allow_repeat": True}
    job = train_job(store, tmp_path, recipe)
    at, lrs = np.transpose([(row["plan/step"], row["plan/lr"]) for row in plan_rows(job)])
    assert len(at) < 200
    assert np.interp(np.arange(1, 50_001), at, lrs) == pytest.approx(job.run.lrs())


def test_a_loss_below_its_interval_is_a_note_and_no_alert(cli, parent, monkeypatch):
    monkeypatch.setattr(Learner, "evaluate", lambda *_: 0.5)
    result = extend(cli, parent, wandb="llm")
    assert "Note: val_loss is 0.5000" in result.err and "Warning: val_loss" not in result.err
    (piece,) = pieces(parent.with_name("longer"))
    assert piece.alert == []
    assert piece.notes.startswith("Extending ") and piece.notes.endswith("It is better than forecast.")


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
    watch = Expectation("val_loss", dict.fromkeys(range(7), (3.0, 2.9, 3.1)))
    assert [n for n, loss in enumerate(losses) if watch.departs({"step": n, "val_loss": loss})] == warned_at


def test_a_choice_that_plan_cannot_judge_is_not_lent_the_forecast_of_the_advice(cli, parent):
    assert compare(read_curve(parent), 90, lr_multiplier=1.6)["manual"].loss is None
    result = extend(cli, parent, lr_multiplier=1.6, stop_at=49)
    assert result.code == 0 and "goes on without a forecast" in result.err


def test_a_log_that_cannot_be_fitted_does_not_stop_an_extension(cli, train, tmp_path):
    train(tmp_path / "parent", log_every=5)
    result = extend(cli, tmp_path / "parent", stop_at=8)
    assert result.code == 0 and "goes on without a forecast" in result.err
    assert status(tmp_path / "longer") == ("interrupted", 8)


def test_an_extension_resumes_without_its_parent_and_a_finished_one_fits_nothing(cli, parent, monkeypatch):
    extend(cli, parent, stop_at=50)
    shutil.rmtree(parent)
    assert extend(cli, parent).code == 0
    monkeypatch.setattr("lrplan.train.jobs.forecast.with_forecast", lambda job: pytest.fail("fitted"))
    assert "is finished" in extend(cli, parent).err


@pytest.fixture
def server(monkeypatch, tmp_path):
    with serve(monkeypatch, tmp_path) as server:
        yield server


def streamed(server, file):
    chunks = [sent.get("files", {}).get(file, {}) for sent in server.streamed]
    return [json.loads(line) for chunk in chunks for line in chunk.get("content", [])]


def test_online_a_resumed_run_keeps_its_id_and_streams_every_step(train, tmp_path, server, monkeypatch):
    with monkeypatch.context() as shell:
        shell.setenv("WANDB_TAGS", "a")
        shell.setenv("WANDB_NOTES", "Why.")
        assert train(tmp_path / "run", wandb="llm", stop_at=4).code == 0
    assert train(tmp_path / "run").code == 0
    assert (server.runs[-1]["tags"], server.runs[-1]["notes"]) == (["a"], "Why.")
    assert {run["name"] for run in server.runs} == {Run.open(tmp_path / "run").id}
    history = streamed(server, "wandb-history.jsonl")
    assert ours(row for row in history if "plan/step" not in row) == rows(tmp_path / "run")


def test_online_a_resume_keeps_what_people_wrote_and_drops_the_old_error(train, tmp_path, server):
    out, summary = tmp_path / "run", {"state": "failed", "error": "Old.", "plan/step": 10}
    train(out, stop_at=8)
    (out / "wandb.json").write_text(json.dumps({"tags": ["a"], "notes": "Why."}))
    server.existing = {"summaryMetrics": json.dumps(summary), "tags": ["best"], "notes": "Why. Keep it!"}
    assert train(out, wandb="llm").code == 0
    assert (server.runs[-1]["tags"], server.runs[-1]["notes"]) == (["best", "a"], "Why. Keep it!")
    assert ours(streamed(server, "wandb-history.jsonl")) == rows(out)[8:]
    summary = streamed(server, "wandb-summary.json")[-1]
    assert summary["state"] == "finished" and not summary.get("error")


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_a_sigterm_to_every_process_loses_no_row(store, tmp_path, server, monkeypatch, mode):
    monkeypatch.setattr(tracking, "CLIENT", CLIENT)  # whose children can be found
    monkeypatch.setenv("WANDB_MODE", mode)
    server.existing = {"summaryMetrics": "{}"}
    tracker = tracking.Tracker(train_job(store, tmp_path, RECIPE | {"wandb": "llm"}), processes=1)
    client = psutil.Process(tracker._client.pid)
    tracker.send("log", {"step": 1})
    while client.status() != psutil.STATUS_ZOMBIE and not list(tmp_path.glob("wandb/*run-*/*.wandb")):
        time.sleep(0.05)
    for step in range(2, 301):
        tracker.send("log", {"step": step})
        time.sleep(0.005)
        if step == 200:
            for process in (client, *client.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):  # it went with its parent
                    process.terminate()
    tracker.close("interrupted", None, seconds=60)
    if mode == "online":
        logged = [row["step"] for row in streamed(server, "wandb-history.jsonl") if "step" in row]
        summary = streamed(server, "wandb-summary.json")[-1]
    else:
        found = pieces(tmp_path)
        logged = [step for piece in found for step in steps(piece)]
        summary = found[-1].summary
    assert set(logged) == set(range(1, 301)) and len(logged) <= 301  # the row in transit may come twice
    assert summary["state"] == "interrupted"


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
    monkeypatch.setattr(tracking, "CLIENT", CLIENT)  # which has yet to import wandb
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert train(tmp_path / "run", wandb="llm").code == 0
    assert status(tmp_path / "run") == ("finished", 10)


def test_a_client_that_hangs_blocks_no_step_and_is_ended(train, store, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tracking, "CLIENT", (sys.executable, "-c", "import signal; signal.pause()"))
    monkeypatch.setattr(logbook, "GRACE_S", 0)
    result = train(tmp_path / "run", wandb="llm", stop_at=3)
    assert result.code == 0 and "wandb did not finish in time" in result.err

    tracker = tracking.Tracker(train_job(store, tmp_path / "run", RECIPE), processes=1)
    for step in range(1000):  # far more than a pipe holds
        tracker.send("log", {"step": step, "padding": "x" * 1000})
    tracker.close("finished", None, seconds=0)
    assert "did not finish in time" in capsys.readouterr().err


def test_the_steps_of_a_trainer_that_was_killed_outright_are_kept(tmp_path):
    messages = [["init", {"project": "llm", "id": "a", "dir": str(tmp_path), "settings": {}}]]
    messages += [["log", {"step": step}] for step in (1, 2)]
    cut_off = "".join(json.dumps(message) + "\n" for message in messages) + '["log", {"st'
    subprocess.run(tracking.CLIENT, input=cut_off, text=True, check=True, timeout=120)
    (piece,) = pieces(tmp_path)
    assert (steps(piece), piece.exit[0]["exit_code"], piece.summary["state"]) == ([1, 2], 1, "failed")
