"""One writer per run folder."""

import errno
import fcntl
import os
import warnings
from pathlib import Path
from typing import BinaryIO

from lrplan.records.files import RunError

LOCK = ".lock"


def lock(folder: Path) -> BinaryIO:
    """Lock `folder` until the returned file is closed. The kernel frees the lock if the process dies."""
    file = (folder / LOCK).open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise RunError(
            f"Another job is writing to {folder}. Wait for it or stop it, or give another --out."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        # Lustre without its flock option, for one. Refusing would leave no way to train there.
        warnings.warn(
            f"{folder} is on a file system without locks: a second job there would go unnoticed.",
            stacklevel=2,
        )
    os.register_at_fork(after_in_child=file.close)  # a forked child would keep the lock alive
    return file
