"""The one order in which a source's documents enter a store, whoever reads them.

The files are shuffled and dealt into lanes. A lane reads its files one after another, and the lanes are
merged so that all advance at the same rate in characters. So any beginning of the stream is spread over
the files, few files are open at once, and processes can share the lanes without changing the result.
"""

import hashlib
import heapq
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.files import SourceFile
from lrplan.data.manifest import Cursor, Recipe
from lrplan.data.permutation import permute
from lrplan.data.readers import BrokenRow, read_rows
from lrplan.data.token_files import read_documents

LANES = 64


class SourceChanged(DataError):
    """What was read before is no longer what the source holds."""


class Entry(NamedTuple):
    """One event of a lane. A failure is one too, so that it counts only if the stream gets that far."""

    offset: int  # characters of the lane before it
    lane: int
    cursor: Cursor  # the lane's, after it
    kind: Literal["document", "end_of_file", "empty", "broken_rows", "broken_files", "failure"]
    content: "str | np.ndarray | DataError | None" = None
    draw: float = 0.0  # uniform, from the content alone; below the validation fraction means validation


@dataclass(frozen=True)
class Stream:
    files: list[SourceFile]
    recipe: Recipe
    vocab_size: int = 0  # this and eot_id only matter for token files
    eot_id: int = 0

    @property
    def of_tokens(self) -> bool:
        return self.files[0].format == "tokens"

    def lanes(self) -> list[list[SourceFile]]:
        if self.of_tokens:  # they are taken as they are
            return [self.files]
        count = len(self.files)
        shuffled = [self.files[index] for index in permute(np.arange(count), count, "files")]
        return [shuffled[lane::LANES] for lane in range(min(LANES, count))]

    def start(self) -> list[Cursor]:
        return [Cursor()] * len(self.lanes())

    def entries(self, cursors: list[Cursor], rank: int = 0, ranks: int = 1) -> Generator[Entry, None, None]:
        """What follows `cursors` in this rank's share of the lanes."""
        with ExitStack() as stack:
            lanes = list(enumerate(self.lanes()))[rank::ranks]
            yield from merge(
                stack.enter_context(closing(self._lane(n, files, cursors[n]))) for n, files in lanes
            )

    def check_sizes(self, cursors: list[Cursor]) -> None:
        for files, cursor in zip(self.lanes(), cursors, strict=True):
            crc = 0
            for file in files[: cursor.files]:
                crc = _with_size(crc, file)
            if crc != cursor.sizes_crc:
                others = f", or one of {cursor.files - 1} other files," if cursor.files > 1 else ""
                raise SourceChanged(f"{files[0]}{others} has changed since it was read")

    def _lane(self, lane: int, files: list[SourceFile], cursor: Cursor) -> Generator[Entry, None, None]:
        for file in files[cursor.files :]:
            kind: Literal["end_of_file", "broken_files"] = "end_of_file"
            try:
                for entry in self._file(lane, file, cursor):
                    cursor = entry.cursor
                    yield entry
            except (DataError, MemoryError) as error:
                failure = (
                    error if isinstance(error, DataError) else DataError(f"Out of memory reading {file}.")
                )
                yield Entry(cursor.offset, lane, cursor, "failure", failure)
                return
            except Exception as error:  # each format's library has its own kinds
                if not self.recipe.skip_broken:
                    yield Entry(
                        cursor.offset,
                        lane,
                        cursor,
                        "failure",
                        _broken(f"{file}", str(error), "rest of the file"),
                    )
                    return
                kind = "broken_files"
            cursor = Cursor(cursor.offset, cursor.files + 1, _with_size(cursor.sizes_crc, file))
            yield Entry(cursor.offset, lane, cursor, kind)

    def _file(self, lane: int, file: SourceFile, start: Cursor) -> Iterator[Entry]:
        """Rows that were taken before are read again, to pass them and to see that they are the same."""
        offset, count, crc = start.offset, 0, 0
        rows = (
            read_documents(file, self.vocab_size, self.eot_id)
            if self.of_tokens
            else read_rows(file, self.recipe.text_column)
        )
        for count, row in enumerate(rows, 1):
            content = (
                b"" if isinstance(row, BrokenRow) else row.encode() if isinstance(row, str) else row.data
            )
            digest = hashlib.sha256(content).digest()
            crc = zlib.crc32(digest, crc)
            if count == start.rows and crc != start.rows_crc:
                raise SourceChanged(f"{file} has changed since it was read")
            if count <= start.rows:
                continue
            length = 0 if isinstance(row, BrokenRow) else len(row)
            cursor = Cursor(offset + length, start.files, start.sizes_crc, count, crc)
            if length:
                draw = (int.from_bytes(digest[:8], "big") >> 11) / 2**53
                yield Entry(offset, lane, cursor, "document", row, _FIXED_DRAWS.get(file.split, draw))  # type: ignore[arg-type]
            elif not isinstance(row, BrokenRow):
                yield Entry(offset, lane, cursor, "empty")
            elif self.recipe.skip_broken:
                yield Entry(offset, lane, cursor, "broken_rows")
            else:
                raise _broken(f"{file}, {row.where},", row.why, "row")
            offset += length
        if count < start.rows:
            raise SourceChanged(f"{file} has become shorter since it was read")


_FIXED_DRAWS: dict[str | None, float] = {"val": -1.0, "train": 1.0}  # on that side at any fraction


def merge(streams: Iterable[Iterable[Entry]]) -> Iterator[Entry]:
    return heapq.merge(*streams, key=lambda entry: entry[:2])


def documents(entries: Iterable[Entry]) -> Iterator[Entry]:
    for entry in entries:
        if isinstance(entry.content, DataError):
            raise entry.content
        if entry.kind == "document":
            yield entry


def _with_size(crc: int, file: SourceFile) -> int:
    return zlib.crc32(file.size.to_bytes(8, "little"), crc)


def _broken(where: str, why: str, what: str) -> DataError:
    return DataError(
        f"{where} is broken: {why.strip().rstrip('.')}. Mend it and give the same command again, or add "
        f"--skip-broken to leave out the {what} and count it."
    )
