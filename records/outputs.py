"""Files and folders that the user asked for by name. Each appears complete, or leaves nothing behind."""

import contextlib
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

from lrplan.records.files import PARTIAL, RunError, sync, write_atomically
from lrplan.records.lock import OpenFolder


def write_output(file: Path, content: str | bytes) -> None:
    """Write `file`, or the file that it links to, and make the folders above it."""
    target = file.resolve()
    if target.exists() and not target.is_file():
        raise RunError(f"{file} exists and is not a regular file, so it is left as it is. Give another name.")
    with _making(target.parent, for_output=file):
        write_atomically(target, content)


def require_new_folder(out: Path, names: Collection[str]) -> None:
    """Refuse `out` unless it is absent, empty, or holds only what a killed `new_folder` left there."""
    if out.exists() and not out.is_dir():
        raise RunError(f"{out} is a file. Give --out a new or empty folder.")
    leftovers = {PARTIAL, *names} if (out / PARTIAL).is_dir() else set()
    if out.exists() and {path.name for path in out.iterdir()} - leftovers:
        raise RunError(f"{out} is not empty, and nothing is overwritten. Give --out a new or empty folder.")


@contextlib.contextmanager
def new_folder(out: Path, names: Collection[str]) -> Iterator[Path]:
    """Give a hidden folder in which to write the files `names`, and then move them to `out`, in that order.

    `out` may be a mount point or someone's working directory, so it is never replaced.
    """
    require_new_folder(out, names)
    with _making(out.resolve() / PARTIAL, for_output=out), OpenFolder(hidden := out / PARTIAL) as held:
        held.exclude_others(out)
        try:
            for stale in (*hidden.iterdir(), *(out / name for name in names)):
                stale.unlink(missing_ok=True)
            yield hidden
            for name in names:
                sync(hidden / name)
                (hidden / name).rename(out / name)
        except BaseException:
            for name in names:
                (out / name).unlink(missing_ok=True)
            raise
        finally:
            shutil.rmtree(hidden, ignore_errors=True)
    sync(out)


@contextlib.contextmanager
def _making(folder: Path, for_output: Path) -> Iterator[None]:
    """Make `folder`. After a failure, remove the folders that were made, and name the output."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException as error:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror or str(error), str(for_output)) from None
        raise
