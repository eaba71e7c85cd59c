"""One writer for each run folder or token store."""

import errno
import warnings
from collections.abc import Callable
from contextlib import ExitStack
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
        raise RunError(
            f"Another job is writing to {folder}. Wait for it or stop it, or give another --out."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        # For example Lustre without its flock option. Refusing would make it impossible to train there.
        warn(f"{folder} is on a file system without locks: a second job there would go unnoticed.")
    return held
