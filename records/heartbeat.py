"""Find the job that is at work in a run folder, and ask it to save: from any machine, and with no lock.

A request is an empty file, which the job deletes as it reads it. The answer is the request's name in a
checkpoint's manifest. Until then the asker keeps making the file, so a job that restarts finds it too.
"""

import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lrplan.records.files import RunError, read_json, write_json
from lrplan.records.run import Run

JOB_FILE = "job.json"
REQUEST = ".save-request"
BEAT_S, POLL_S = 10.0, 0.25
SILENCE_S = 120.0  # after which a job is dead; NFS may cache a file's time for 60 s


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    """Call `action` in a thread, at intervals. A file system that fails once may work the next time."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            with suppress(OSError):
                action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def heartbeat(folder: Path) -> Iterator[None]:
    """Say who holds the lock of `folder`, and keep renewing that file's time."""
    file = folder / JOB_FILE
    with suppress(OSError):  # no run should fail for this file's sake
        who = {"host": socket.gethostname(), "pid": os.getpid(), "slurm_job": os.environ.get("SLURM_JOB_ID")}
        write_json(file, who | {"pid_namespace": _pid_namespace()})
    try:
        with repeating(lambda: os.utime(file), BEAT_S):
            yield
    finally:
        with suppress(OSError):
            file.unlink()


def _is_recent(file: Path) -> bool:
    return time.time() - file.stat().st_mtime < SILENCE_S


def live_job(folder: Path) -> dict[str, Any] | None:
    """The host, pid and Slurm job that train in `folder`. None if it has died, or its heartbeat is old."""
    with suppress(OSError, RunError):
        if _is_recent(folder / JOB_FILE) and not _has_died(job := read_json(folder / JOB_FILE)):
            return job
    return None


def _has_died(job: dict[str, Any]) -> bool:
    """Known only on the job's own machine, and in its container: elsewhere its pid means another process."""
    if job.get("host") != socket.gethostname() or job.get("pid_namespace") != _pid_namespace():
        return False
    try:
        os.getpgid(job["pid"])  # unlike /proc, this always sees other users' processes
        return "(zombie)" in Path(f"/proc/{job['pid']}/status").read_text()
    except OSError as error:
        return isinstance(error, ProcessLookupError)


def _pid_namespace() -> int:
    return Path("/proc/self/ns/pid").stat().st_ino


def request_save(run: Run) -> int | None:
    """Wait for the save, and return its step. None if the job ends with no new checkpoint."""
    request, checkpoints = run.folder / f"{secrets.token_hex(8)}{REQUEST}", run.checkpoints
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
        for request in self._folder.glob(f"*{REQUEST}"):  # NFS would cache the absence of a fixed name
            with suppress(OSError):
                if request.name not in self._seen and _is_recent(request):  # else its asker was killed
                    self._seen.add(request.name)
                    self.waiting.append(request.name)
                request.unlink()

    def take(self) -> list[str]:
        return [self.waiting.pop() for _ in range(len(self.waiting))]
