"""Measure the speed, the serial share and the memory of `prepare`, and a store of 600 billion tokens.

    python scripts/bench_data.py [--against COMMIT] [--tokenizer gpt2] [--megabytes 50] [--scratch out]

The text is Python's standard library in documents of 4,000 characters. The bare tokenizer is one
single-threaded process for each core, with the tokenizer and its share of the text in memory already.
Each measurement runs in a fresh process, and has lrplan imported before the clock starts. The start of
`prepare`'s workers is on the clock. Only the ratios by CPU time mean anything on a busy machine.
"""

import argparse
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import psutil
import pyarrow as pa
import tokenizers
import zstandard
from pyarrow import parquet

from lrplan.data import Batches, DataOrder, TokenStore, prepare
from lrplan.data.preparation.workers import BATCH_CHARS, _Reader
from lrplan.data.sources.listing import list_files
from lrplan.data.sources.stream import Stream
from lrplan.data.store.manifest import MANIFEST, Part, Split
from lrplan.data.store.shards import block_checksum, fingerprint, shard_name
from lrplan.data.store.store import HEAD_TOKENS

ROOT = Path(__file__).resolve().parents[1]
CORES, DOCUMENT_CHARS = joblib.cpu_count(), 4000
SOURCES = {"8 .jsonl.zst": (8, "jsonl.zst"), "1 .jsonl.zst": (1, "jsonl.zst"), "8 .parquet": (8, "parquet")}
STEP, BATCH_SIZE, SEQ_LEN = 10**6, 200, 512

# A program of its own, so that it can import another commit. It marks the time at each progress report.
PREPARE = """
import json, os, sys, time
from lrplan.data import prepare
source, out, tokenizer, processes = sys.argv[1:]
if processes == "True":
    from lrplan.data.preparation import workers
    workers.FEW_CORES = 0
marks, began, before = [], time.perf_counter(), os.times()
def mark(progress):
    marks.append([progress.documents, time.perf_counter(), time.process_time()])
store = prepare([source], out, tokenizer=tokenizer, val_fraction=0.0005, progress=mark)
wall_s, cpu_s = time.perf_counter() - began, sum(os.times()[:4]) - sum(before[:4])
parent_s = sum(os.times()[:2]) - sum(before[:2])
end = marks.pop()
half = min(marks, key=lambda mark: abs(2 * mark[0] - end[0]))
steady = [(end[n] - half[n]) * end[0] / (end[0] - half[0]) for n in (1, 2)]
print(json.dumps([store.fingerprint, wall_s, cpu_s, parent_s, *steady]))
"""


@dataclass
class Prepared:
    fingerprint: str
    wall_s: float
    cpu_s: float  # of all processes
    parent_s: float
    steady_wall_s: float  # this and the next at the pace of the second half, which leaves out the start
    steady_parent_s: float
    peak_mb: float  # of all processes


def documents(megabytes: float, share: int = 0, shares: int = 1) -> list[str]:
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = "".join(path.read_text("utf-8") for path in paths)
    pieces = [text[at : at + DOCUMENT_CHARS] for at in range(0, len(text), DOCUMENT_CHARS)]
    numbers = range(share, int(megabytes * 1e6 / DOCUMENT_CHARS), shares)
    return [f"{number} {pieces[number % len(pieces)]}" for number in numbers]


def write_source(folder: Path, megabytes: float, files: int = 8, suffix: str = "jsonl.zst") -> Path:
    folder.mkdir()
    for number in range(files):
        texts, path = documents(megabytes, number, files), folder / f"{number}.{suffix}"
        if suffix == "parquet":
            parquet.write_table(pa.table({"text": texts}), path, row_group_size=1000)
        else:
            lines = "".join(json.dumps({"text": text}) + "\n" for text in texts)
            path.write_bytes(zstandard.compress(lines.encode()))
    return folder


def keep_tokenizer(name: str, source: Path, out: Path) -> None:
    """A store to take the tokenizer from, so that no measurement includes loading transformers."""
    prepare([source], out, tokenizer=name, max_tokens=1, val_fraction=0, note=lambda note: None)


def time_bare_share(store: Path, megabytes: float, share: int, ready: Any) -> tuple[float, float]:
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    tokenizer = tokenizers.Tokenizer.from_file(str(store / "tokenizer" / "tokenizer.json"))
    texts = documents(megabytes, share, CORES)

    def encode() -> None:
        for at in range(0, len(texts), 64):
            [each.ids for each in tokenizer.encode_batch_fast(texts[at : at + 64], add_special_tokens=False)]

    ready.wait()
    began, before = time.perf_counter(), time.process_time()
    with ThreadPoolExecutor(1) as thread:  # it is faster on a new thread's heap, as in prepare's workers
        thread.submit(encode).result()
    return time.perf_counter() - began, time.process_time() - before


