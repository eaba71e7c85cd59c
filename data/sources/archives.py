"""The members of tar and zip archives.

A store interleaves its files in a shuffled order, and an archive must give the tokens of its extracted files.
A plain tar allows that in place. Any other archive is first extracted to a temporary file.
"""

import io
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import IO, Any

from lrplan.data.errors import DataError
from lrplan.data.sources.files import BUFFER, TAR_SUFFIXES, BrokenFile, SourceFile, format_of, open_file


def is_archive(name: str) -> bool:
    return format_of(name) == "tar" or name.lower().endswith((".zip", *TAR_SUFFIXES))


def members(archive: SourceFile, extractor: "Extractor | None") -> list[SourceFile]:
    """The archive's regular files, in its own order. Without an extractor, their bytes are read in place."""
    try:
        if extractor and not archive.name.lower().endswith(".tar"):
            found = [
                replace(member, start=number, locate=extractor.locate)
                for number, member in enumerate(extractor.extract(archive))
            ]
        else:
            options = _every_header() if extractor else {}
            with open_file(archive) as stream, tarfile.open(fileobj=stream, mode="r:", **options) as tar:
                found = [
                    replace(archive, name=info.name, size=info.size, start=info.offset_data)
                    for info in tar
                    if info.isfile()
                ]
    except BrokenFile as error:
        raise DataError(
            f"The archive {archive} cannot be read: {error}. Download it again, or extract it first."
        ) from error
    return [replace(file, archive=archive, format=format_of(file.name) or "") for file in found]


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


class Extractor:
    """Extracts members one after another into a temporary file. Each process has its own.

    The file has no name, so a killed prepare leaves nothing behind, and no member's name is used as a path.
    """

    def __init__(self) -> None:
        self._archives: dict[str, list[SourceFile]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Extractor, ()

    def extract(self, archive: SourceFile) -> list[SourceFile]:
        """The members, with their `start` in the temporary file."""
        if archive.url not in self._archives:
            entries = _zip if archive.name.lower().endswith(".zip") else _tar
            with open_file(archive) as stream:
                self._archives[archive.url] = [self._copy(archive, *entry) for entry in entries(stream)]
        return self._archives[archive.url]

    def locate(self, member: SourceFile) -> tuple[IO[bytes], int]:
        """The file that holds the member's content, and where that starts."""
        assert member.archive is not None
        return self._file, self.extract(member.archive)[member.start].start

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _copy(self, archive: SourceFile, name: str, size: int, content: IO[bytes]) -> SourceFile:
        folder = tempfile.gettempdir()
        if size > (free := shutil.disk_usage(folder).free):
            raise DataError(
                f"Cannot extract {name} from {archive}: it has {size:,} bytes, and {folder} has {free:,} "
                "free. Set TMPDIR to a folder on a larger disk, or extract the archive yourself."
            )
        start, crc = self._file.seek(0, io.SEEK_END), 0
        while chunk := content.read(16 * BUFFER):
            self._file.write(chunk)
            crc = zlib.crc32(chunk, crc)
        return replace(archive, name=name, size=self._file.tell() - start, crc=crc, start=start)


def _zip(stream: IO[bytes]) -> Iterator[tuple[str, int, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        for info in archive.infolist():
            if not info.filename.endswith("/"):
                with archive.open(info) as content:
                    yield info.filename.replace("\\", "/"), info.file_size, content


def _tar(stream: IO[bytes]) -> Iterator[tuple[str, int, IO[bytes]]]:
    with tarfile.open(fileobj=stream, mode="r|", bufsize=BUFFER, **_every_header()) as archive:
        for info in archive:
            if info.isfile() and (content := archive.extractfile(info)):
                yield info.name, info.size, content
