"""The bytes of a file on the Hub, fetched so that a stopped prepare need not fetch them again.

Parquet can be entered at any row group. Other files, compressed ones above all, can only be read from their
start, so an unfinished prepare keeps the pieces that it has fetched of them. hf_hub_download would
fetch whole files whatever --max-tokens is, and fsspec's caches on disk have no limit on their size.
"""

import hashlib
import io
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

from lrplan.records.files import write_atomically

DOWNLOADS = ".downloads"  # in the store's folder
PIECE_BYTES = 2**22  # of one request
KEPT_BYTES = 2**28  # of each file, so 16 GiB for the files that are open at once

T = TypeVar("T")
logger = logging.getLogger("lrplan.data")


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error of the Hub's libraries, which wrap each other's."""
    if error is None:
        return None
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or status_of(error.__cause__ or error.__context__)


def with_retries(request: Callable[[], T]) -> T:
    """Wait out the Hub's rate limit as `datasets` does for a read. It does so for no other request."""
    from datasets import config

    for _ in range(config.STREAMING_READ_MAX_RETRIES):
        try:
            return request()
        except Exception as error:
            if status_of(error) != 429:
                raise
        wait = config.STREAMING_READ_RATE_LIMIT_RETRY_INTERVAL
        logger.warning(
            f"The Hub limits the rate of requests. Waiting {wait} s; `hf auth login` raises the limit."
        )
        time.sleep(wait)
    return request()


def open_remote(url: str, read_ahead: int | None = None) -> IO[bytes]:
    from datasets.utils.file_utils import xopen  # its reads outlast dropped connections and rate limits

    return with_retries(lambda: xopen(url, "rb", block_size=read_ahead or PIECE_BYTES))


def pieces_folder(downloads: Path, url: str, start: int) -> Path:
    """The URL names a commit, so what is kept here never goes stale."""
    return downloads / hashlib.sha256(f"{url} {start}".encode()).hexdigest()[:32]


class Pieces(io.RawIOBase):
    """A remote file, or `size` bytes of it from `start`, read in pieces that are kept under `downloads`."""

    def __init__(self, url: str, start: int, size: int | None, downloads: Path | None) -> None:
        self._remote = open_remote(url, read_ahead=1)  # with 0 it could not seek
        self._start = self._at = start
        self._end = self._remote.seek(0, io.SEEK_END) if size is None else start + size
        self._folder = downloads and pieces_folder(downloads, url, start)
        self._number, self._piece = -1, b""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._at, io.SEEK_END: self._end}[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        """No further than the end of a piece."""
        if self._at >= self._end:
            return b""
        number, at = divmod(self._at - self._start, PIECE_BYTES)
        if number != self._number:
            self._number, self._piece = number, self._get(number * PIECE_BYTES)
        content = self._piece[at : None if size < 0 else at + size]
        self._at += len(content)
        return content

    def _get(self, at: int) -> bytes:
        size = min(PIECE_BYTES, self._end - self._start - at)
        path = self._folder / str(at) if self._folder and at < KEPT_BYTES else None
        with suppress(OSError):
            if path and len(piece := path.read_bytes()) == size:
                return piece
        self._remote.seek(self._start + at)
        piece = self._remote.read(size)
        with suppress(OSError):  # a piece that cannot be kept is fetched again
            if path:
                path.parent.mkdir(exist_ok=True)
                write_atomically(path, piece)
        return piece