def time_bare_tokenizer(store: Path, megabytes: float) -> tuple[float, float]:
    """The mean time of a process by the clock, and the CPU time of all."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(CORES) as pool:
        ready = manager.Barrier(CORES)
        times = pool.starmap(time_bare_share, [(store, megabytes, share, ready) for share in range(CORES)], 1)
    return statistics.mean(wall for wall, _ in times), sum(cpu for _, cpu in times)


def time_prepare(
    source: Path, out: Path, tokenizer: Path, checkout: Path = ROOT, *, processes: bool = False
) -> Prepared:
    env = os.environ | {"PYTHONPATH": str(checkout / ".typing")}
    command = [sys.executable, "-c", PREPARE, source, out, tokenizer, str(processes)]
    peak = 0
    with psutil.Popen(command, env=env, stdout=subprocess.PIPE) as job:
        while job.poll() is None:
            with suppress(psutil.Error):  # a process has just ended
                peak = max(peak, sum(each.memory_info().rss for each in [job, *job.children()]))
            time.sleep(0.5)
        return Prepared(*json.loads(job.stdout.read()), peak / 1e6)


def time_reading(store: Path) -> float:
    """The CPU time to read, hash and pack the store's source. For a single file, one process does that."""
    recipe = TokenStore.open(store).manifest.reading.recipe
    with tempfile.TemporaryFile() as scratch:  # which stays empty, as there is no archive
        stream = Stream(list_files(recipe, {}, store, print, scratch), recipe)
    read, before = _Reader(stream), time.process_time()
    while read(BATCH_CHARS):
        pass
    return time.process_time() - before


def compare(scratch: Path, tokenizer: Path, size: float, against: str | None) -> Path:
    """Print the figures of `prepare`, and return one of the stores."""
    bare_s, bare_cpu_s = time_bare_tokenizer(tokenizer, size)
    print(f"The bare tokenizer on {CORES} cores: {size / bare_s:.1f} MB/s on {size:g} MB")
    print("With worker processes, which on two cores or one are not the default:")
    peaks = []
    for number, (name, layout) in enumerate(SOURCES.items()):
        source, _ = fresh(write_source, scratch / f"text{number}", size, *layout)
        run = time_prepare(source, store := scratch / f"store{number}", tokenizer, processes=True)
        peaks.append(run.peak_mb)
        reading_s, _ = fresh(time_reading, store)
        serial_s = max(run.steady_parent_s, reading_s if layout[0] == 1 else 0)
        print(
            f"{name}: {size / run.wall_s:.1f} MB/s, {bare_s / run.wall_s:.0%} of the bare tokenizer "
            f"({bare_s / run.steady_wall_s:.0%} after the start, {bare_cpu_s / run.cpu_s:.0%} by CPU time)\n"
            f"  The parent takes {run.parent_s / run.cpu_s:.1%} of the CPU time, and "
            f"{run.steady_parent_s / run.cpu_s:.1%} after the start. Reading takes "
            f"{reading_s / run.cpu_s:.1%}. That can fill {run.cpu_s / serial_s:.0f} cores."
        )
    third, _ = fresh(write_source, scratch / "third", size / 3)
    third_mb = time_prepare(third, scratch / "third-store", tokenizer, processes=True).peak_mb
    print(f"Memory of all processes: {peaks[0]:.0f} MB, and {third_mb:.0f} MB for a third of the text")

    new = time_prepare(scratch / "text0", scratch / "new-store", tokenizer)
    print(
        f"By default: {size / new.wall_s:.1f} MB/s, {bare_s / new.wall_s:.0%} of the bare tokenizer "
        f"({bare_cpu_s / new.cpu_s:.0%} by CPU time), in {new.peak_mb:.0f} MB"
    )
    if against:
        (checkout := scratch / "checkout").mkdir()
        archive = subprocess.run(["git", "archive", against], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", checkout], input=archive.stdout, check=True)
        files = tokenizer / "tokenizer"  # an older commit may not open today's store
        old = time_prepare(scratch / "text0", scratch / "old-store", files, checkout)
        same = old.fingerprint == new.fingerprint == TokenStore.open(scratch / "store0").fingerprint
        print(
            f"Against {against}: {old.wall_s / new.wall_s:.2f} times its speed "
            f"({old.cpu_s / new.cpu_s:.2f} by CPU time), with {'the same' if same else 'OTHER'} tokens"
        )
    return store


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

    with (out / "train.crc").open("wb", buffering=0) as checksums:

        def write_checksums(blocks: Iterable[int]) -> None:
            for block in blocks:
                checksum = block_checksum(layout, block, bytes(layout.block_tokens * width))
                os.pwrite(checksums.fileno(), checksum.to_bytes(4, "little"), 4 * block)

        checksums.truncate(4 * (tokens // layout.block_tokens))
        write_checksums(range(HEAD_TOKENS // layout.block_tokens + 1))  # an order begins by reading them
        order = DataOrder.begin(TokenStore.open(out), seed=0, batch_size=BATCH_SIZE, seq_len=SEQ_LEN)
        starts = np.array([sequence for _, sequence in order.sequences(STEP, range(BATCH_SIZE))]) * SEQ_LEN
        write_checksums((np.concatenate([starts, starts + SEQ_LEN]) // layout.block_tokens).tolist())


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
    parser.add_argument("--megabytes", type=float, default=25 * CORES, help="of text; 25 for each core")
    parser.add_argument("--against", metavar="COMMIT", help="also measure this commit's prepare")
    parser.add_argument("--scratch", type=Path, default=Path("out"), help="must allow sparse files")
    options = parser.parse_args()
    options.scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        scratch = Path(name).resolve()
        sample, _ = fresh(write_source, scratch / "sample", 1, 1)
        fresh(keep_tokenizer, options.tokenizer, sample, tokenizer := scratch / "tokenizer")
        small = compare(scratch, tokenizer, options.megabytes, options.against)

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
