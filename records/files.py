"""Files that survive a crash at any moment, and JSON that is checked as it is read."""

import json
import os
import secrets
from pathlib import Path
from typing import Any

PARTIAL = ".partial"  # the suffix of anything that is still being written


class RunError(ValueError):
    """A run folder or a setting cannot be used. The message names the cause and the fix."""


class NewerFormatError(RunError):
    """A file is whole, but a later lrplan wrote it."""


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}{PARTIAL}")  # ranks may write at once
    partial.write_text(text, encoding="utf-8")
    sync(partial)
    partial.replace(path)
    sync(path.parent)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, *, newest_version: int | None = None) -> dict[str, Any]:
    """Read a JSON object. With `newest_version`, it must state a format version that we know."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not JSON ({error})") from None
    if not isinstance(content, dict):
        raise damaged(path, "it does not hold a JSON object")
    if newest_version is not None:
        version = content.get("format_version")
        if type(version) is not int or version < 1:
            raise damaged(path, f"its format_version is {version!r}")
        if version > newest_version:
            raise NewerFormatError(
                f"{path} has format version {version}, and this lrplan reads versions up to "
                f"{newest_version}. Upgrade lrplan to open it."
            )
    return content


def damaged(path: Path, cause: str, fix: str = "Restore it from a copy.") -> RunError:
    return RunError(f"{path} is damaged: {cause}. {fix}")
