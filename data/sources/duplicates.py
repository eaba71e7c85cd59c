"""Finding a data set that a source holds twice: in two formats, under two names, or beside its archive."""

import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from pathlib import PurePosixPath

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.files import BUFFER, SourceFile, open_file
from lrplan.data.sources.stream import Stream

COMPARED_BYTES = 2**16  # of each file's text, without whitespace, so that lines and paragraphs do not matter
FIRST_BYTES = 2**6  # files that differ in these are not read further
SHORTEST_PREFIX = 2**10  # a shorter file is a copy only if it equals the other
MANY_FILES = 2**12  # beyond this, files of one format are compared only if their sizes are equal
REFUSED_SHARE = 0.1  # of a source's bytes; fewer copies in one format get a note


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
    if file.spool:
        return file.crc
    crc = 0
    with open_file(file, decompress=False) as stream:
        while chunk := stream.read(BUFFER):
            crc = zlib.crc32(chunk, crc)
    return crc


def refuse_copies(stream: Stream, note: Callable[[str], None]) -> None:
    """Two sources of one format may hold the same text, with a note: that is how to repeat it on purpose."""
    copies = _find_copies(stream)
    total, copied = Counter[int](), Counter[int]()
    for file in stream.files:
        total[file.source] += file.size
    for copy, original in copies:
        copied[copy.source] += copy.size * (copy.source == original.source)
        if copy.format != original.format or copied[copy.source] > REFUSED_SHARE * total[copy.source]:
            raise DataError(
                f"{copy} begins with the same text as {original}, so its documents would be read twice. "
                "Name only one of them, or give a quoted glob that matches one kind."
            )
    if copies:
        note(
            f"{len(copies):,} file(s) repeat the text of another, and are read too: for example "
            f"{copies[0][0]} and {copies[0][1]}."
        )
    by_stem: dict[tuple[str, str], SourceFile] = {}
    for file in (file for file in stream.files if file.format != "file" and not file.archive):
        folder, _, name = file.url.rpartition("/")
        if (other := by_stem.setdefault((folder, name.partition(".")[0]), file)).format != file.format:
            return note(
                f"{other} and {file} are both read. If they hold one data set in two orders, name only one."
            )


def _find_copies(stream: Stream) -> list[tuple[SourceFile, SourceFile]]:
    """Pairs of local files that begin alike. The first shard of a data set matches its single file."""
    files = [file for file in stream.files if file.size and file.format != "file" and file.split != "val"]
    if len(files) > MANY_FILES and len({file.format for file in files}) == 1:
        sizes = Counter(file.size for file in files)
        files = [file for file in files if sizes[file.size] > 1]
    alike = defaultdict(list)
    for file in files if len(files) > 1 else []:
        alike[_beginning(stream, file, FIRST_BYTES)].append(file)
    copies = []
    for group in (group for first, group in alike.items() if first and len(group) > 1):
        texts = sorted(
            ((_beginning(stream, file, COMPARED_BYTES), file) for file in group), key=lambda p: p[0]
        )
        for (short, original), (long, copy) in itertools.pairwise(texts):
            if short == long or (len(short) >= SHORTEST_PREFIX and long.startswith(short)):
                copies.append((copy, original))
    return copies


def _beginning(stream: Stream, file: SourceFile, size: int) -> bytes:
    text = bytearray()
    with (
        suppress(Exception),
        closing(stream.read(file)) as rows,
    ):  # an error is reported when the file is read
        for row in rows:
            if isinstance(row, str):
                text += b"".join(row[: 4 * COMPARED_BYTES].encode().split())
            elif isinstance(row, np.ndarray):
                text += row.tobytes()
            if len(text) >= size:
                break
    return bytes(text[:size])
