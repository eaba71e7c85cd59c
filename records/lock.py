"""One writer for each run folder or token store."""

import errno
import fcntl
import os
import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from lrplan.records.files import RunError

LOCK = ".lock"


def lock(folder: Path, warn: Callable[[str], None] = warnings.warn) -> ExitStack:
    """Hold flock on `folder` until the result is closed or the process dies. A forked child holds nothing."""
    import filelock

    held = ExitStack()
    try:
        held.enter_context(filelock.FileLock(folder / LOCK, 0, thread_local=False, fallback_to_soft=False))
    except filelock.Timeout:
        raise _taken(folder) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        # For example Lustre without its flock option. Refusing would make it impossible to train there.
        warn(f"{folder} is on a file system without locks: a second job there would go unnoticed.")
    return held


def require_unlocked(folder: Path) -> None:
    """Raise what taking the lock would, and write nothing."""
    for path in (folder, folder / LOCK):
        with suppress(OSError), ExitStack() as opened:
            descriptor = os.open(path, os.O_RDONLY)
            opened.callback(os.close, descriptor)
            _flock(descriptor, fcntl.LOCK_SH, folder)


class OpenFolder:
    """An open directory. What is written through `path` can never reach another folder of the same name."""

    def __init__(self, folder: Path) -> None:
        self._name = folder
        self._descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        self.path = Path(f"/proc/self/fd/{self._descriptor}")  # for this process alone

    def __enter__(self) -> "OpenFolder":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)

    def exclude_others(self, name: Path) -> None:
        """Lock the folder itself, which holds even if someone deletes its lock file."""
        _flock(self._descriptor, fcntl.LOCK_EX, name)

    def is_in_place(self) -> bool:
        """False once the folder has been moved or deleted."""
        with suppress(OSError):
            return self._name.samefile(self.path)
        return False

    def named(self, text: str) -> str:
        """`text`, with the folder's name in place of any process's `path`."""
        return re.sub(r"/proc/self/fd/\d+", lambda _: str(self._name), text)


def _flock(descriptor: int, kind: int, name: Path) -> None:
    with suppress(OSError):  # a file system without locks, of which `lock` warns
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _taken(name) from None


def _taken(folder: Path) -> RunError:
    return RunError(f"Another job is writing to {folder}. Wait for it or stop it, or give another --out.")
