"""Train the runs of a sweep one after another, and say where each stands."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from lrplan.records import Run
from lrplan.records.divergence import has_diverged
from lrplan.records.ranks import is_first_process
from lrplan.records.run import RUN_FILE
from lrplan.train.jobs.errors import Diverged
from lrplan.train.jobs.job import Job
from lrplan.train.launch import outcome, say_once
from lrplan.train.machine.signals import StopRequest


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
    if has_diverged(job.run) or (parent and run_status(parent, jobs).state == "diverged"):
        return SweepRunStatus(job, "diverged")
    reached = max(
        [job.first_step, *(step for step in job.run.checkpoints.steps() if step < job.config.steps)]
    )
    return SweepRunStatus(job, "waiting", job.config.steps - reached)


def statuses_of(jobs: Sequence[Job]) -> list[SweepRunStatus]:
    return [run_status(job, jobs) for job in jobs]


def run_sweep(jobs: list[Job], plan: Callable[[], list[Job]], grows: bool) -> list[Job]:
    """Train what is left of `jobs`, past any run that diverges, until they end or are asked to stop.

    The first process decides what is next, and gets the jobs as they now are. `plan` makes them anew. If
    the sweep `grows`, it may add to them once they have ended.
    """
    queue = _queue(jobs, plan, grows)
    with StopRequest(jobs[0].config.max_time) as stop:
        from lrplan.train.machine.distributed import join_world
        from lrplan.train.session import run_session

        with join_world(jobs[0].config.device) as world:
            while job := world.lead(partial(next, queue, None)):
                try:
                    ended = run_session(job, world, stop)
                    if world.is_leader:
                        say_once(outcome(ended))
                except Diverged as error:
                    say_once(f"{job.run.path} diverged at step {error.step}. The sweep goes on.")
                if world.any(stop.is_made()):
                    break
                if world.device.type == "cuda":
                    gc.collect()  # a model is freed only with its cycles, and the next one needs the room
    return plan() if is_first_process() and (grows or any(map(_is_taken, jobs))) else jobs


def _queue(jobs: list[Job], plan: Callable[[], list[Job]], grows: bool) -> Iterator[Job]:
    """Each job that can be trained, when its turn comes. It keeps `jobs` up to date."""
    for at, job in enumerate(jobs):
        branches = [other for other in jobs if other.run.parent and other.run.parent.id == job.run.id]
        if any(map(_is_taken, [job, *branches])):
            jobs[:] = plan()
            break
        if _can_train(job, jobs):
            say_once(f"\nRun {at + 1} of {len(jobs)}: {job.run.path.name}")
            jobs[at] = replace(job, lost_end=False)
            yield job
    else:
        if not (grows and len(more := plan()) > len(jobs)):
            return
        jobs[:] = more
    yield from _queue(jobs, plan, grows)


def _is_taken(job: Job) -> bool:
    """Another sweep may have filled one of our folders. Planning again adopts its run, or refuses it."""
    return (job.run.path / RUN_FILE).exists() and Run.open(job.run.path).id != job.run.id


def _can_train(job: Job, jobs: Sequence[Job]) -> bool:
    now = run_status(job, jobs)
    last = job.config.stop_at
    at_stop = last is not None and last < job.config.steps and job.config.steps - now.updates_left >= last
    return now.state == "waiting" and not at_stop and _awaited_parent(job, jobs) is None


def _awaited_parent(job: Job, jobs: Sequence[Job]) -> Job | None:
    """The run that has yet to save the checkpoint from which `job` starts."""
    origin = None if (job.run.path / RUN_FILE).exists() else job.run.parent
    parent = next((other for other in jobs if origin and other.run.id == origin.id), None)
    if parent is None or max(parent.run.status().saved, parent.run.checkpoints.newest()) >= job.first_step:
        return None
    return parent
