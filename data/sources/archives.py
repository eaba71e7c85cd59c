"""The members of tar and zip archives.

A store interleaves its files in a shuffled order, and an archive must give the tokens of its extracted files.
A plain tar allows that in place. Any other archive is first unpacked into one temporary file. That has no
name, so a killed prepare leaves nothing behind, and no member's name is used as a path.
"""

import os
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from lrplan.data.errors import DataError
from lrplan.data.sources.files import TAR_SUFFIXES, BrokenFile, SourceFile, format_of, open_file


def is_archive(name: str) -> bool:
    return format_of(name) == "tar" or name.lower().endswith((".zip", *TAR_SUFFIXES))


def members(archive: SourceFile, scratch: IO[bytes] | None) -> list[SourceFile]:
    """The archive's regular files, in its own order. Rules 1 have no `scratch`, and unpack nothing."""
    try:
        with open_file(archive) as stream:
            if scratch and archive.name.lower().endswith(".zip"):
                found = [_unpack(archive, scratch, *entry) for entry in _zip(stream)]
            elif scratch and not archive.name.lower().endswith(".tar"):
                found = [_unpack(archive, scratch, i.name, i.size, data) for i, data in _tar(stream)]
            else:
                infos = (info for info, _ in _tar(stream, to_its_end=bool(scratch)))
                found = [replace(archive, name=i.name, size=i.size, start=i.offset_data) for i in infos]
    except BrokenFile as error:
        raise DataError(
            f"The archive {archive} cannot be read: {error}. Download it again, or extract it first."
        ) from error
    return [replace(file, archive=archive, format=format_of(file.name) or "") for file in found]


def _unpack(archive: SourceFile, scratch: IO[bytes], name: str, size: int, content: IO[bytes]) -> SourceFile:
    folder, start = tempfile.gettempdir(), scratch.tell()
    if size > (free := shutil.disk_usage(folder).free):
        raise DataError(
            f"Cannot extract {name} from {archive}: it has {size:,} bytes, and {folder} has {free:,} "
            "free. Set TMPDIR to a folder on a larger disk, or extract the archive yourself."
        )
    shutil.copyfileobj(content, scratch)
    scratch.flush()
    path = f"/proc/{os.getpid()}/fd/{scratch.fileno()}"  # by which the worker processes open it too
    return replace(archive, name=name, size=scratch.tell() - start, unpacked=path, start=start)


def _zip(stream: Any) -> Iterator[tuple[str, int, IO[bytes]]]:
    if stream.peek(4).startswith(b"PK\5\6"):  # it is empty, and zipfile would seek to before its start
        return
    with zipfile.ZipFile(stream) as archive:
        for info in archive.infolist():
            if not info.filename.endswith("/"):
                with archive.open(info) as content:
                    yield info.filename.replace("\\", "/"), info.file_size, content


def _tar(stream: Any, to_its_end: bool = True) -> Iterator[tuple[tarfile.TarInfo, Any]]:
    """`tarfile` takes a damaged header, a cut, or the joint that `cat` leaves between two for the end."""
    while True:
        archive = tarfile.TarFile(fileobj=stream)
        yield from ((info, archive.extractfile(info)) for info in archive if info.isfile())
        if to_its_end and stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError(f"it is damaged or cut off at byte {archive.offset:,}")
        while stream.peek(1).startswith(b"\0"):
            stream.read(tarfile.BLOCKSIZE)
        if not (to_its_end and stream.peek(1)):
            return
