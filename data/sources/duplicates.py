"""Finding a data set that a source holds twice: in two formats, under two names, or beside its archive."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from pathlib import PurePosixPath

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.files import COMPRESSIONS, SourceFile, checksum
from lrplan.data.sources.stream import Stream

COMPARED_BYTES = 2**13  # of each file's text, without whitespace, so that lines and paragraphs do not matter


def without_repeats(files: list[SourceFile], note: Callable[[str], None]) -> list[SourceFile]:
    unique: dict[object, SourceFile] = {}
    for file in files:
        place = file.url if file.on_hub else os.path.realpath(file.url)
        unique.setdefault((place, file.name if file.unpacked else file.start), file)
    if len(unique) < len(files):
        note(f"{len(files) - len(unique):,} file(s) were named more than once, and are read once.")
    return list(unique.values())


def without_extracted_archives(files: list[SourceFile], note: Callable[[str], None]) -> list[SourceFile]:
    """Leave out each archive whose files are all there already, extracted or in an earlier archive."""
    containers: dict[SourceFile | None, list[SourceFile]] = {None: []}  # loose files first
    for file in files:
        containers.setdefault(file.archive, []).append(file)
    seen, repeated, crc = defaultdict[object, list[SourceFile]](list), set(), cache(checksum)
    for archive, held in containers.items():
        twins = [(file, seen[PurePosixPath(file.name).name, file.size]) for file in held]
        if archive and all(any(crc(file) == crc(twin) for twin in alike) for file, alike in twins):
            note(f"Left out {archive}, because the source has all of its files already.")
            repeated.add(archive)
        else:
            for file, alike in twins:
                alike.append(file)
    return [file for file in files if file.archive not in repeated]


def refuse_copies(stream: Stream, allowed: bool, note: Callable[[str], None]) -> None:
    """Refuse a file beside its compressed copy, and local files that begin with the same text.

    In one format, short files and separate sources get only a note: that is how to repeat text on purpose.
    """
    originals, copies = dict[object, SourceFile](), []
    for file in stream.files:
        path = PurePosixPath(file.url, file.name if file.archive else "")
        plain = path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path
        original = originals.setdefault((file.source, plain), file)
        by_mistake = original is not file
        if not by_mistake and (text := _beginning(stream, file)):
            original = originals.setdefault(hashlib.sha256(text).digest(), file)
            is_long = len(text) == COMPARED_BYTES
            by_mistake = file.format != original.format or (file.source == original.source and is_long)
        if original is file:
            continue
        if by_mistake and not allowed:
            raise DataError(
                f"{file} looks like a copy of {original}, so its documents would be read twice. Name only "
                "one of them, or give a quoted glob that matches one kind. To read both, give "
                "--allow-duplicates."
            )
        copies.append(f"{file} and {original}")
    if copies:
        note(f"{len(copies):,} file(s) repeat the text of another and are read too, such as {copies[0]}.")


def _beginning(stream: Stream, file: SourceFile) -> bytes:
    if not file.size or file.format == "file" or file.split == "val":
        return b""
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
