"""The order in which a source's documents enter a store. It is the same for any number of processes.

The files are shuffled and dealt into lanes. A lane reads its files one after another, and the lanes are
merged so that all advance by the same number of characters. So any prefix of the stream is spread over
the files, few files are open at once, and processes can share the lanes without changing the result.
"""

import hashlib
import heapq
import zlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.permutation import permute
from lrplan.data.sources.files import BrokenFile, SourceFile, stamp
from lrplan.data.sources.readers import BrokenRow, Row, read_rows
from lrplan.data.sources.token_files import read_documents
from lrplan.data.store.manifest import Cursor, SourceSettings

LANES = 64
_FIXED_HASHES = {"val": -1.0, "train": 1.0}  # for files that are in that split at any fraction

Kind = Literal["document", "end_of_file", "empty", "broken_rows", "broken_files", "failure"]


class SourceChanged(DataError):
    """What was read before is no longer what the source holds."""


class Entry(NamedTuple):
    """One event of a lane. A failure is one too, so that it counts only if the stream gets that far."""

    offset: int  # characters of the lane before it
    lane: int
    cursor: Cursor  # the lane's, after it
    kind: Kind
    content: "str | np.ndarray | DataError | None" = None
    text_hash: float = 0.0  # uniform in [0, 1); below the validation fraction means validation
    eot_texts: int = 0  # how often the document spells out an end-of-text token
    broken_bytes: int = 0


@dataclass(frozen=True)
class Stream:
    files: list[SourceFile]
    recipe: SourceSettings
    vocab_size: int = 0  # this and eot_id only matter for token files
    eot_id: int = 0
    cursors: Sequence[Cursor] = ()  # where each lane begins, if not at its start
    share: range = range(LANES)  # the lanes that are read

    @property
    def of_tokens(self) -> bool:
        return self.files[0].format == "tokens"

    @cached_property
    def lanes(self) -> list[list[SourceFile]]:
        if self.of_tokens:  # they are taken as they are
            return [self.files]
        count = len(self.files)
        shuffled = [self.files[index] for index in permute(np.arange(count), count, "files")]
        return [shuffled[lane::LANES] for lane in range(min(LANES, count))]

    def file_of(self, entry: Entry) -> SourceFile:
        return self.lanes[entry.lane][entry.cursor.files - (entry.kind in ("end_of_file", "broken_files"))]

    def start(self) -> list[Cursor]:
        return list(self.cursors) or [Cursor()] * len(self.lanes)

    def divided(self, count: int) -> "list[Stream]":
        """At most `count` streams, which give this one when they are merged."""
        lanes = self.share[: sum(lane < len(self.lanes) for lane in self.share)]
        return [replace(self, share=lanes[first::count]) for first in range(min(count, len(lanes)))]

    def entries(self) -> Generator[Entry, None, None]:
        with ExitStack() as stack:
            lanes = (self._lane(lane, at) for lane, at in enumerate(self.start()) if lane in self.share)
            yield from merge(stack.enter_context(closing(lane)) for lane in lanes)

    def check_finished_files(self) -> None:
        for files, cursor in zip(self.lanes, self.cursors, strict=True):
            crc = 0
            for file in files[: cursor.files]:
                crc = zlib.crc32(stamp(file), crc)
            if crc != cursor.files_crc:
                others = f", or one of {cursor.files - 1} other files," if cursor.files > 1 else ""
                raise SourceChanged(f"{files[0]}{others} has changed since it was read")

    def documents(self) -> Iterator[tuple[str | np.ndarray, Entry]]:
        with closing(self.entries()) as entries:
            for entry in entries:
                if isinstance(entry.content, DataError):
                    raise entry.content
                if entry.content is not None:
                    yield entry.content, entry

    def _lane(self, lane: int, cursor: Cursor) -> Generator[Entry, None, None]:
        try:
            for file in self.lanes[lane][cursor.files :]:
                kind: Kind = "end_of_file"
                unread = 0.0
                try:
                    for entry in self._rows(lane, file, cursor):
                        cursor = entry.cursor
                        yield entry
                except BrokenFile as error:
                    if not self.recipe.skip_broken:
                        raise broken(str(file), str(error), "rest of the file") from error
                    kind, unread = "broken_files", error.unread if cursor.rows else 1
                cursor = Cursor(cursor.offset, cursor.files + 1, zlib.crc32(stamp(file), cursor.files_crc))
                yield Entry(cursor.offset, lane, cursor, kind, broken_bytes=round(unread * file.size))
        except SourceChanged as change:
            yield Entry(-1, lane, cursor, "failure", change)  # ahead of all, so that nothing is added
        except DataError as error:
            yield Entry(cursor.offset, lane, cursor, "failure", error)

    def _rows(self, lane: int, file: SourceFile, start: Cursor) -> Iterator[Entry]:
        """Rows that were taken before are read again, to skip them and to check that they are unchanged.

        On the Hub a commit vouches for them, so there a Parquet file is entered in the middle.
        """
        offset, skip, crc = start.offset, 0, 0
        if file.on_hub and file.format == "parquet" and not self.recipe.separator:
            skip, crc = start.rows, start.rows_crc
        count = skip
        for count, row in enumerate(self.read(file, skip), skip + 1):
            content = "" if isinstance(row, BrokenRow) else row
            digest = hashlib.sha256(content.encode() if isinstance(content, str) else content.data).digest()
            crc = zlib.crc32(digest, crc)
            if count == start.rows and crc != start.rows_crc:
                raise SourceChanged(f"{file} has changed since it was read")
            if count <= start.rows:
                continue
            cursor = Cursor(offset + len(content), start.files, start.files_crc, count, crc)
            if len(content):
                text_hash = _FIXED_HASHES[file.split] if file.split else hash_fraction(digest)
                yield Entry(offset, lane, cursor, "document", content, text_hash)
            elif not isinstance(row, BrokenRow):
                yield Entry(offset, lane, cursor, "empty")
            elif self.recipe.skip_broken:
                yield Entry(offset, lane, cursor, "broken_rows")
            else:
                raise broken(f"{file}, {row.where},", row.why, "row")
            offset = cursor.offset
        if count < start.rows:
            raise SourceChanged(f"{file} has become shorter since it was read")

    def read(self, file: SourceFile, skip: int = 0) -> Generator[Row | np.ndarray, None, None]:
        if self.of_tokens:
            return read_documents(file, self.vocab_size, self.eot_id)
        return read_rows(file, self.recipe, skip)


def hash_fraction(digest: bytes) -> float:
    return (int.from_bytes(digest[:8]) >> 11) / 2**53


def merge(streams: Iterable[Iterable[Entry]]) -> Iterator[Entry]:
    return heapq.merge(*streams, key=lambda entry: entry[:2])


def broken(where: str, why: str, what: str) -> DataError:
    return DataError(
        f"{where} is broken: {why.strip().rstrip('.')}. Fix it and give the same command again, or add "
        f"--skip-broken to skip the {what} and count it."
    )
