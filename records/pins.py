"""Keep a checkpoint for good, or let it go again, while its run may be training."""

from dataclasses import dataclass

from lrplan.records.files import RunError
from lrplan.records.retention import Retention
from lrplan.records.run import Run


@dataclass(frozen=True)
class Pinned:
    run: str
    step: int
    pinned: bool
    kept: list[int]  # the steps of all the checkpoints that are never pruned


def set_pin(run: Run, step: int | None, pinned: bool) -> Pinned:
    """`step` is by default that of the newest checkpoint."""
    checkpoints, retention = run.checkpoints, Retention.of(run)
    step = checkpoints.newest() if step is None else step
    if step in checkpoints.steps() and not pinned and retention.is_kept(step):
        raise RunError(
            f"The checkpoint of step {step:,} is not kept by a pin: the run's schedule ends or branches "
            "there, or a sweep, --keep-every or --keep-steps asks for it. If you are sure that you will not "
            f"need it, delete {checkpoints.path(step)}."
        )
    if not checkpoints.set_kept(step, pinned):
        raise _missing(run, step)
    kept = [each for each in checkpoints.steps() if retention.is_kept(each) or checkpoints.must_stay(each)]
    return Pinned(str(run.path), step, pinned, kept)


def _missing(run: Run, step: int) -> RunError:
    if not (saved := run.checkpoints.steps()):
        return RunError(f"{run.path} has no checkpoint yet. Try again once it has saved one.")
    later = f" To keep a step that is still to come, resume the run with --keep-steps {step}."
    return RunError(
        f"{run.path} has no checkpoint at step {step}. Give --step one of these: "
        f"{run.checkpoints.listed_near(step)}.{later * (saved[-1] < step <= run.schedule.steps)}"
    )
