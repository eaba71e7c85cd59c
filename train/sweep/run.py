"""Train the runs of a sweep one after another, and say where each stands."""

import gc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from lrplan.records.run import RUN_FILE
from lrplan.train.failures import Diverged
from lrplan.train.job import Job
from lrplan.train.launch import outcome, say_once
from lrplan.train.stopping import StopRequest
from lrplan.train.sweep.grid import diverged_at, first_step, mark_diverged


@dataclass(frozen=True)
class SweepRunStatus:
    job: Job
    state: Literal["waiting", "finished", "diverged"]
    updates_left: int = 0
    loss: float | None = None  # on the full validation split, once finished


def run_status(job: Job, jobs: Sequence[Job]) -> SweepRunStatus:
    if job.is_finished():
        loss = job.last_row().get("full_val_loss")
        diverged = loss is not None and not math.isfinite(loss)
        return SweepRunStatus(job, "diverged") if diverged else SweepRunStatus(job, "finished", loss=loss)
    parent = _awaited_parent(job, jobs)
    # Up to the branch its updates are its parent's, so it would diverge in the same place.
    if diverged_at(job.run) or (parent and run_status(parent, jobs).state == "diverged"):
        return SweepRunStatus(job, "diverged")
    reached = max([first_step(job), *job.run.checkpoints.steps()])
    return SweepRunStatus(job, "waiting", job.config.steps - reached)


def run_sweep(jobs: Sequence[Job]) -> None:
    """Train what is left of `jobs`, past any run that diverges, until they end or are asked to stop."""
    if all(run_status(job, jobs).state != "waiting" for job in jobs):
        return
    with StopRequest(jobs[0].config.max_time) as stop:
        from lrplan.train.session import run_session
        from lrplan.train.world import join_world

        with join_world() as world:
            for number, job in enumerate(jobs, start=1):
                if not world.lead(partial(_can_train, job, jobs)):
                    continue
                say_once(f"\nRun {number} of {len(jobs)}: {job.run.path.name}")
                try:
                    run_session(job, world, stop)
                except Diverged:
                    world.lead(partial(mark_diverged, job.run))
                    say_once(f"{job.run.path} diverged at step {diverged_at(job.run)}. The sweep goes on.")
                else:
                    say_once(outcome(job))
                if world.any(stop.is_made()):
                    break
                if world.device.type == "cuda":
                    gc.collect()  # a model is freed only with its cycles, and the next one needs the room


def _can_train(job: Job, jobs: Sequence[Job]) -> bool:
    now = run_status(job, jobs)
    last = job.config.stop_at
    at_stop = last is not None and last < job.config.steps and job.config.steps - now.updates_left >= last
    return now.state == "waiting" and not at_stop and _awaited_parent(job, jobs) is None


def _awaited_parent(job: Job, jobs: Sequence[Job]) -> Job | None:
    """The run that has yet to save the checkpoint from which `job` starts."""
    origin = job.run.parent
    if origin is None or (job.run.path / RUN_FILE).exists():
        return None
    parent = next(other for other in jobs if other.run.id == origin.id)
    return None if parent.is_finished() or origin.step in parent.run.checkpoints.steps() else parent
