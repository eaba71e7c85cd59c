"""What wandb is told about a run before its first row: its labels, its config and its plan."""

import os
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import TokenStore
from lrplan.records import Run, RunError
from lrplan.records.files import read_json, write_json
from lrplan.records.metrics import Row
from lrplan.train.jobs.expectation import FORECAST_KEYS
from lrplan.train.jobs.job import Job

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
        "data_fingerprint": run.data["fingerprint"],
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
        "method": parent and parent.method,
        "rho": parent and parent.rho,
        "ramp": parent and parent.ramp,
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
