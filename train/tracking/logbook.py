"""Where a logged step goes: metrics.jsonl, the progress bar and wandb. Only the leader writes."""

import time

from lrplan.records.metrics import Row, append_row, read_rows, write_rows
from lrplan.records.run import State
from lrplan.train.jobs.job import Job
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
    def __init__(self, job: Job, start: int, processes: int) -> None:
        self._job = job
        self._tracker = Tracker(job, processes)
        self._bar = ProgressBar(start, job.config.steps)
        self._step, self._noted_at = start, time.monotonic()
        self._told_to = start  # skipped updates up to this step need no message

    def note(self, step: int, row: Row | None) -> None:
        self._step, self._noted_at = step, time.monotonic()
        self._bar.advance(step)
        if row is None:
            return
        append_row(self._job.run.metrics_path, row)
        expectation = self._job.expectation
        forecast = expectation.beside(row) if expectation else {}
        self._tracker.send("log", row | forecast)
        self._bar.show(row)
        if (skipped := row.get("last_skipped_step", 0)) > self._told_to:
            say(f"Skipped the update of step {skipped:,} as a spike ({row['skipped_updates']:,} so far).")
        self._told_to = step
        if expectation and forecast and expectation.departs(row):
            text = expectation.describe(row)
            if expectation.side(row) == "above":
                say(f"Warning: {text} Look for a spike, or a change of data.")
                self._tracker.send("alert", {"title": "The loss is above its forecast", "text": text})
            else:
                say(f"Note: {text} It is better than forecast.")
                self._tracker.send("note", {"text": f"{text} It is better than forecast."})
        if self._job.on_row:
            self._job.on_row(row)

    def amend(self, values: Row) -> None:
        """Add to this step's row those of `values` that it lacks. If there is none, they make one."""
        run, step = self._job.run, self._step
        rows = {row["step"]: row for row in read_rows(run.metrics_path)}
        row = rows.get(step, {"step": step, "tokens": run.tokens_at(step)})
        write_rows(run.metrics_path, (rows | {step: row | values | row}).values())
        self._tracker.send("log", {"step": step, "tokens": run.tokens_at(step), **values})

    def __enter__(self) -> "Logbook":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._bar.close()
        run, is_early = self._job.run, self._step < self._job.config.steps
        state: State = "failed" if error else "interrupted" if is_early else "finished"
        cause = f"{type(error).__name__}: {error}".replace(str(run.folder), str(run.path)) if error else None
        # A run that stops early may have been signalled, and its last save has used up some of the grace.
        spent = time.monotonic() - self._noted_at if is_early else 0
        self._tracker.close(state, cause, seconds=max(GRACE_S - spent, 1))
