"""Train the runs of a sweep one after another, and say where each stands."""

import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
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
    queue = _Queue(jobs, plan, grows)
    if any(each.state == "waiting" for each in statuses_of(jobs)):
        with StopRequest(jobs[0].config.max_time) as stop:
            from lrplan.train.machine.distributed import join_world
            from lrplan.train.session import run_session

            with join_world(jobs[0].config.device) as world:
                while job := world.lead(queue.next):
                    try:
                        ended = run_session(job, world, stop)
                    except Diverged as error:
                        say_once(f"{job.run.path} diverged at step {error.step}. The sweep goes on.")
                    else:
                        world.lead(partial(queue.note_end, job, ended))
                    if world.any(stop.is_made()):
                        break
                    if world.device.type == "cuda":
                        gc.collect()  # a model is freed only with its cycles, and the next one needs the room
    if not is_first_process():
        return jobs
    return plan() if grows else queue.current()


class _Queue:
    def __init__(self, jobs: list[Job], plan: Callable[[], list[Job]], grows: bool) -> None:
        self._jobs, self._plan, self._grows = jobs, plan, grows
        self._tried: set[Path] = set()
        self._repaired: set[Path] = set()

    def current(self) -> list[Job]:
        """Another sweep may have filled one of our folders. Planning again adopts its run, or refuses it."""
        started = (job.run for job in self._jobs if (job.run.path / RUN_FILE).exists())
        if any(Run.open(run.path).id != run.id for run in started):
            self._jobs = self._plan()
        return self._jobs

    def next(self) -> Job | None:
        jobs = self.current()
        for number, job in enumerate(jobs, start=1):
            if job.run.path in self._tried or not _can_train(job, jobs):
                continue
            if job.run.path not in self._repaired and (repair := repair_for(job, jobs)):
                self._repaired.add(job.run.path)
                return repair
            self._tried.add(job.run.path)
            say_once(f"\nRun {number} of {len(jobs)}: {job.run.path.name}")
            return job
        if self._grows and len(more := self._plan()) > len(jobs):
            self._jobs = more
            return self.next()
        return None

    def note_end(self, job: Job, ended: Job) -> None:
        if not job.replays:
            say_once(outcome(ended))
            self._jobs = [ended if other.run.id == job.run.id else other for other in self._jobs]


def repair_for(job: Job, jobs: Sequence[Job]) -> Job | None:
    """The job that trains the trunk's checkpoint again, if `job` must start from one that was lost."""
    parent, step = _parent(job, jobs), job.first_step
    if parent is None or job.run.checkpoints.steps() or _awaited_parent(job, jobs):
        return None
    if not (fault := parent.run.checkpoints.damage(step)):
        return None
    config = replace(parent.config, stop_at=step, checkpoint_every=step, profile=False)
    notes = () if step in parent.run.checkpoints.steps() else (fault.what,)
    return replace(parent, config=config, notes=notes, replays=True)


def _can_train(job: Job, jobs: Sequence[Job]) -> bool:
    now = run_status(job, jobs)
    last = job.config.stop_at
    at_stop = last is not None and last < job.config.steps and job.config.steps - now.updates_left >= last
    return now.state == "waiting" and not at_stop and _awaited_parent(job, jobs) is None


def _parent(job: Job, jobs: Sequence[Job]) -> Job | None:
    origin = job.run.parent
    return next((other for other in jobs if other.run.id == origin.id), None) if origin else None


def _awaited_parent(job: Job, jobs: Sequence[Job]) -> Job | None:
    """The run that has yet to save the checkpoint from which `job` starts."""
    parent = None if (job.run.path / RUN_FILE).exists() else _parent(job, jobs)
    if parent is None or max(parent.run.status().saved, parent.run.checkpoints.newest()) >= job.first_step:
        return None
    return parent
