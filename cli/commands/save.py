from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import answer


def save(run: Annotated[Path, about("The run's folder.")], /, *, json: Json = False) -> None:
    """Have a live run save its current step, keep that checkpoint, and train on."""
    from lrplan.cli.render.command_lines import cooldown_from
    from lrplan.records import Run, RunError
    from lrplan.records.heartbeat import live_job, request_save
    from lrplan.train.jobs.command_line import resume_command
    from lrplan.train.tracking.progress import say

    stored = Run.open(run)
    if job := live_job(run):
        say(f"Waiting for the job on {job.get('host')} to save.")
    if (step := request_save(stored)) is None:
        if (status := stored.status()).state == "finished":
            raise RunError(f"{run} finished at step {status.step:,}, so there is nothing new to save.")
        saved = stored.checkpoints.newest()
        has = f"`lrplan pin` keeps its checkpoint of step {saved:,}." if saved else "It has no checkpoint."
        raise RunError(f"No job is training {run}. {has} To resume it:\n  {resume_command(stored)}")
    cooldown = cooldown_from(stored, step)
    text = f"Saved step {step:,} of {run}. That checkpoint is never pruned."
    text += f"\nTo cool down from it:\n  {cooldown}" if cooldown else ""
    answer(json, {"run": str(run), "step": step, "cooldown": cooldown}, text)
