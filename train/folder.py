"""Take a run folder for writing, and bring it to the step that training goes on from. The leader's job."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from lrplan.records import Run, RunError
from lrplan.records.files import PARTIAL, NewerFormatError
from lrplan.records.lock import lock
from lrplan.records.metrics import write_rows
from lrplan.train.job import existing_run


def claim(run: Run) -> ExitStack:
    """Lock the folder and record the run in it. The lock holds until the result is closed."""
    if run.parent and existing_run(run.path) is None:
        _verified_parent(run)  # a damaged parent is refused before the folder is made
    run.path.mkdir(parents=True, exist_ok=True)
    held = lock(run.path)
    try:
        stored = existing_run(run.path)
        if stored is None:
            run.save()
        elif stored.id != run.id:
            raise RunError(f"Another job has just started a run in {run.path}. Give another --out.")
    except BaseException:
        held.close()
        raise
    return held


def recover(run: Run, say: Callable[[str], None]) -> int:
    """The step of the newest complete checkpoint, with the log cut back to it."""
    rows, status = run.metrics(), run.status()
    run.checkpoints.clear_partial()
    for leftover in run.path.glob(f"*.json*{PARTIAL}"):
        leftover.unlink()
    first = run.parent.step if run.parent else 0
    if run.checkpoints.steps():
        step = _newest_complete(run, say)
        if step > first:
            say(f"Resuming {run.path} from step {step:,}.")
    elif status.saved > first:
        raise RunError(
            f"{run.path} was saved at step {status.saved}, but {run.checkpoints.folder} holds no checkpoint. "
            "Restore that folder, or give another --out to start again."
        )
    else:
        step = first
        if rows and rows[-1]["step"] > first:
            say(f"{run.path} stopped before its first checkpoint. Starting again from step {first:,}.")
        if first:
            parent = _verified_parent(run)
            rows = [row for row in parent.metrics() if row["step"] <= first]
            write_rows(run.metrics_path, rows)  # before the checkpoint, which marks the copy as done
            run.checkpoints.copy_from(parent.checkpoints, first)
    write_rows(run.metrics_path, (row for row in rows if row["step"] <= step))
    run.save()  # with this start's run settings, which its branches inherit
    run.set_status("running", step)
    return step


def _verified_parent(run: Run) -> Run:
    assert run.parent is not None
    parent = Run.open(Path(run.parent.path))
    parent.metrics()
    if run.parent.step:
        parent.checkpoints.verify(run.parent.step)
    return parent


def _newest_complete(run: Run, say: Callable[[str], None]) -> int:
    faults: dict[int, RunError] = {}
    for step in reversed(run.checkpoints.steps()):
        try:
            run.checkpoints.verify(step)
        except NewerFormatError:
            raise
        except RunError as fault:
            faults[step] = fault
            continue
        for bad, fault_found in faults.items():
            say(f"{fault_found} It is kept as {run.checkpoints.set_aside(bad)}.")
        return step
    raise RunError(
        "\n".join([f"{run.path} has no complete checkpoint to resume from.", *map(str, faults.values())])
    )
