"""Where each run under some folders stands. Only the end of a log is read."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lrplan.records.divergence import read_divergence
from lrplan.records.files import RunError
from lrplan.records.heartbeat import live_job
from lrplan.records.metrics import MEAN_LOSS, Row, last_rows
from lrplan.records.run import RUN_FILE, Run, run_folder

PACE_ROWS = 20


@dataclass(frozen=True)
class Overview:
    path: str
    state: str  # a run's own `State`, or killed, diverged or damaged
    step: int | None = None
    steps: int | None = None
    loss: float | None = None  # the last logged training loss
    val_loss: float | None = None  # the last on the validation sample
    full_val_loss: float | None = None
    tokens_per_s: float | None = None
    seconds_left: float | None = None  # of training, at the pace of the last rows
    seconds_since_log: float | None = None
    checkpoints: list[int] = field(default_factory=list)
    host: str | None = None  # of a live job
    pid: int | None = None
    slurm_job: str | None = None
    error: str | None = None  # what is damaged
    diverged: str | None = None  # why the trainer holds that it has, though it may still be training


def list_runs(folders: Sequence[Path]) -> list[Overview]:
    """The runs in and under `folders`, by path. A folder or a run that cannot be read is listed as such."""
    for folder in folders:
        if not folder.is_dir():
            cause = "is a file" if folder.exists() else "does not exist"
            raise RunError(f"{folder} {cause}. Give a run's folder, or a folder above it.")
    seen: set[Path] = set()
    return [found for folder in folders for found in _walk(folder, seen)]


def _walk(folder: Path, seen: set[Path]) -> Iterator[Overview]:
    names: set[str] = set()
    try:
        names = {path.name for path in folder.iterdir()}
        if (place := folder.resolve()) in seen or "pyvenv.cfg" in names:
            return
        seen.add(place)
        ours = RUN_FILE in names and run_folder(folder)
        if ours or {"status.json", "metrics.jsonl", "checkpoints"} <= names:
            names -= {"checkpoints", "wandb"}
            yield _overview(Run.open(folder))
    except FileNotFoundError:  # deleted meanwhile
        return
    except RunError as error:
        yield Overview(str(folder), "damaged", error=str(error))
    except OSError as error:
        yield Overview(str(folder), "unreadable", error=f"{error.filename or folder}: {error.strerror}.")
    for name in sorted(names):
        if not name.startswith(".") and os.path.isdir(folder / name):  # noqa: PTH112 (pathlib may raise)
            yield from _walk(folder / name, seen)


def _overview(run: Run) -> Overview:
    job, status = live_job(run.path), run.status()  # in this order, for a job that ends meanwhile
    job = job or live_job(run.path)  # and once more, for one that starts meanwhile
    divergence = read_divergence(run)
    state: str = status.state
    if job is not None and state != "finished":
        state = "running"
    elif state == "running":
        state = "killed"
    elif state == "failed" and divergence:
        state = "diverged"

    first, steps = run.first_step, run.schedule.steps
    rows = [row for row in last_rows(run.metrics_path, PACE_ROWS, "val_loss") if row["step"] > first]
    last = rows[-1] if rows else {}
    step = max(status.step, first, last.get("step", 0) if status.state == "running" else 0)
    who = job if job and state == "running" else {}
    return Overview(
        path=str(run.path),
        state=state,
        step=step,
        steps=steps,
        loss=_finite(last.get(MEAN_LOSS, last.get("train_loss"))),
        val_loss=_finite(next((row["val_loss"] for row in reversed(rows) if "val_loss" in row), None)),
        full_val_loss=_finite(last.get("full_val_loss")),
        tokens_per_s=_finite(last.get("tokens_per_s")),
        seconds_left=None if state == "diverged" else _seconds_left(run, step, rows[-PACE_ROWS:]),
        seconds_since_log=round(max(time.time() - run.metrics_path.stat().st_mtime, 0)) if rows else None,
        checkpoints=run.checkpoints.steps(),
        diverged=divergence.reason if divergence else None,
        **{key: who.get(key) for key in ("host", "pid", "slurm_job")},
    )


def _seconds_left(run: Run, step: int, rows: list[Row]) -> float | None:
    """By the run's clock where there are two rows, since `tokens_per_s` leaves evaluations out."""
    tokens = run.tokens_at(run.schedule.steps) - run.tokens_at(step)
    if not rows or tokens <= 0:
        return None if tokens > 0 else 0
    begun, ended = (_finite(row.get("elapsed_s")) or 0 for row in (rows[0], rows[-1]))
    done = run.tokens_at(rows[-1]["step"]) - run.tokens_at(rows[0]["step"])
    pace = done / (ended - begun) if ended > begun else _finite(rows[-1].get("tokens_per_s"))
    return round(tokens / pace, 1) if pace else None


def _finite(value: Any) -> float | None:
    return value if isinstance(value, int | float) and math.isfinite(value) else None
