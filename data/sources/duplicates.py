"""Finding a data set that a source holds twice: in two formats, under two names, or beside its archive."""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from pathlib import PurePosixPath

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.files import BUFFER, SourceFile, open_file
from lrplan.data.sources.stream import Stream

COMPARED_BYTES = 2**13  # of each file's text, without whitespace, so that lines and paragraphs do not matter


def without_extracted_archives(files: list[SourceFile], note: Callable[[str], None]) -> list[SourceFile]:
    """Leave out each archive whose files are all there already, extracted or in an earlier archive."""
    containers = defaultdict(list)
    for file in files:
        containers[file.archive].append(file)
    seen: dict[tuple[str, int], list[SourceFile]] = defaultdict(list)
    repeated, crc = set(), cache(_crc)
    for archive, held in sorted(containers.items(), key=lambda item: item[0] is not None):
        if archive and all(any(crc(file) == crc(twin) for twin in seen[_key(file)]) for file in held):
            note(f"Left out {archive}, because the source has all of its files already.")
            repeated.add(archive)
        else:
            for file in held:
                seen[_key(file)].append(file)
    return [file for file in files if file.archive not in repeated]


def _key(file: SourceFile) -> tuple[str, int]:
    return PurePosixPath(file.name).name, file.size


def _crc(file: SourceFile) -> int:
    if file.locate:
        return file.crc
    crc = 0
    with open_file(file, decompress=False) as stream:
        while chunk := stream.read(BUFFER):
            crc = zlib.crc32(chunk, crc)
    return crc


def refuse_copies(stream: Stream, allowed: bool, note: Callable[[str], None]) -> None:
    """Refuse local files that begin with the same text, as a data set and its first shard do too.

    In one format, short files and separate sources get only a note: that is how to repeat text on purpose.
    """
    files = [file for file in stream.files if file.size and file.format != "file" and file.split != "val"]
    originals, copies = dict[bytes, SourceFile](), []
    for file in files:
        text = _beginning(stream, file)
        original = originals.setdefault(hashlib.sha256(text).digest(), file)
        if not text or original is file:
            continue
        by_mistake = file.format != original.format or (
            file.source == original.source and len(text) == COMPARED_BYTES
        )
        if by_mistake and not allowed:
            raise DataError(
                f"{file} begins with the same text as {original}, so its documents would be read twice. "
                "Name only one of them, or give a quoted glob that matches one kind. To read both, give "
                "--allow-duplicates."
            )
        copies.append(f"{file} and {original}")
    if copies:
        note(f"{len(copies):,} file(s) repeat the text of another and are read too, such as {copies[0]}.")
    by_stem: dict[tuple[str, str], SourceFile] = {}
    for file in (file for file in stream.files if file.format != "file" and not file.archive):
        folder, _, name = file.url.rpartition("/")
        if (other := by_stem.setdefault((folder, name.partition(".")[0]), file)).format != file.format:
            return note(
                f"{other} and {file} are both read. If they hold the same data set, name only one of them."
            )


def _beginning(stream: Stream, file: SourceFile) -> bytes:
    text = bytearray()
    # An error is reported later, when the file is read for its tokens.
    with suppress(Exception), closing(stream.read(file)) as rows:
        for row in rows:
            if isinstance(row, str):
                text += b"".join(row[: 32 * COMPARED_BYTES].encode().split())
            elif isinstance(row, np.ndarray):
                text += row.tobytes()
            if len(text) >= COMPARED_BYTES:
                break
    return bytes(text[:COMPARED_BYTES])
