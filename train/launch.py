"""Carry a job out. torch is imported only if there is something left to train."""

import os

from lrplan.records import Status
from lrplan.train.job import Job
from lrplan.train.stopping import StopRequest
from lrplan.train.tracking.progress import say


def launch(job: Job) -> Status:
    if not job.is_finished():
        with StopRequest(job.config.max_time) as stop:
            from lrplan.train.session import run_session
            from lrplan.train.world import join_world

            with join_world() as world:
                run_session(job, world, stop)
    if is_first_process():
        say(outcome(job))
    return job.run.status()


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def outcome(job: Job) -> str:
    run, (state, step, _) = job.run, job.run.status()
    if state != "finished":
        return (
            f"Stopped {run.path} at step {step:,} of {job.config.steps:,}, and saved it. To go on, give the "
            f"command again{' without --stop-at' if step >= (job.config.stop_at or step + 1) else ''}."
        )
    loss = next((row.get("full_val_loss") for row in run.metrics()[-1:]), None)
    return f"{run.path} is finished: {step:,} steps" + (f", validation loss {loss:.4f}." if loss else ".")
