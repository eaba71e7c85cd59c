"""Ask a live run to save its current step, from any machine that sees its folder.

A request is an empty file, which the job deletes as it reads it. The answer is the request's name in a
checkpoint's manifest. Until then the asker keeps making the file, so a job that restarts finds it too.
"""

import secrets
import time
from contextlib import suppress
from pathlib import Path

from lrplan.records.heartbeat import is_recent, live_job
from lrplan.records.run import Run

SUFFIX = ".save-request"
POLL_S = 0.25


def request_save(run: Run) -> int | None:
    """Wait for the save, and return its step. None if the job ends with no new checkpoint."""
    request, checkpoints = run.folder / f"{secrets.token_hex(8)}{SUFFIX}", run.checkpoints
    others = earlier = set(checkpoints.steps())
    try:
        while live_job(run.folder):
            request.touch()
            time.sleep(POLL_S)
            for step in set(checkpoints.steps()) - others:
                with suppress(FileNotFoundError):  # pruned meanwhile
                    if request.name in checkpoints.about(step).get("requests", ()):
                        return step
                others = others | {step}
    finally:
        request.unlink(missing_ok=True)
    last = checkpoints.newest()  # a job saves as it stops
    return last if last not in earlier and checkpoints.set_kept(last, True) else None


class SaveRequests:
    """The job's side. A thread calls `collect`, so the training loop only ever looks at a list."""

    def __init__(self, folder: Path) -> None:
        self.waiting: list[str] = []
        self._folder, self._seen = folder, set[str]()

    def collect(self) -> None:
        for request in self._folder.glob(f"*{SUFFIX}"):  # NFS would cache the absence of a fixed name
            with suppress(OSError):
                if request.name not in self._seen and is_recent(request):  # else its asker was killed
                    self._seen.add(request.name)
                    self.waiting.append(request.name)
                request.unlink()

    def take(self) -> list[str]:
        return [self.waiting.pop() for _ in range(len(self.waiting))]
