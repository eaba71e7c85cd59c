"""The members of tar and zip archives.

A store interleaves its files in a shuffled order, and an archive must give the tokens of its extracted files.
A plain tar allows that in place. Any other archive is streamed once into a `Spool`.
"""

import io
import itertools
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import IO, Any, NamedTuple

from lrplan.data.errors import DataError
from lrplan.data.sources.files import BUFFER, TAR_SUFFIXES, BrokenFile, SourceFile, format_of, open_file, zstd
from lrplan.data.sources.readers import row_ends
from lrplan.data.sources.rows import MAX_CHARS, too_long
from lrplan.data.store.manifest import SourceSettings


def is_archive(name: str) -> bool:
    return format_of(name) == "tar" or name.lower().endswith((".zip", *TAR_SUFFIXES))


def members(archive: SourceFile, spool: "Spool | None") -> list[SourceFile]:
    """The archive's regular files, in its own order. Without a spool, their bytes are taken in place."""
    member = replace(archive, archive=archive)
    try:
        if spool and not archive.name.lower().endswith(".tar"):
            member = replace(member, spool=spool.locate)
            found = [
                replace(member, name=entry.name, size=entry.size, start=number, crc=entry.crc)
                for number, entry in enumerate(spool.index(archive))
            ]
        else:
            options = _every_header() if spool else {}
            with open_file(archive) as stream, tarfile.open(fileobj=stream, mode="r:", **options) as tar:
                found = [
                    replace(member, name=info.name, size=info.size, start=info.offset_data)
                    for info in tar
                    if info.isfile()
                ]
    except BrokenFile as error:
        raise DataError(
            f"The archive {archive} cannot be read: {error}. Download it again, or extract it first."
        ) from error
    except OSError as error:
        raise DataError(
            f"Cannot keep a compressed copy of {archive} in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a larger disk, or extract the archive."
        ) from error
    return [replace(file, format=format_of(file.name) or "") for file in found]


def _every_header() -> dict[str, Any]:
    """Options for `tarfile`, which would take a damaged header or a cut between members for the end.

    They also read on where `cat` has joined archives.
    """

    class Header(tarfile.TarInfo):
        after_end_mark = False

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            may_end, cls.after_end_mark = cls.after_end_mark, False
            try:
                return super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                kind = type(error).__name__  # the subclasses are not public
                cls.after_end_mark = kind == "EOFHeaderError"
                if cls.after_end_mark or (may_end and kind in ("EmptyHeaderError", "TruncatedHeaderError")):
                    raise
                raise tarfile.ReadError(f"it is damaged or cut off at byte {archive.offset:,}") from None

    return {"tarinfo": Header, "ignore_zeros": True}


class _Spooled(NamedTuple):
    name: str
    size: int
    crc: int
    start: int  # of its zstd frame in the spool
    end: int


class Spool:
    """A nameless temporary file with one zstd frame for each member. Each process fills its own."""

    def __init__(self, recipe: SourceSettings) -> None:
        self._recipe = recipe
        self._archives: dict[str, list[_Spooled]] = {}

    def __reduce__(self) -> tuple[type, tuple[SourceSettings]]:
        return Spool, (self._recipe,)

    def index(self, archive: SourceFile) -> list[_Spooled]:
        if archive.url not in self._archives:
            self._archives[archive.url] = self._add(archive)
        return self._archives[archive.url]

    def locate(self, member: SourceFile) -> tuple[IO[bytes], int, int]:
        """The file that holds the member's frame, and the frame's start and length."""
        assert member.archive is not None
        entry = self.index(member.archive)[member.start]
        return self.file, entry.start, entry.end - entry.start

    @cached_property
    def file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _add(self, archive: SourceFile) -> list[_Spooled]:
        entries = []
        for (_, name), chunks in itertools.groupby(_chunks(archive), lambda chunk: chunk[:2]):
            start, size, crc = self.file.seek(0, io.SEEK_END), 0, 0
            ends, unended = row_ends(name, self._recipe), 0
            with zstd.open(self.file, "wb", level=1) as frame:
                for _, _, chunk in chunks:
                    size, crc = size + frame.write(chunk), zlib.crc32(chunk, crc)
                    unended = 0 if any(end in chunk for end in ends) else unended + len(chunk)
                    # The reader would refuse it too, but only after all of the archive had been copied.
                    if ends and unended > 4 * MAX_CHARS and not self._recipe.skip_broken:
                        raise DataError(f"Cannot use {name} in {archive}: {too_long('a line')}.")
            entries.append(_Spooled(name, size, crc, start, self.file.tell()))
        return entries


def _chunks(archive: SourceFile) -> Iterator[tuple[int, str, bytes]]:
    """Each member's number and name with each piece of its content. The last piece is empty."""
    with open_file(archive) as stream:
        entries = _zip(stream) if archive.name.lower().endswith(".zip") else _tar(stream)
        for number, (name, content) in enumerate(entries):
            while chunk := content.read(16 * BUFFER):
                yield number, name, chunk
            yield number, name, b""


def _zip(stream: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        for name in archive.namelist():
            if not name.endswith("/"):
                with archive.open(name) as content:
                    yield name.replace("\\", "/"), content


def _tar(stream: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=stream, mode="r|", bufsize=BUFFER, **_every_header()) as archive:
        for info in archive:
            if info.isfile() and (content := archive.extractfile(info)):
                yield info.name, content
