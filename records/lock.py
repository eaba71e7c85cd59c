"""One writer for each run folder or token store."""

import errno
import fcntl
import os
import re
import struct
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from lrplan.records.files import RunError

LOCK = ".lock"
_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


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


def listed_locks() -> str:
    """The kernel's list of this machine's locks. It is slow to read, so one copy may serve many folders."""
    with suppress(OSError):
        return Path("/proc/locks").read_text()
    return ""


def is_held(folder: Path, locks: str | None = None) -> bool:
    """Whether a lock on `folder` can be seen from here. It only looks: a try could turn a starting job away.

    `locks` is from `listed_locks`. NFS turns flock into a POSIX lock, which any client can ask about.
    """
    with suppress(OSError), (folder / LOCK).open("rb") as file:
        about = os.fstat(file.fileno())
        name = f"{os.major(about.st_dev):02x}:{os.minor(about.st_dev):02x}:{about.st_ino}"
        lines = (listed_locks() if locks is None else locks).splitlines()
        if any(f" {name} " in line and " WRITE " in line for line in lines):
            return True
        answer = fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0))
        return bool(_FLOCK.unpack(answer)[0] != fcntl.F_UNLCK)
    return False


class OpenFolder:
    """A folder that stays the same one when it is renamed, or when another takes its name."""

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

    def place(self) -> Path | None:
        """Where the folder is now: its first name while that holds, and None once it is deleted."""
        with suppress(OSError):
            if self._name.samefile(self.path):
                return self._name
        with suppress(OSError):
            if (moved := self.path.readlink()).samefile(self.path):
                return moved
        return None

    def named(self, text: str) -> str:
        """`text`, with the folder's name in place of any process's `path`."""
        return re.sub(r"/proc/self/fd/\d+", lambda _: str(self.place() or self._name), text)


def _flock(descriptor: int, kind: int, name: Path) -> None:
    with suppress(OSError):  # a file system without locks, of which `lock` warns
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _taken(name) from None


def _taken(folder: Path) -> RunError:
    return RunError(f"Another job is writing to {folder}. Wait for it or stop it, or give another --out.")
