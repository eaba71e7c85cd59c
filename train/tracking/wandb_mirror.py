"""Mirror the log to Weights & Biases. Nothing that goes wrong there stops or holds up training.

wandb's client can ask for a login, wait for a server without limit, and wait again when Python exits.
So it lives in a process of its own (wandb_client.py), which has no terminal to read and can be killed.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import TokenStore
from lrplan.records import Run, RunError
from lrplan.records.files import read_json, write_json
from lrplan.records.metrics import Row
from lrplan.records.run import State
from lrplan.train.jobs.expectation import FORECAST_KEYS
from lrplan.train.jobs.job import Job
from lrplan.train.tracking.progress import say

CLIENT = (sys.executable, "-P", "-m", "lrplan.train.tracking.wandb_client")
LABELS_FILE = "wandb.json"
VARIABLES = {
    "name": "WANDB_NAME",
    "group": "WANDB_RUN_GROUP",
    "job_type": "WANDB_JOB_TYPE",
    "notes": "WANDB_NOTES",
}
LONGEST_GROUP = 128  # wandb refuses a longer name
MOST_SOURCES = 5
PLAN_POINTS, PLAN_CORNERS = 150, 16  # with the forecasts, under the 500 points that wandb draws of a line


class Tracker:
    def __init__(self, job: Job, processes: int) -> None:
        self._client: Any = None
        self._writer = ThreadPoolExecutor(1)  # a full pipe blocks this thread, not the loop
        if job.config.wandb is None:
            return
        try:
            run = init_arguments(job.config.wandb, job, processes) | {"plan": plan_rows(job)}
            self._client = subprocess.Popen(
                CLIENT, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True, text=True
            )
        except Exception as error:
            say(f"wandb did not start: {error}. Training goes on without it.")
        else:
            self.send("init", run)

    def close(self, state: State, error: str | None, seconds: float) -> None:
        """Give wandb at most `seconds` to finish."""
        self.send("finish", {"state": state, "error": error})
        if self._client:
            try:
                self._client.wait(seconds)
            except subprocess.TimeoutExpired:
                self._client.kill()
                self._client.wait()
                say("wandb did not finish in time, and may lack the last steps. metrics.jsonl has them all.")
            self._hang_up()
        self._writer.shutdown()

    def send(self, verb: str, content: dict[str, Any]) -> None:
        """The verbs are init, log, alert, note and finish."""
        if self._client is None:
            return
        if self._client.poll() is None:  # if this write fails, the next finds that the client has gone
            self._writer.submit(print, json.dumps([verb, content]), file=self._client.stdin, flush=True)
        else:
            say("wandb has stopped. Training does not depend on it, and metrics.jsonl has every step.")
            self._hang_up()

    def _hang_up(self) -> None:
        self._writer.submit(self._client.stdin.close)
        self._client = None


def init_arguments(project: str, job: Job, processes: int) -> dict[str, Any]:
    """For `wandb.init`."""
    run, labels = job.run, _labels(job.run)
    entity, _, project = project.rpartition("/")
    notes = labels.pop("notes", ""), run.notes()
    return {
        "entity": entity or None,
        "project": project,
        "id": run.id,
        "name": run.path.resolve().name,
        "group": run.family[-LONGEST_GROUP:],
        "job_type": "branch" if run.parent else "trunk",
        **labels,
        "notes": "\n\n".join(filter(None, notes)),
        "dir": str(run.path.resolve()),
        "settings": {"x_stats_pid": os.getpid()},
        "config": _config(job, processes),
    }


def _labels(run: Run) -> dict[str, Any]:
    """What wandb's variables say, now or at an earlier start. A new shell must not rename a run."""
    before = _stored_labels(run)
    labels = before | {key: os.environ[name] for key, name in VARIABLES.items() if os.environ.get(name)}
    given = (tag.strip() for tag in os.environ.get("WANDB_TAGS", "").split(","))
    if tags := list(dict.fromkeys(filter(None, [*before.get("tags", ()), *given]))):
        labels["tags"] = tags
    if labels:
        with suppress(OSError):
            write_json(run.folder / LABELS_FILE, labels)
    return labels


def _stored_labels(run: Run) -> dict[str, Any]:
    """A branch that has none yet takes its parent's group and tags."""
    with suppress(RunError, OSError):
        stored = read_json(run.folder / LABELS_FILE)
        return {key: stored[key] for key in (*VARIABLES, "tags") if key in stored}
    inherited = _stored_labels(parent) if (parent := run.find_parent()) else {}
    return {key: inherited[key] for key in ("group", "tags") if key in inherited}


def _config(job: Job, processes: int) -> dict[str, Any]:
    """It is flat, so that wandb can group and filter by any of it."""
    run, parent = job.run, job.run.parent
    stores = [TokenStore.open(path) for path in job.order.weights]
    sources = [source for store in stores for source in store.manifest.reading.recipe.sources]
    more = f" and {len(sources) - MOST_SOURCES:,} more" if len(sources) > MOST_SOURCES else ""
    return {
        **run.config,
        "data": ", ".join(str(store.path) for store in stores),
        "dataset": ", ".join(sources[:MOST_SOURCES]) + more,
        **{f"mix/{name}": share for name, share in run.stages[-1].mix.items() if len(stores) > 1},
        "data_fingerprint": job.order.fingerprint,
        "tokenizer": job.store.manifest.tokenizer.name,
        "vocab_size": job.store.vocab_size,
        "parameters": job.model.parameters,
        "processes": processes,
        "tokens_per_step": run.tokens_per_step,
        "lrplan_version": metadata.version("lrplan"),
        "run_id": run.id,
        "run_name": run.path.resolve().name,
        "parent": parent and Path(parent.path).name,
        "parent_id": parent and parent.id,
        "branch_step": parent and parent.step,
        **{key: parent and getattr(parent, key) for key in ("method", "rho", "ramp")},
    }


def plan_rows(job: Job) -> list[Row]:
    """The learning rate and the forecast up to the run's end, at enough steps to draw them."""
    first, lrs = job.first_step + 1, job.run.lrs()  # the row of step n has lrs[n - 1]
    forecasts = job.expectation.by_step if job.expectation else {}
    bends = np.abs(np.diff(lrs[first - 1 :], 2))
    corners = first + 1 + np.argsort(bends)[-PLAN_CORNERS:]
    even = np.linspace(first, len(lrs), PLAN_POINTS).round().astype(int)
    forecast_steps = sorted(forecasts, reverse=True)[:: len(forecasts) // PLAN_POINTS + 1]
    rows = []
    for step in sorted({*even.tolist(), *corners.tolist(), *forecast_steps}):
        forecast = dict(zip(FORECAST_KEYS, forecasts.get(step, ()), strict=False))
        row = {"step": step, "lr": float(lrs[step - 1]), **forecast}
        rows.append({f"plan/{key}": value for key, value in row.items()})
    return rows
