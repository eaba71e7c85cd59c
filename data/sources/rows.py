"""What the readers of all formats share: a row, the limit on its length, and the column with the text."""

from collections.abc import Sequence
from typing import NamedTuple

from lrplan.data.errors import DataError
from lrplan.data.sources.files import SourceFile

MAX_CHARS = 2**27  # of one line or document


class BrokenRow(NamedTuple):
    where: str
    why: str


Row = str | BrokenRow  # "" for a row whose text is empty or null


def too_long(what: str) -> ValueError:
    return ValueError(
        f"{what} is longer than {MAX_CHARS:,} characters, the limit for one line or document. Split a long "
        "text with --text-unit or --separator, and save a large JSON object as JSON lines"
    )


def no_column(column: str, names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12]) or "none"
    return f"it has no column {column!r} (it has {shown}); name the one with the text by --text-column"


def find_column(names: Sequence[str], column: str) -> int | None:
    if column in names:
        return names.index(column)
    alike = [index for index, name in enumerate(names) if name.strip().casefold() == column.casefold()]
    return alike[0] if len(alike) == 1 else None


def require_column(file: SourceFile, names: Sequence[str], column: str) -> int:
    index = find_column(names, column)
    if index is None:
        raise DataError(f"Cannot use {file}: {no_column(column, names)}.")
    if names.count(names[index]) > 1:
        raise DataError(
            f"Cannot use {file}: it has several columns named {names[index]!r}. Rename all but one."
        )
    return index
