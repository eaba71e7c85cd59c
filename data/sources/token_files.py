"""Tokens that people already have: nanoGPT's and llm.c's .bin, and .npy."""

from collections.abc import Generator
from typing import Any

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.files import SourceFile, open_file, refuse_wrong_suffix

LLMC_DTYPES = {20240520: "<u2", 20240801: "<u4"}  # by the first of the header's 256 int32
CHUNK_TOKENS = 2**20  # a document also ends at each multiple of this, so none is longer


def read_documents(file: SourceFile, vocab_size: int, eot_id: int) -> Generator[np.ndarray, None, None]:
    """All of the file's tokens, in order, cut after each end-of-text token."""
    with open_file(file) as stream:
        refuse_wrong_suffix(stream)
        dtype, expected = _read_header(stream, file.name, vocab_size)
        count = 0
        while content := stream.read(CHUNK_TOKENS * dtype.itemsize):
            if len(content) % dtype.itemsize:
                raise ValueError(f"it ends in the middle of a {dtype.name} token")
            tokens = np.frombuffer(content, dtype)
            _check_ids(file, tokens, vocab_size)
            count += len(tokens)
            yield from np.split(tokens.astype("<u4"), np.flatnonzero(tokens[:-1] == eot_id) + 1)
        if expected is not None and count != expected:
            raise ValueError(f"its header says {expected:,} tokens, and it holds {count:,}")


def _read_header(stream: Any, name: str, vocab_size: int) -> tuple[np.dtype, int | None]:
    head = stream.peek(8)
    if head.startswith(b"\x93NUMPY"):
        npy = np.lib.format
        read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, dtype = read(stream)
        if dtype.kind not in "iu" or by_column:
            raise ValueError(f"it holds {dtype}, shape {shape}, and tokens must be integers in C order")
        return dtype, int(np.prod(shape))
    if llmc := LLMC_DTYPES.get(int.from_bytes(head[:4], "little")):
        return np.dtype(llmc), int(np.frombuffer(stream.read(1024), "<i4", count=256)[2])
    if ".npy" in name.lower():
        raise ValueError("it has no .npy header; if it holds bare tokens, name it .bin")
    return np.dtype("<u2" if vocab_size <= 2**16 else "<u4"), None


def _check_ids(file: SourceFile, tokens: np.ndarray, vocab_size: int) -> None:
    low, high = int(tokens.min()), int(tokens.max())
    if low < 0 or high >= vocab_size:
        raise DataError(
            f"{file} holds the id {low if low < 0 else high} (read as {tokens.dtype.name}), and the "
            f"tokenizer has {vocab_size:,} ids. Give --tokenizer the one that made the file."
        )
    if len(tokens) >= 16 and tokens[::2].any() and not tokens[1::2].any():
        raise DataError(
            f"Every other token of {file} is 0 when it is read as {tokens.dtype.name}, so its tokens are "
            "probably of a wider type. Save it as .npy, which records the type."
        )
