"""Where a logged step goes: metrics.jsonl, the progress bar and wandb. Only the leader writes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from lrplan.records.metrics import Row, append_row, write_rows
from lrplan.train.job import Job
from lrplan.train.tracking.expectation import Watch
from lrplan.train.tracking.progress import ProgressBar, say
from lrplan.train.tracking.wandb_mirror import Tracker

GRACE_S = 20.0  # from the last update to giving up on wandb; torchrun kills 30 s after a signal


class Clock:
    """A run's time over all of its starts, and its speed with evaluation left out."""

    def __init__(self, tokens: int, elapsed_s: float) -> None:
        self._origin = time.monotonic() - elapsed_s
        self.restart_lap(tokens)

    def elapsed_s(self) -> float:
        return round(time.monotonic() - self._origin, 3)

    def restart_lap(self, tokens: int) -> None:
        self._lap = tokens, time.monotonic()

    def tokens_per_s(self, tokens: int) -> float:
        return (tokens - self._lap[0]) / (time.monotonic() - self._lap[1])


class Logbook:
    def __init__(self, job: Job, start: int) -> None:
        self._job = job
        self._watch = Watch(job.expectation) if job.expectation else None
        self._tracker = Tracker(job.config.wandb, job.run)
        self._bar = ProgressBar(start, job.config.steps)
        self._step, self._noted_at = start, time.monotonic()

    def note(self, step: int, row: Row | None) -> None:
        self._step, self._noted_at = step, time.monotonic()
        self._bar.advance(step)
        if row is None:
            return
        append_row(self._job.run.metrics_path, row)
        self._tracker.log(row | (self._job.expectation.beside(row) if self._job.expectation else {}))
        self._bar.show(row)
        if self._watch and (warning := self._watch.warning(row)):
            say(f"Warning: {warning}")
            self._tracker.alert("The loss has left its forecast", warning)

    def amend(self, values: Row) -> None:
        """Add `values` to the last row."""
        *rows, last = self._job.run.metrics()
        write_rows(self._job.run.metrics_path, [*rows, last | values])
        self._tracker.log({"step": last["step"], **values})

    def close(self, failed: bool) -> None:
        self._bar.close()
        # A run that stops early may have been signalled, and its last save has used up some of the grace.
        spent = time.monotonic() - self._noted_at if self._step < self._job.config.steps else 0
        self._tracker.close(failed, seconds=max(GRACE_S - spent, 1))


@contextmanager
def open_logbook(job: Job, start: int, is_leader: bool) -> Iterator[Logbook | None]:
    logbook, failed = Logbook(job, start) if is_leader else None, True
    try:
        yield logbook
        failed = False
    finally:
        if logbook:
            logbook.close(failed)
