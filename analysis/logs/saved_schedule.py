"""The schedule that `ScheduledTrainer` or `BranchCheckpoint` saved beside a log."""

from pathlib import Path

from lrplan.scheduler.integrations.saved import TRAINER_STATE, SavedRun, trainer_checkpoints


def saved_run(source: str) -> SavedRun | None:
    """Only the files that these trainers write count: any other log there may be another run's."""
    path = Path(source)
    if source and path.is_dir():
        return SavedRun.find(path)
    is_theirs = path.name in (TRAINER_STATE, "metrics.csv") or "tfevents" in path.name
    return SavedRun.find(path.parent) if is_theirs else None


def saved_checkpoints(source: str) -> dict[int, str]:
    """The paths of the checkpoints that go with another trainer's log, by step."""
    if run := saved_run(source):
        return run.checkpoints
    found = trainer_checkpoints(Path(source).parent) if Path(source).name == TRAINER_STATE else {}
    return {step: str(path) for step, path in found.items()}
