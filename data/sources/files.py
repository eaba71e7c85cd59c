"""A source file as a stream of bytes: local or on the Hub, compressed or not."""

import bz2
import errno
import gzip
import io
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lrplan.data.errors import DataError
from lrplan.data.sources.remote import Pieces, open_remote

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


def _open_zstd(stored: Any) -> Any:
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
TAR_SUFFIXES = {".tgz": ".gz", ".tbz2": ".bz2", ".txz": ".xz", ".tzst": ".zst"}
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
SIGNATURES = {  # by their offset and bytes
    (0, b"version https://git-lfs."): "a Git LFS pointer, not the data; run `git lfs pull`",
    (257, b"ustar\0"): "a tar archive; put .tar in its name, as in .tar.gz",
    (257, b"ustar  \0"): "a tar archive; put .tar in its name, as in .tar.gz",
    (0, b"PK\3\4"): "a zip archive; end its name in .zip",
    (0, b"\x1f\x8b\x08"): "compressed with gzip; add .gz to its name",
    (0, b"\x28\xb5\x2f\xfd"): "compressed with zstd; add .zst to its name",
    (0, b"7z\xbc\xaf"): "a 7z archive; extract it first",
    (0, b"Rar!\x1a\x07"): "a RAR archive; extract it first",
}


class UnreadableFile(DataError):
    """An I/O or network error. The file may be intact, so --skip-broken never skips it."""


class BrokenFile(ValueError):
    """A file's content cannot be read any further."""

    def __init__(self, why: str, unread: float) -> None:
        super().__init__(why)
        self.unread = unread  # the fraction of its bytes that was not reached


@dataclass(frozen=True)
class SourceFile:
    url: str  # a local path, or hf://...
    name: str  # within its source, so that a source may move
    size: int  # bytes; 0 on the Hub, where a commit pins the content
    format: str  # a value of FORMATS
    split: str | None = None  # for token files that come already split
    source: int = 0  # the position of its source among the store's
    archive: "SourceFile | None" = None  # the archive that it is a member of
    start: int = 0  # of a member: its first byte in a plain tar, or its number in an extracted archive
    locate: "Callable[[SourceFile], tuple[IO[bytes], int]] | None" = None  # of an extracted member
    crc: int = 0  # of an extracted member
    downloads: Path | None = None  # where to keep what is fetched of it

    @property
    def on_hub(self) -> bool:
        return self.url.startswith("hf://")

    def __str__(self) -> str:
        return f"{self.name} in {self.url}" if self.archive else self.url


def format_of(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    return FORMATS.get((path.with_suffix("") if path.suffix in COMPRESSIONS else path).suffix)


@contextmanager
def open_file(file: SourceFile, *, decompress: bool = True) -> Iterator[IO[bytes]]:
    """The file's content, decompressed as it is read. An error in using it becomes a `BrokenFile`."""
    with io.BufferedReader(raw := _Stored(file), BUFFER) as stored:
        suffix = PurePosixPath(file.name.lower()).suffix
        suffix = TAR_SUFFIXES.get(suffix, suffix) if file.format == "tar" else suffix
        opener = COMPRESSIONS.get(suffix) if decompress else None
        try:
            yield opener(stored) if opener else stored
        except (DataError, MemoryError, ImportError):
            raise
        except Exception as error:  # each format's library has its own kinds
            raise BrokenFile(str(error), raw.unread()) from error


def refuse_wrong_suffix(stream: Any) -> None:
    """Some of these would pass for text or for tokens."""
    head = stream.peek(512)
    for (at, signature), what in SIGNATURES.items():
        if head.startswith(signature, at):
            raise ValueError(f"it is {what}")


def stamp(file: SourceFile) -> bytes:
    """A local file's size, first bytes and last bytes: a cheap test of whether it has changed."""
    if file.on_hub:
        return b""
    if file.locate:
        return file.size.to_bytes(8, "little") + file.crc.to_bytes(4, "little")
    with _Stored(file) as stored:
        head = stored.read(STAMP_BYTES)
        stored.seek(max(0, file.size - STAMP_BYTES))
        return file.size.to_bytes(8, "little") + head + stored.read(STAMP_BYTES)


def _open_on_hub(file: SourceFile) -> Any:
    if file.format == "tar" and file.name.lower().endswith(".tar"):  # only its headers are read
        return open_remote(file.url, read_ahead=BUFFER)
    if file.format == "parquet" and not file.downloads:
        return open_remote(file.url)
    return Pieces(file.url, file.start, file.size if file.archive else None, file.downloads)


class _Stored(io.RawIOBase):
    """The bytes as they are stored. Every failure to get them raises `UnreadableFile`."""

    _stream: Any = None

    def __init__(self, file: SourceFile) -> None:
        self._file, self._start, self._at = file, file.start, 0
        if file.locate:
            (self._stream, self._start), self._size = file.locate(file), file.size
            return
        with self._accessing():
            self._stream = _open_on_hub(file) if file.on_hub else Path(file.url).open("rb", buffering=0)  # noqa: SIM115
            self._size = file.size if file.archive else self._stream.seek(0, io.SEEK_END)

    def readinto(self, buffer: Any) -> int:
        with self._accessing():
            self._stream.seek(self._start + self._at)
            content = self._stream.read(max(0, min(len(buffer), self._size - self._at)))
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        at = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._at, io.SEEK_END: self._size}[whence]
        if at < 0:
            raise OSError(errno.EINVAL, "it points to before its own start")
        self._at = at
        return at

    def unread(self) -> float:
        return max(0.0, 1 - self._at / max(self._size, 1))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._stream is not None and not self._file.locate:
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
