"""A source file as a stream of bytes: local or on the Hub, compressed or not."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import SimpleNamespace
from typing import IO, Any

from lrplan.data.errors import DataError
from lrplan.data.sources.hub import open_remote

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


def _open_zstd(stored: Any) -> Any:
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}  # for `zstd --long`
    return zstd.open(stored, options=options) if stored.peek(1) else stored  # an empty file has no frame


BUFFER = 2**16
REQUEST_BYTES = 2**22  # of one request to the Hub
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
    unpacked: str = ""  # the temporary file that holds a member, unless it is read in place
    start: int = 0  # a member's first byte, there or in its archive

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
    with _open_stored(file) as stored:
        suffix = PurePosixPath(file.name.lower()).suffix
        suffix = TAR_SUFFIXES.get(suffix, suffix) if file.format == "tar" else suffix
        opener = COMPRESSIONS.get(suffix) if decompress else None
        try:
            yield opener(stored) if opener else stored
        except (DataError, ImportError):
            raise
        except MemoryError:  # not skipped as broken, or the store would depend on the machine
            raise DataError(
                f"{file} has a batch that does not fit in memory. If the file is damaged, replace or remove "
                "it. Otherwise write it again in smaller batches."
            ) from None
        except Exception as error:  # each format's library has its own kinds
            raise BrokenFile(str(error), max(0.0, 1 - stored.raw.tell() / max(file.size, 1))) from error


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
    if file.unpacked:
        return file.size.to_bytes(8, "little") + checksum(file).to_bytes(4, "little")
    with open_file(file, decompress=False) as stored:
        head = stored.read(STAMP_BYTES)
        stored.seek(max(0, file.size - STAMP_BYTES))
        return file.size.to_bytes(8, "little") + head + stored.read(STAMP_BYTES)


def checksum(file: SourceFile) -> int:
    crc = 0
    with open_file(file, decompress=False) as stored:
        while chunk := stored.read(BUFFER):
            crc = zlib.crc32(chunk, crc)
    return crc


@contextmanager
def _open_stored(file: SourceFile) -> Iterator[io.BufferedReader]:
    """The bytes as they are stored: all that lie at the file's place, or those of one member."""
    from fsspec.spec import AbstractBufferedFile

    def fetch(url: str, start: int, end: int) -> bytes:
        with _accessing(file):
            whole.seek(file.start + start)
            return whole.read(min(end, size) - start)

    is_remote = file.on_hub and not file.unpacked
    with _accessing(file):
        whole = open_remote(file.url) if is_remote else Path(file.unpacked or file.url).open("rb", 0)  # noqa: SIM115
    with whole:
        size = file.size if file.archive else whole.seek(0, io.SEEK_END)
        part = AbstractBufferedFile(SimpleNamespace(cat_file=fetch), file.url, size=size, cache_type="none")
        in_bulk = is_remote and not file.name.lower().endswith(".tar")  # of which only the headers are read
        yield io.BufferedReader(part, REQUEST_BYTES if in_bulk else BUFFER)


@contextmanager
def _accessing(file: SourceFile) -> Iterator[None]:
    """After an I/O or network error the file may be intact, so --skip-broken must never skip it."""
    try:
        yield
    except Exception as error:
        raise DataError(
            f"Cannot read {file}: {error}. Give the same command again once it can be read; "
            "it resumes where it stopped."
        ) from error
