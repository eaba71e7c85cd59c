"""Feed `prepare` damaged sources. Each must give a readable store or a DataError, within a time limit.

    python scripts/fuzz_sources.py --seconds 600

Input n depends only on --seed and n, so `--first N --inputs 1` repeats one failure.
"""

import argparse
import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import random
import signal
import sys
import tarfile
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from tokenizers import Tokenizer, models

from lrplan.data import DataError, prepare
from lrplan.data.sources.files import zstd

HANG_S = 20
WORDS = [
    "one",
    "naïve",
    "字",
    "🙂",
    '"',
    '""',
    ",",
    ";",
    "\t",
    "\n",
    "\r\n",
    "\\",
    "text",
    "<|endoftext|>",
    "\0",
]
JUNK = [b'"', b"\n", b"\0", b"\xff", b"\xef\xbb\xbf", b"\\ud83d", b"NaN", b"{", b"[" * 2000, b"9" * 5000]
COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lambda content: lzma.compress(content, preset=0),
    ".zst": zstd.compress,
}
OPTIONS: dict[str, list[Any]] = {
    "skip_broken": [False, True],
    "text_unit": [None, None, None, "line", "paragraph", "file"],
    "separator": [None, None, None, "<|endoftext|>", "\n"],
    "quoting": [None, None, "csv", "none"],
    "max_tokens": [None, None, 20],
    "val_fraction": [None, 0, 0.5],
}


class Hang(BaseException):
    """Not an Exception, or the readers would report it as a broken file."""


def clean_file(rng: random.Random) -> tuple[str, bytes]:
    texts = [" ".join(rng.choices(WORDS, k=rng.randint(0, 12))) for _ in range(rng.randint(0, 30))]
    records, content = [{"id": n, "text": text} for n, text in enumerate(texts)], io.BytesIO()
    suffix = rng.choice(["jsonl", "json", "csv", "tsv", "txt", "md", "parquet", "arrow", "bin", "npy"])
    if suffix in ("parquet", "arrow"):
        table = pa.table({"text": pa.array(texts, pa.string())})
        if suffix == "parquet":
            parquet.write_table(table, content, row_group_size=7)
        else:
            with rng.choice([pa.ipc.new_file, pa.ipc.new_stream])(content, table.schema) as writer:
                writer.write_table(table)
    elif suffix in ("bin", "npy"):
        ids = np.array([n for text in texts for n in (*text.encode(), 256)], "<u2")
        np.save(content, ids) if suffix == "npy" else content.write(ids.tobytes())
    else:
        text = io.StringIO()
        if suffix in ("csv", "tsv"):
            rows = [("id", "text"), *enumerate(texts)]
            csv.writer(text, delimiter="," if suffix == "csv" else "\t").writerows(rows)
        elif suffix == "json":
            json.dump(rng.choice([records, texts, {"data": records}]), text, indent=rng.choice([None, 1]))
        else:
            text.write("\n".join(map(json.dumps, records) if suffix == "jsonl" else texts))
        content.write(text.getvalue().encode(rng.choice(["utf-8"] * 4 + ["utf-8-sig", "utf-16", "utf-32"])))
    return f"{rng.choice(['a', 'b', 'train', 'val', 'é x'])}.{suffix}", content.getvalue()


def damage(rng: random.Random, content: bytes, chance: float) -> bytes:
    while rng.random() < chance:
        at, span = rng.randint(0, len(content)), rng.choice([1, 4, 50])
        before, middle, after = content[:at], content[at : at + span], content[at + span :]
        replacement = rng.choice([b"", middle * 2, rng.randbytes(len(middle)), rng.choice(JUNK)])
        content = before if rng.random() < 0.15 else before + replacement + after
    return content


def source_file(rng: random.Random, depth: int = 0) -> tuple[str, bytes]:
    """A file, perhaps an archive of others, perhaps compressed. Any layer may be damaged."""
    if depth < 2 and rng.random() < 0.25:
        name, buffer = rng.choice(["x.tar", "x.zip"]), io.BytesIO()
        files = dict(source_file(rng, depth + 1) for _ in range(rng.randint(0, 3)))
        with (
            zipfile.ZipFile(buffer, "w") if name == "x.zip" else tarfile.open(fileobj=buffer, mode="w") as out
        ):
            for member, content in files.items():
                path = rng.choice(["", "./", "in/", "../", "/"]) + member
                if isinstance(out, zipfile.ZipFile):
                    out.writestr(zipfile.ZipInfo(path), content, zipfile.ZIP_DEFLATED)
                else:
                    info = tarfile.TarInfo(path)
                    info.size = len(content)
                    out.addfile(info, io.BytesIO(content))
        content = damage(rng, buffer.getvalue(), 0.3)
    else:
        name, content = clean_file(rng)
        content = damage(rng, content, 0.5)
    if rng.random() < 0.3:
        suffix = rng.choice(list(COMPRESSORS))
        name, content = name + suffix, damage(rng, COMPRESSORS[suffix](content), 0.3)
    return name, content


def try_input(seed: int, number: int, tokenizer: Path) -> str:
    """ "store", "refused" or "failed"."""
    rng = random.Random(f"{seed}/{number}")
    files = dict(source_file(rng) for _ in range(rng.choice([1, 1, 1, 2, 3])))
    options = {name: rng.choice(values) for name, values in OPTIONS.items()}
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        source.mkdir()
        for name, content in files.items():
            (source / name).write_bytes(content)
        signal.alarm(HANG_S)
        try:
            store = prepare(
                [source], Path(scratch, "store"), tokenizer=tokenizer, note=lambda _: None, **options
            )
            store.read("train", 0, store.train_tokens)
            return "store"
        except DataError:
            return "refused"
        except (Exception, Hang):
            print(f"Input {number} failed: {list(files)}, {options}\n{traceback.format_exc()}")
            return "failed"
        finally:
            signal.alarm(0)


def hang(*_: object) -> None:
    raise Hang


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60, help="stop after this long")
    parser.add_argument("--inputs", type=int, help="stop after this many inputs")
    parser.add_argument("--first", type=int, default=0, help="the number of the first input")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    signal.signal(signal.SIGALRM, hang)
    outcomes, end = Counter(store=0, refused=0, failed=0), time.monotonic() + flags.seconds
    with tempfile.TemporaryDirectory() as scratch:
        of_bytes = Tokenizer(models.BPE({f"<0x{i:02X}>": i for i in range(256)}, [], byte_fallback=True))
        of_bytes.add_special_tokens(["<|endoftext|>"])
        of_bytes.save(str(tokenizer := Path(scratch, "bytes.json")))
        for number in itertools.islice(itertools.count(flags.first), flags.inputs):
            outcomes[try_input(flags.seed, number, tokenizer)] += 1
            if time.monotonic() > end:
                break
    print(json.dumps(outcomes))
    return 1 if outcomes["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
