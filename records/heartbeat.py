"""Whether a job is at work in a run folder, told from any machine and without taking its lock."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lrplan.records.files import RunError, read_json, write_json

JOB_FILE = "job.json"
BEAT_S = 10.0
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


def is_recent(file: Path) -> bool:
    return time.time() - file.stat().st_mtime < SILENCE_S


def live_job(folder: Path) -> dict[str, Any] | None:
    """The host, pid and Slurm job that train in `folder`. None if it has died, or its heartbeat is old."""
    with suppress(OSError, RunError):
        if is_recent(folder / JOB_FILE) and not _has_died(job := read_json(folder / JOB_FILE)):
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
