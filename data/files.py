"""A source file as a stream of bytes: local or on the Hub, compressed or not."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lrplan.data.errors import DataError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


def _open_zstd(stored: io.BufferedReader) -> Any:
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}  # for `zstd --long`
    return zstd.open(stored, options=options) if stored.peek(1) else stored  # an empty file has no frame


BUFFER = 2**16
STAMP_BYTES = 2**14
COMPRESSIONS: dict[str, Callable[[Any], Any]] = {
    ".gz": gzip.open,
    ".zst": _open_zstd,
    ".zstd": _open_zstd,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
FORMATS = {
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    ".json": "json",
    ".parquet": "parquet",
    ".arrow": "arrow",
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".txt", ".text"), "line"),
    **dict.fromkeys((".md", ".rst", ".tex", ".py"), "file"),
    **dict.fromkeys((".bin", ".npy"), "tokens"),
    ".tar": "tar",
}


class UnreadableFile(DataError):
    """An I/O or network error. The file may be intact, so --skip-broken never skips it."""


@dataclass(frozen=True)
class SourceFile:
    url: str  # a local path, or hf://...
    name: str  # within its source, so that a source may move
    size: int  # bytes; 0 on the Hub, where a commit pins the content
    format: str  # a value of FORMATS
    start: int = 0  # not 0 for a member of a tar archive: where its bytes begin
    split: str | None = None  # for token files that come already split

    def __str__(self) -> str:
        return f"{self.name} in {self.url}" if self.start else self.url


def format_of(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    return FORMATS.get((path.with_suffix("") if path.suffix in COMPRESSIONS else path).suffix)


@contextmanager
def open_file(file: SourceFile) -> Iterator[IO[bytes]]:
    """The file's content, decompressed as it is read."""
    with io.BufferedReader(_Stored(file), BUFFER) as stored:
        decompress = COMPRESSIONS.get(PurePosixPath(file.name.lower()).suffix)
        yield decompress(stored) if decompress else stored


def stamp(file: SourceFile) -> bytes:
    """A local file's size, first bytes and last bytes: a cheap test of whether it has changed."""
    if file.url.startswith("hf://"):
        return b""
    with _Stored(file) as stored:
        head = stored.read(STAMP_BYTES)
        stored.seek(max(0, file.size - STAMP_BYTES))
        return file.size.to_bytes(8, "little") + head + stored.read(STAMP_BYTES)


def members(archive: SourceFile) -> list[SourceFile]:
    """The files in a tar archive, which are then read in place."""
    try:
        with open_file(archive) as stream, tarfile.open(fileobj=stream, mode="r:") as tar:
            found = sorted(
                (member.name, member.size, member.offset_data) for member in tar if member.isfile()
            )
    except tarfile.TarError as error:
        raise DataError(
            f"{archive} is not a complete, uncompressed tar archive ({error}). Extract it first."
        ) from error
    return [
        replace(archive, name=name, size=size, start=start, format=format_of(name) or "")
        for name, size, start in found
    ]


class _Stored(io.RawIOBase):
    """The bytes as they are stored. Every failure to get them raises `UnreadableFile`."""

    _stream: Any = None

    def __init__(self, file: SourceFile) -> None:
        self._file, self._at = file, 0
        with self._accessing():
            if file.url.startswith("hf://"):
                from datasets.utils.file_utils import xopen  # it retries when a connection drops

                self._stream = xopen(file.url, "rb")
            else:
                self._stream = Path(file.url).open("rb", buffering=0)  # noqa: SIM115
            self._size = file.size if file.start else self._stream.seek(0, io.SEEK_END)

    def readinto(self, buffer: Any) -> int:
        with self._accessing():
            self._stream.seek(self._file.start + self._at)
            content = self._stream.read(max(0, min(len(buffer), self._size - self._at)))
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._at, io.SEEK_END: self._size}[whence]
        return self._at

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        super().close()

    @contextmanager
    def _accessing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise UnreadableFile(
                f"Cannot read {self._file}: {error}. Give the same command again once it can be read; "
                "it resumes where it stopped."
            ) from error
