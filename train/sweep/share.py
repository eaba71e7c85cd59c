"""Runs that differ only in their schedule branch from the one with which they share the most updates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrplan.records import Parent
from lrplan.records.run import RUN_FILE, SWEEP_METHOD
from lrplan.scheduler import Schedule
from lrplan.train.jobs.job import Job


def share(jobs: Sequence[Job]) -> list[Job]:
    """Turn the new runs into branches, after their parents. The one that cools down last is the trunk."""
    started = [job for job in jobs if (job.run.path / RUN_FILE).exists()]
    new = [job for job in jobs if not (job.run.path / RUN_FILE).exists()]
    planned = sorted(started, key=lambda job: job.first_step)
    for job in sorted(new, key=lambda job: (_decay_start(job.run.schedule), job.config.steps), reverse=True):
        offers = [_latest_fork(parent, job) for parent in planned]
        if step := max(offers, default=0):
            index = offers.index(step)
            trunk, parent = planned[index], planned[index].run
            forks = tuple(sorted({*trunk.config.fork_steps, step}))
            planned[index] = replace(trunk, config=replace(trunk.config, fork_steps=forks))
            origin = Parent(path=str(parent.path.resolve()), id=parent.id, step=step, method=SWEEP_METHOD)
            job = replace(job, outline=replace(job.outline, parent=origin, family=parent.family))
        planned.append(job)
    return planned


def _decay_start(schedule: Schedule) -> int:
    if schedule.cooldown_start is not None:
        return schedule.cooldown_start
    decays = schedule(schedule.steps) != schedule(schedule.steps - 1)
    return schedule.warmup if decays else schedule.steps


def _latest_fork(parent: Job, job: Job) -> int:
    """The last step at which `parent` has, or will have, the checkpoint that `job` would reach alone."""
    before, now = parent.run.data_summary, job.run.data_summary
    if (before.fingerprint, before.val_fingerprint) != (now.fingerprint, now.val_fingerprint):
        return 0  # the store has grown since
    # Each run makes its own last update, which logs its final loss, and keeps its cooldown's start.
    limit = min(parent.config.steps - 1, job.config.steps - 1, _decay_start(job.run.schedule))
    differ = np.flatnonzero(parent.run.schedule.factors()[:limit] != job.run.schedule.factors()[:limit])
    shared = int(differ[0]) if differ.size else limit
    saved = parent.run.checkpoints.steps()
    if shared > max([parent.first_step, parent.run.status().step, *saved]):
        return shared
    intact = (step for step in reversed(saved) if step <= shared and not parent.run.checkpoints.damage(step))
    return next(intact, 0)
