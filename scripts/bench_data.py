"""Measure `prepare` against the bare tokenizer, its memory, and a store of 600 billion tokens.

    python scripts/bench_data.py [--tokenizer gpt2] [--megabytes 80] [--scratch out]

The text is Python's standard library in documents of 4,000 characters, in 8 .jsonl.zst files. Each
measurement runs in a fresh process, and has its libraries imported before the clock starts.
"""

import argparse
import itertools
import json
import multiprocessing
import resource
import statistics
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers
import zstandard

from lrplan.data import Batches, DataOrder, TokenStore, prepare
from lrplan.data.manifest import MANIFEST, Part, Split
from lrplan.data.shards import block_checksum, fingerprint, shard_name

FILES, DOCUMENT_CHARS = 8, 4000
STEP, BATCH_SIZE, SEQ_LEN = 10**6, 200, 512


def documents(megabytes: float) -> list[str]:
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = "".join(path.read_text("utf-8") for path in paths)
    pieces = itertools.cycle(text[at : at + DOCUMENT_CHARS] for at in range(0, len(text), DOCUMENT_CHARS))
    return [f"{number} {next(pieces)}" for number in range(int(megabytes * 1e6 / DOCUMENT_CHARS))]


def write_source(folder: Path, megabytes: float) -> Path:
    folder.mkdir()
    texts = documents(megabytes)
    for number in range(FILES):
        lines = "".join(json.dumps({"text": text}) + "\n" for text in texts[number::FILES])
        (folder / f"{number}.jsonl.zst").write_bytes(zstandard.compress(lines.encode()))
    return folder


def keep_tokenizer(name: str, source: Path, out: Path) -> None:
    """A store to take the tokenizer from, so that no measurement includes loading transformers."""
    prepare([source], out, tokenizer=name, max_tokens=1, val_fraction=0, note=lambda note: None)


def time_bare_tokenizer(store: Path, megabytes: float) -> float:
    """The fastest batch call, on text that is in memory already. Its ids are not even fetched."""
    tokenizer = tokenizers.Tokenizer.from_file(str(store / "tokenizer" / "tokenizer.json"))
    texts = documents(megabytes)
    began = time.perf_counter()
    for at in range(0, len(texts), 1000):
        tokenizer.encode_batch_fast(texts[at : at + 1000], add_special_tokens=False)
    return time.perf_counter() - began


def time_prepare(source: Path, out: Path, tokenizer: Path) -> float:
    began = time.perf_counter()
    prepare([source], out, tokenizer=tokenizer, val_fraction=0.0005, note=lambda note: None)
    return time.perf_counter() - began


def time_first_batch(path: Path) -> float:
    seconds = []
    for _ in range(21):
        began = time.perf_counter()
        store = TokenStore.open(path)
        order = DataOrder.begin(store, seed=0, batch_size=BATCH_SIZE, seq_len=SEQ_LEN)
        Batches(order, store).train(STEP, range(BATCH_SIZE))
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def write_sparse_store(like: Path, out: Path, tokens: int) -> None:
    """Shards of zeros that take no room, with true checksums for the blocks of the measured batch."""
    out.mkdir()
    manifest = TokenStore.open(like).manifest
    layout, width = manifest.layout, np.dtype(manifest.layout.dtype).itemsize
    digests = [f"{number:064x}" for number in range(-(-tokens // layout.shard_tokens))]
    for number in range(len(digests)):
        with (out / shard_name("train", number)).open("wb") as shard:
            shard.truncate(min(layout.shard_tokens, tokens - number * layout.shard_tokens) * width)
    part = Part(tokens, 0, fingerprint(tokens, digests), fingerprint(0, []))
    replace(manifest, splits={"train": Split(tokens, 1, digests), "val": Split()}, parts=[part]).save(
        out / MANIFEST
    )

    order = DataOrder.begin(TokenStore.open(out), seed=0, batch_size=BATCH_SIZE, seq_len=SEQ_LEN)
    starts = order.sequence_ids(STEP, range(BATCH_SIZE)) * SEQ_LEN
    with (out / "train.crc").open("wb") as checksums:
        checksums.truncate(4 * (tokens // layout.block_tokens))
        for block in (np.concatenate([starts, starts + SEQ_LEN]) // layout.block_tokens).tolist():
            checksums.seek(4 * block)
            checksums.write(
                block_checksum(layout, block, bytes(layout.block_tokens * width)).to_bytes(4, "little")
            )


def with_peak_megabytes(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def fresh(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call in a new process. All work is run like this, as a process inherits its parent's peak memory."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(with_peak_megabytes, (function, *arguments))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tokenizer", default="gpt2")
    parser.add_argument("--megabytes", type=float, default=80, help="of the larger text")
    parser.add_argument("--scratch", type=Path, default=Path("out"), help="must allow sparse files")
    options = parser.parse_args()
    options.scratch.mkdir(parents=True, exist_ok=True)
    size = options.megabytes
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        scratch = Path(name)
        tenth, _ = fresh(write_source, scratch / "tenth", size / 10)
        full, _ = fresh(write_source, scratch / "full", size)
        fresh(keep_tokenizer, options.tokenizer, tenth, tokenizer := scratch / "tokenizer")

        bare_s, _ = fresh(time_bare_tokenizer, tokenizer, size)
        prepare_s, full_mb = fresh(time_prepare, full, small := scratch / "full-store", tokenizer)
        _, tenth_mb = fresh(time_prepare, tenth, scratch / "tenth-store", tokenizer)
        print(
            f"Speed: prepare {size / prepare_s:.1f} MB/s, the bare tokenizer {size / bare_s:.1f} MB/s: "
            f"{bare_s / prepare_s:.0%}"
        )
        print(
            f"Memory: {full_mb:.0f} MB for {size:g} MB of text, {tenth_mb:.0f} MB for a tenth: "
            f"{full_mb / tenth_mb:.2f} times"
        )

        fresh(write_sparse_store, small, sparse := scratch / "sparse", 600 * 10**9)
        small_s, _ = fresh(time_first_batch, small)
        sparse_s, sparse_mb = fresh(time_first_batch, sparse)
        print(
            f"Opening and the batch of step {STEP:,}: {sparse_s * 1e3:.1f} ms and {sparse_mb:.0f} MB on 600 "
            f"billion tokens, {small_s * 1e3:.1f} ms on {TokenStore.open(small).train_tokens:,}: "
            f"{sparse_s / small_s:.1f} times"
        )


if __name__ == "__main__":
    main()
