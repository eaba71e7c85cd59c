"""Lock a run folder, and bring it to the step that training resumes from. Only the first process does so."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from lrplan.records import Run, RunError
from lrplan.records.files import PARTIAL, DamagedError
from lrplan.records.heartbeat import heartbeat
from lrplan.records.lock import OpenFolder, lock, require_unlocked
from lrplan.records.metrics import drop_final_losses, write_rows
from lrplan.records.retention import Retention
from lrplan.records.run import NOTES_FILE
from lrplan.train.jobs.command_line import resume_command
from lrplan.train.jobs.job import Job, existing_run


@dataclass(frozen=True)
class Start:
    """Where training resumes. A dry run and a real one get it from the same `inspect`."""

    step: int
    damaged: dict[int, DamagedError] = field(default_factory=dict)  # checkpoints to set aside, by step
    parent: Run | None = None  # whose checkpoint and log are still to be copied
    notes: tuple[str, ...] = ()
    unevaluated: bool = False  # the validation loss of `step` could not be measured before it was saved


def check_start(job: Job, with_parent: bool = True) -> Start:
    """Make the checks of `lock_folder` and `recover`, and write nothing."""
    run = job.run
    if job.is_finished():
        run.metrics()
        return Start(job.config.steps, notes=(f"{run.path} is finished, so nothing would be trained.",))
    if run.path.exists():
        require_unlocked(run.path)
        if not os.access(run.path, os.W_OK | os.X_OK):
            raise RunError(f"You may not write in {run.path}. Change its permissions, or train a copy of it.")
    start = inspect(job, with_parent)
    return replace(start, notes=(*(fault.what for fault in start.damaged.values()), *start.notes))


@contextmanager
def lock_folder(job: Job) -> Iterator[Start | None]:
    """Lock the folder and record the run in it. A new run is inspected before its folder is made."""
    run = job.run
    start = None if existing_run(run.path) else inspect(job)
    run.path.mkdir(parents=True, exist_ok=True)
    with OpenFolder(run.path) as held:
        held.exclude_others(run.path)
        with lock(run.path):
            stored = existing_run(run.path)
            if stored is None:
                replace(run, held=held.path).save()
                if run.parent and job.notes:
                    notes = "".join(f"{note}\n" for note in job.notes)
                    (held.path / NOTES_FILE).write_text(notes, "utf-8", "backslashreplace")
            elif stored.id != run.id:
                raise RunError(f"Another job has just started a run in {run.path}. Give another --out.")
            with heartbeat(held.path):
                yield None if stored else start


def recover(job: Job, start: Start | None, say: Callable[[str], None]) -> Start:
    """Bring the locked folder to its newest complete checkpoint, with the log cut back to it."""
    run, start = job.run, start or inspect(job)
    run.checkpoints.clear_partial()
    for leftover in run.folder.glob(f"*.json*{PARTIAL}"):
        leftover.unlink()
    for note in job.notes:
        say(note)
    for step, fault in start.damaged.items():
        say(f"{fault.what} It is kept as {run.checkpoints.set_aside(step)}.")
    for note in start.notes:
        say(note)
    before = Retention.of(Run.open(run.folder))
    is_lowered = job.retention.last < before.last or job.retention.spread < before.spread
    if is_lowered and (doomed := checkpoints_to_delete(job, start)):
        say(deletion_note(job, doomed))
    # First the status, so that a run with a shorter log never passes for finished.
    run.set_status("running", 0 if start.parent else start.step)
    rows = [row for row in (start.parent or run).metrics(every=True) if row["step"] <= start.step]
    if start.parent and rows and rows[-1]["step"]:
        drop_final_losses(rows[-1])  # the parent's final loss is not the branch's
    write_rows(run.metrics_path, rows)  # before the checkpoint, which marks the copy as done
    if start.parent:
        run.checkpoints.copy_from(start.parent.checkpoints, start.step)
        run.set_status("running", start.step)
    run.save()  # with this start's run settings, which its branches inherit
    return start


def inspect(job: Job, with_parent: bool = True) -> Start:
    """Find and check all that the first update needs. A parent that has yet to train can be left out."""
    run, damaged = job.run, {}
    for step in reversed(run.checkpoints.steps()):
        if not (fault := run.checkpoints.damage(step)):
            start = _from_checkpoint(job, step)
            break
        damaged[step] = fault
    else:
        start = _from_beginning(job, damaged, with_parent)
    batches = job.batches()
    batches.validation(range(1))
    if start.step < job.config.steps:
        batches.train(start.step, range(job.config.batch_size))
    return replace(start, damaged=damaged)


def _from_checkpoint(job: Job, step: int) -> Start:
    run, config = job.run, job.config
    rows, status = run.metrics(), run.status()
    if step < (changed := run.stages[-1].first_step):
        raise RunError(
            f"{run.checkpoints.path(step)} is from before step {changed:,}, where this run changed its "
            "recipe, so it cannot resume there. Move it out."
        )
    notes = []
    if status.saved > run.checkpoints.newest():
        notes.append(f"The checkpoint of step {status.saved:,} is missing from {run.checkpoints.folder}.")
    if notes or step > job.first_step:
        notes.append(f"Resuming {run.folder} from step {step:,}.")
    was_due = step == config.steps or (status.state == "failed" and step % config.eval_every == 0)
    unevaluated = was_due and any(row["step"] == step and "val_loss" not in row for row in rows)
    return Start(step, notes=tuple(notes), unevaluated=unevaluated)


def _from_beginning(job: Job, damaged: dict[int, DamagedError], with_parent: bool) -> Start:
    """For a folder with no intact checkpoint."""
    run, first = job.run, job.first_step
    rows, saved, notes = run.metrics(), max([run.status().saved, *damaged]), []
    if saved > first and job.in_sweep:
        notes.append(f"{run.folder} has no complete checkpoint left. Starting again from step {first:,}.")
    elif saved > first and damaged:
        faults = "\n".join(map(str, damaged.values()))
        raise RunError(f"{run.folder} has no complete checkpoint to resume from.\n{faults}")
    elif saved > first:
        raise RunError(
            f"{run.folder} was saved at step {saved}, but {run.checkpoints.folder} holds no checkpoint. "
            "Restore that folder, or give another --out to start again."
        )
    elif rows and rows[-1]["step"] > first:
        notes.append(f"{run.folder} stopped before its first checkpoint. Starting again from step {first:,}.")
    if not (first and with_parent):
        return Start(first, notes=tuple(notes))
    try:
        return Start(first, parent=_verified_parent(job), notes=tuple(notes))
    except DamagedError as fault:
        if run.is_branch or not job.in_sweep:
            raise
        return Start(0, notes=(f"{fault.what} Training {run.folder} from step 0, which gives the same run.",))


def _verified_parent(job: Job) -> Run:
    origin, parent = job.run.parent, job.run.find_parent()
    assert origin is not None
    if parent is None:
        raise DamagedError(
            f"{job.run.folder} has no checkpoint yet, and its parent is no longer at {origin.path}.",
            "Give the parent's folder, or another --out.",
        )
    parent.metrics()
    if fault := parent.checkpoints.damage(origin.step):
        fix = "Restore the checkpoint from a copy, or give --from-step another."
        if origin.step == parent.checkpoints.newest() and len(parent.checkpoints.steps()) > 1:
            fix += f" This trains it again from the one before:\n  {resume_command(parent)}"
        raise DamagedError(fault.what, fix)
    return parent


def checkpoints_to_delete(job: Job, start: Start) -> list[int]:
    """The checkpoints now in the folder that this start will delete as it saves newer ones."""
    config, checkpoints = job.config, job.run.checkpoints
    end = min(config.steps, config.stop_at or config.steps)
    if end <= start.step or not checkpoints.steps():
        return []
    from lrplan.train.jobs.verdict import health_so_far  # slow to import

    coming, health = job.retention.coming(start.step, end, config.checkpoint_every), health_so_far(job)
    way_back = None if health.kind == "healthy" else health.step  # a healthy run will find a lower loss
    surplus = job.retention.surplus(checkpoints, coming, way_back)
    return [step for step in surplus if step not in start.damaged]


def deletion_note(job: Job, steps: list[int]) -> str:
    spread = f" and --keep-spread {job.config.keep_spread}" * bool(job.config.keep_spread)
    return (
        f"With --keep-last {job.config.keep_last}{spread}, training deletes the checkpoints of these steps "
        f"in {job.run.path}: {', '.join(map(str, steps))}."
    )
