"""Files that survive a crash at any moment, and JSON that is checked as it is read."""

import contextlib
import hashlib
import json
import os
import re
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PARTIAL = ".partial"  # the suffix of anything that is still being written
RESTORE = "Restore it from a copy."


class RunError(ValueError):
    """A run folder or a setting cannot be used. The message names the cause and the fix."""


class DamagedError(RunError):
    """A file is missing, or not as it was written."""

    def __init__(self, what: str, fix: str) -> None:
        super().__init__(what, fix)

    @property
    def what(self) -> str:
        """The message without its fix, for a caller that has a better one."""
        return str(self.args[0])

    def __str__(self) -> str:
        return " ".join(self.args)


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}{PARTIAL}")  # ranks may write at once
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        sync(partial)
        partial.replace(path)
        sync(path.parent)
    except OSError as error:  # that of a full disk names no file
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_json(path: Path, content: dict[str, Any], indent: int = 2) -> None:
    write_atomically(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def read_json(
    path: Path, *, newest_version: int | None = None, version_key: str = "format_version", fix: str = RESTORE
) -> dict[str, Any]:
    """Read a JSON object. With `newest_version`, it must state a format version that we know."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not JSON ({error})", fix) from None
    if not isinstance(content, dict):
        raise damaged(path, "it does not hold a JSON object", fix)
    if newest_version is not None:
        version = content.get(version_key)
        if type(version) is not int or version < 1:
            raise damaged(path, f"its {version_key} is {version!r}", fix)
        if version > newest_version:
            raise RunError(
                f"{path} has format version {version}, and this lrplan reads versions up to "
                f"{newest_version}. Upgrade lrplan to open it."
            )
    return content


@dataclass(frozen=True)
class ChecksummedJson:
    """A JSON format with a checksum of its values, so another line ending or indentation is not damage."""

    newest_version: int
    fix: str  # what the user can do about a damaged file
    version_key: str = "format_version"
    indent: int = 2
    separators: tuple[str, str] = (", ", ": ")  # of the JSON that is hashed

    def write(self, path: Path, content: dict[str, Any]) -> None:
        write_json(path, content | {"checksum": self._checksum(content)}, self.indent)

    def read(self, path: Path) -> dict[str, Any]:
        content = read_json(
            path, newest_version=self.newest_version, version_key=self.version_key, fix=self.fix
        )
        if content.pop("checksum", None) != self._checksum(content):
            raise damaged(path, "its content does not match its checksum", self.fix)
        return content

    def _checksum(self, content: dict[str, Any]) -> str:
        return hashlib.sha256(
            json.dumps(content, sort_keys=True, separators=self.separators).encode()
        ).hexdigest()


def damaged(path: Path, cause: str, fix: str = RESTORE) -> DamagedError:
    return DamagedError(f"{path} is damaged: {cause}.", fix)


def nearest_existing(path: Path) -> Path:
    """The path, or else the closest one above it that exists."""
    return next(each for each in (path, *path.resolve().parents) if each.exists())


def user_path(path: str | os.PathLike[str], may_be_url: bool = False) -> Path:
    """With ~ expanded as a shell does it. pathlib would raise for a name such as `~$notes.csv`."""
    if not may_be_url and re.match(r"[A-Za-z][\w+.:-]*:/", os.fspath(path)):  # pathlib folds :// into :/
        raise RunError(f"{path} is a URL. Give a path on this machine, such as where the storage is mounted.")
    return Path(os.path.expanduser(path))  # noqa: PTH111
