"""Where a logged step goes: metrics.jsonl, the progress bar and wandb. Only the leader writes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from lrplan.records.metrics import Row, append_row
from lrplan.train.job import Job
from lrplan.train.progress import ProgressBar
from lrplan.train.tracking import Tracker


class Clock:
    """A run's time over all of its starts, and its speed with evaluation left out."""

    def __init__(self, step: int, elapsed_s: float) -> None:
        self._origin = time.monotonic() - elapsed_s
        self.restart_lap(step)

    def elapsed_s(self) -> float:
        return round(time.monotonic() - self._origin, 3)

    def restart_lap(self, step: int) -> None:
        self._lap = step, time.monotonic()

    def steps_per_s(self, step: int) -> float:
        return (step - self._lap[0]) / (time.monotonic() - self._lap[1])


class Logbook:
    def __init__(self, job: Job, start: int) -> None:
        self._path = job.run.metrics_path
        self._tracker = Tracker(job.config.wandb, job.run)
        self._bar = ProgressBar(start, job.config.steps)

    def note(self, step: int, row: Row | None) -> None:
        self._bar.advance(step)
        if row is not None:
            append_row(self._path, row)
            self._tracker.log(row)
            self._bar.show(row)

    def close(self, failed: bool) -> None:
        self._bar.close()
        self._tracker.close(failed)


@contextmanager
def open_logbook(job: Job, start: int, is_leader: bool) -> Iterator[Logbook | None]:
    logbook, failed = Logbook(job, start) if is_leader else None, True
    try:
        yield logbook
        failed = False
    finally:
        if logbook:
            logbook.close(failed)
