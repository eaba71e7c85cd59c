"""One split on disk: flat shards of tokens, and a checksum for every block of them.

Both only ever grow at the end, and a reader looks no further than its manifest counts. So a prepare
may append, or cut off what a killed one left, while runs read.
"""

import hashlib
import os
import weakref
import zlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.store.manifest import ShardLayout, Split, damaged
from lrplan.records.files import sync

OPEN_SHARDS = 128  # each holds a file descriptor
CHUNK_TOKENS = 2**22  # for long reads and writes


def shard_name(split: str, number: int) -> str:
    return f"{split}-{number:05d}.bin"


def block_checksum(layout: ShardLayout, number: int, block: bytes | memoryview) -> int:
    """A CRC that also fails for a good block in the wrong place, or from another store."""
    return zlib.crc32(block) ^ ((layout.salt + number) % 2**32)


def fingerprint(tokens: int, shard_digests: Sequence[str]) -> str:
    return f"{tokens}:{hashlib.sha256(''.join(shard_digests).encode()).hexdigest()[:32]}"


def tokens_of(fingerprint: str) -> int:
    return int(fingerprint.partition(":")[0])


class _File:
    """The first `size` bytes of a file. It is not mapped: a map that cannot be read kills the process."""

    def __init__(self, path: Path, size: int) -> None:
        self.path, self.size = path, size
        _require_size(path, size)
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_RANDOM)  # or it reads megabytes ahead

    def read(self, start: int, count: int) -> bytes:
        count = min(count, self.size - start)
        if len(content := os.pread(self._descriptor, count, start)) < count:
            raise damaged(self.path, "it has become shorter")
        return content


class SplitReader:
    """Returns only tokens whose blocks match their checksums."""

    def __init__(self, folder: Path, name: str, layout: ShardLayout, split: Split) -> None:
        self.folder, self.name, self.layout, self.split = folder, name, layout, split
        self.dtype = np.dtype(layout.dtype).newbyteorder("<")
        self._shard = lru_cache(OPEN_SHARDS)(self._open_shard)

    def read(self, start: int, stop: int) -> np.ndarray:
        size = self.layout.block_tokens
        first = start // size
        try:
            blocks = b"".join([self._block(number) for number in range(first, -(-stop // size))])
        except OSError as error:
            raise DataError(f"Cannot read {error.filename or self.folder}: {error.strerror}.") from error
        return np.frombuffer(blocks, self.dtype)[start - first * size : stop - first * size]

    def last_digest(self, tokens: int) -> "hashlib._Hash":
        """Of those of the first `tokens` tokens that fill no whole shard."""
        digest = hashlib.sha256()
        for at in range(tokens - tokens % self.layout.shard_tokens, tokens, CHUNK_TOKENS):
            digest.update(self.read(at, min(at + CHUNK_TOKENS, tokens)).data)
        return digest

    def fingerprint(self, tokens: int) -> str:
        """The fingerprint of the first `tokens` tokens. It reads less than one shard."""
        full, rest = divmod(tokens, self.layout.shard_tokens)
        last = [self.last_digest(tokens).hexdigest()] if rest else []
        return fingerprint(tokens, self.split.shards[:full] + last)

    def _block(self, number: int) -> bytes:
        size, width = self.layout.block_tokens, self.dtype.itemsize
        shard, at = divmod(number * size, self.layout.shard_tokens)
        block = self._shard(shard).read(at * width, size * width)
        if len(block) == size * width:
            expected = int.from_bytes(self._checksums.read(4 * number, 4), "little")
            intact = block_checksum(self.layout, number, block) == expected
        else:
            intact = zlib.crc32(block) == self.split.tail_crc
        if not intact:
            why = f"the block at byte {at * width:,} fails its checksum, or {self.name}.crc is damaged"
            raise damaged(self._shard(shard).path, why)
        return block

    def _open_shard(self, number: int) -> _File:
        tokens = min(self.layout.shard_tokens, self.split.tokens - number * self.layout.shard_tokens)
        return _File(self.folder / shard_name(self.name, number), tokens * self.dtype.itemsize)

    @cached_property
    def _checksums(self) -> _File:
        return _File(self.folder / f"{self.name}.crc", 4 * (self.split.tokens // self.layout.block_tokens))


class SplitWriter:
    """Appends documents to the split that `split` describes, after cutting off anything beyond it."""

    def __init__(self, folder: Path, name: str, layout: ShardLayout, split: Split) -> None:
        self.folder, self.name, self.layout = folder, name, layout
        self.tokens, self.documents = split.tokens, split.documents
        self._written = split.tokens
        self._pending: list[np.ndarray] = []
        self._unsynced: set[Path] = set()

        reader = SplitReader(folder, name, layout, split)
        self._dtype = reader.dtype
        full, rest = divmod(split.tokens, layout.shard_tokens)
        self._full_shards = split.shards[:full]
        self._digest = reader.last_digest(split.tokens)
        self._tail = reader.read(split.tokens - split.tokens % layout.block_tokens, split.tokens).tobytes()

        _cut(folder / f"{name}.crc", 4 * (split.tokens // layout.block_tokens))
        _cut(folder / shard_name(name, full), rest * self._dtype.itemsize)
        for path in folder.glob(f"{name}-[0-9]*.bin"):
            if (number := path.stem.partition("-")[2]).isdigit() and int(number) > full:
                path.unlink()

    def append(self, document: np.ndarray) -> None:
        self._pending.append(document)
        self.tokens += len(document)
        self.documents += 1
        if self.tokens - self._written >= CHUNK_TOKENS // 16:
            self._flush()

    def commit(self) -> Split:
        """Make all that was appended durable, and describe it."""
        self._flush()
        while self._unsynced:
            sync(self._unsynced.pop())
        last = [self._digest.hexdigest()] if self.tokens % self.layout.shard_tokens else []
        return Split(self.tokens, self.documents, self._full_shards + last, zlib.crc32(self._tail))

    def _flush(self) -> None:
        if not self._pending:
            return
        tokens = np.concatenate(self._pending).astype(self._dtype, copy=False)
        self._pending = []
        self._write_checksums(tokens.tobytes())
        while len(tokens):
            shard, at = divmod(self._written, self.layout.shard_tokens)
            piece, tokens = np.split(tokens, [self.layout.shard_tokens - at])
            self._write(shard_name(self.name, shard), piece.data)
            self._digest.update(piece.data)
            self._written += len(piece)
            if self._written % self.layout.shard_tokens == 0:
                self._full_shards.append(self._digest.hexdigest())
                self._digest = hashlib.sha256()

    def _write_checksums(self, content: bytes) -> None:
        size = self.layout.block_tokens * self._dtype.itemsize
        first = self._written // self.layout.block_tokens
        view = memoryview(self._tail + content)
        count = len(view) // size
        sums = [block_checksum(self.layout, first + i, view[i * size : (i + 1) * size]) for i in range(count)]
        if sums:
            self._write(f"{self.name}.crc", np.array(sums, "<u4").data)
        self._tail = bytes(view[count * size :])

    def _write(self, name: str, content: memoryview) -> None:
        with (self.folder / name).open("ab") as file:
            file.write(content)
        self._unsynced.add(self.folder / name)


def _cut(path: Path, size: int) -> None:
    if size == 0:
        path.unlink(missing_ok=True)
        return
    _require_size(path, size)
    os.truncate(path, size)


def _require_size(path: Path, size: int) -> None:
    if not path.exists():
        raise damaged(path, "it is missing")
    if (actual := path.stat().st_size) < size:
        raise damaged(path, f"it has {actual:,} bytes and should have {size:,}")
