"""Whether a job is at work in a run folder, told from any machine and without taking its lock."""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lrplan.records.files import RunError, read_json, write_json
from lrplan.records.lock import is_held

JOB_FILE = "job.json"
BEAT_S = 10.0
SILENCE_S = 120.0  # after which a job is dead; NFS may cache a file's time for 60 s


@contextmanager
def beating(folder: Path) -> Iterator[None]:
    """Say who holds the lock of `folder`, and keep renewing that file's time."""
    file, done = folder / JOB_FILE, threading.Event()

    def beat() -> None:
        while not done.wait(BEAT_S):
            with suppress(OSError):
                os.utime(file)

    with suppress(OSError):  # no run should fail for this file's sake
        who = {"host": socket.gethostname(), "pid": os.getpid(), "slurm_job": os.environ.get("SLURM_JOB_ID")}
        write_json(file, who | {"lock_seen_by": _kernel() if is_held(folder) else None})
    thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            file.unlink()


def live_job(folder: Path, locks: str | None = None) -> dict[str, Any] | None:
    """What the job at work in `folder` says of itself, which may be nothing; None if there is no such job.

    Where the job's lock can be seen, that decides at once. Elsewhere only its silence can.
    """
    try:
        job, silence = read_json(folder / JOB_FILE), time.time() - (folder / JOB_FILE).stat().st_mtime
    except (OSError, RunError):
        job, silence = {}, SILENCE_S
    elsewhere = not job.get("lock_seen_by") or job["lock_seen_by"] != _kernel()
    return job if (elsewhere and silence < SILENCE_S) or is_held(folder, locks) else None


def _kernel() -> str | None:
    """A name for this list of locks. Host names repeat, and a container sees only its own processes'."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return None
