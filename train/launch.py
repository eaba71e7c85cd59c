"""Carry a job out. torch is imported only if there is something left to train."""

from typing import Any

from lrplan.records.ranks import is_first_process, world_size
from lrplan.train.jobs.job import Job
from lrplan.train.machine.signals import StopRequest
from lrplan.train.settings.declare import COUNT, ConfigError
from lrplan.train.tracking.progress import say


def carry_out(job: Job, stop: StopRequest) -> Job:
    """Train what is left of the job, and say how that ended. Returns the job as it now is."""
    if not job.is_finished():
        if job.run.parent and is_first_process():
            from lrplan.train.jobs.forecast import with_forecast

            job = with_forecast(job)
        with stop:
            from lrplan.train.machine.distributed import join_world
            from lrplan.train.session import run_session

            with join_world(job.config.device) as world:
                job = run_session(job, world, stop)
    if is_first_process():
        say(outcome(job))
    return job


def launch(job: Job) -> dict[str, Any]:
    """Carry the job out. The first process gets the run's state and the last row of its log."""
    job = carry_out(job, StopRequest(job.config.max_time))
    if not is_first_process():
        return {}
    state, step, _ = job.run.status()
    forecast = job.expectation.beside(row) if (row := job.last_row()) and job.expectation else {}
    return {"run": str(job.run.path), "state": state, **row, **forecast, "step": step}


def checked_processes(processes: int | None, dry_run: bool) -> int:
    if processes is None:
        return world_size()
    if not dry_run:
        raise ConfigError("--processes is for --dry-run. To train on several, use torchrun --nproc-per-node.")
    return COUNT.check("processes", processes)


def say_once(message: str) -> None:
    if is_first_process():
        say(message)


def outcome(job: Job) -> str:
    run, (state, step, _) = job.run, job.run.status()
    if state != "finished":
        return (
            f"Stopped {run.path} at step {step:,} of {job.config.steps:,}, and saved it. To go on, give the "
            f"command again{' without --stop-at' if step >= (job.config.stop_at or step + 1) else ''}."
        )
    loss = job.last_row().get("full_val_loss")
    finished = f"{run.path} is finished: {step:,} steps" + (f", validation loss {loss:.4f}." if loss else ".")
    return f"{finished} {job.expectation.verdict(job.last_row()) if job.expectation else ''}".rstrip()
