"""Start a job, for the commands and the functions alike. torch is imported only if there is work left."""

from dataclasses import dataclass, field
from pathlib import Path

from lrplan.analysis.wording import counted, loss_text
from lrplan.records.metrics import Row
from lrplan.records.ranks import is_first_process, world_size
from lrplan.train.dry_run import Estimate, estimate
from lrplan.train.jobs.job import Job, existing_run
from lrplan.train.machine.signals import StopRequest
from lrplan.train.settings.declare import COUNT, ConfigError, warn
from lrplan.train.settings.warnings import warn_of_settings
from lrplan.train.tracking.progress import say


@dataclass(frozen=True)
class Result:
    """How a call ended. It can be given wherever a run's folder can."""

    path: Path
    state: str  # "finished", "interrupted" or "dry_run"
    step: int  # of the newest checkpoint; for a dry run, where training would go on from
    metrics: list[Row] = field(repr=False)  # the rows of metrics.jsonl, from step 1
    estimate: Estimate | None = None  # of a dry run
    last_row: Row = field(default_factory=dict, repr=False)  # that this run logged itself, with its forecast

    def __fspath__(self) -> str:
        return str(self.path)


def launch(job: Job, stop: StopRequest, dry_run: bool, processes: int | None) -> Result:
    """Train what is left of the job and say how that ended, or estimate what it would take."""
    processes = checked_processes(processes, dry_run)
    warn_of_settings([job.config], is_branch=job.run.parent is not None)
    _warn_of_passed_steps(job)
    if dry_run:
        (needs,) = estimate([job], processes)
        return Result(job.run.path, "dry_run", needs.from_step, job.run.metrics(), needs)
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
    (state, step, _), row = job.run.status(), job.last_row()
    forecast = job.expectation.beside(row) if job.expectation else {}
    return Result(job.run.path, state, step, job.run.metrics(), last_row=row | forecast)


def _warn_of_passed_steps(job: Job) -> None:
    saved, earlier = job.run.checkpoints.steps(), existing_run(job.run.path) or job.run.find_parent()
    first = max(saved, default=job.first_step)
    in_force = earlier.settings.keep_steps if earlier else ()  # when their steps were passed
    if gone := [step for step in job.config.keep_steps if step < first and step not in (*saved, *in_force)]:
        warn(
            f"--keep-steps has {', '.join(map(str, gone))}, but this run continues from step {first}. "
            "No checkpoint is saved there."
        )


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
            f"Stopped {run.path} at step {step:,} of {job.config.steps:,}, and saved it. To resume, give the "
            f"command again{' without --stop-at' if step >= (job.config.stop_at or step + 1) else ''}."
        )
    row, text = job.last_row(), f"{run.path} is finished: {counted(step, 'step')}"
    if loss := row.get("full_val_loss"):
        text += f", validation loss {loss_text(loss)}"
    initial = next((row for row in run.metrics(every=True) if not row["step"]), {})
    if len(run.stages) == 1 and (before := initial.get("full_val_loss")):
        text += f" ({loss_text(before)} before training)"
    if job.expectation and job.expectation.beside(row):  # it is for the log's curve, not for the full split
        sample = "On the validation sample, " * (job.expectation.column == "val_loss")
        return f"{text}. {sample}{job.expectation.describe(row)}"
    return f"{text}."
