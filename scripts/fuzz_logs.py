"""Read damaged and odd logs. Each must give curves or a LogError, never another exception or a hang.

    python scripts/fuzz_logs.py [--seconds 60] [--seed 0] [--keep out/fuzz]

Input n depends only on the seed and n. One that fails is saved under --keep.
"""

import argparse
import gzip
import json
import random
import re
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

from lrplan.analysis import LogError, read_curves
from lrplan.analysis.logs.health import health_of

HANG_SECONDS = 20  # of CPU time, for an input of at most a few hundred kB
REAL = Path(__file__).parents[1] / "tests" / "fixtures" / "logs"
NUMBERS = [
    *("0", "-1", "1", "nan", "inf", "-inf", "1e999", "1e-999", "1e308", "1e18", "9" * 30, "9" * 400, "0.5"),
    *("1,000", "3,5", "1.2.3", "", "-", "null", "true", '"x"', "[]", "{}", "[1,2]", "٣", "²", "1e", "5k"),
]
WORDS = [
    *(
        "step",
        "iter",
        "global_step",
        "epoch",
        "loss",
        "val_loss",
        "val",
        "train",
        "bpb",
        "lr",
        "lrm",
        "value",
    ),
    *("grad_norm", "batch_size", "tokens", "time", "name", "key", "run", "split", "dataset", "max_steps"),
    *("warmup", "weight_decay", "history", "log_history", "config", "columns", "data", "wording", "bar"),
]
MARKS = [*"\n\r\t\0 ,;|:=/\"'{}[]()#.\u00a0\ufeffİß", "\x1b[31m", " - ", " 5/9 [00:01<", "\n    "]
LINES = [
    "step {step}/{steps} | loss {loss} | lr {lr} | 250 ms\nval loss {val_loss}",
    "iter {iter} step {step} | loss train: {loss}, val: {val_loss} | lrm: 0.5\n"
    "iter {iter}: val loss {val_loss}",
    " iteration {step}/ {steps} | consumed samples: 9 | learning rate: {lr} "
    "| global batch size: {batch_size} | lm loss: {loss} | grad norm: {grad_norm} |",
    "[step={step}/{steps},epoch=1]\n    train/CE loss={loss}\n    optim/LR (group 0)={lr}",
    " 5%|#| {step}/{steps} [00:10<00:10]\n{{'loss': {loss}, 'learning_rate': {lr}, 'epoch': {epoch}}}",
    "2025-01-01 10:00:00 [{dataset}] s:{step} step {step} val loss {val_loss} lr {lr}",
]


@cache
def real_logs() -> list[str]:
    return [gzip.decompress(path.read_bytes()).decode()[:40_000] for path in sorted(REAL.glob("*.gz"))]


def sound_log(rng: random.Random) -> str:
    if rng.random() < 0.15:
        return rng.choice(real_logs())
    every, count = rng.choice([1, 10, 50]), rng.choice([2, 3, 8, 40])
    steps, sets = every * count, ["web", "code"][: rng.choice([1, 1, 1, 2])]
    rows = [
        {"step": n, "iter": 2 * n, "epoch": round(3 * n / steps, 2), "dataset": name}
        | {"lr": round(1e-3 * min((n + 1) / (2 * every), 1, 5 - 5 * n / steps), 7)}
        | {"loss": round(2 + 8 / (n + 1) ** 0.5, 4), "val_loss": round(len(name) + 8 / (n + 1) ** 0.5, 4)}
        | {"grad_norm": 0.3, "batch_size": 64 if n < steps / 2 else 512}
        for n in range(rng.choice([0, every]), steps + 1, every)
        for name in sets
    ]
    names = [name for name in rows[0] if name == "step" or rng.random() < 0.8]
    table = [{name: row[name] for name in names} for row in rows]
    config = {"warmup_steps": 2 * every, "max_steps": steps, "weight_decay": 0.1}
    line, comma = rng.choice(LINES), rng.choice(",;\t")
    return rng.choice(
        [
            *[f"max_steps = {steps}\n" + "".join(line.format(**row, steps=steps) + "\n" for row in rows)] * 4,
            "".join(comma.join(map(str, cells)) + "\n" for cells in [names, *map(dict.values, table)]),
            "".join(json.dumps(row) + "\n" for row in table),
            json.dumps({rng.choice(["log_history", "history"]): table, "config": config} | config, indent=1),
            json.dumps({name: [row[name] for row in table] for name in names}),
        ]
    )


def damaged(text: str, rng: random.Random) -> str:
    lines = text.splitlines(keepends=True) or [""]
    a, b = sorted(rng.randrange(len(lines) + 1) for _ in range(2))
    at, share = rng.randrange(len(text) + 1), rng.choice([0.01, 0.1, 1])
    number, word, other = rng.choice(NUMBERS), rng.choice(WORDS), rng.choice(WORDS)
    match rng.randrange(9):
        case 0:
            return re.sub(r"\d[\d.e-]*", lambda found: number if rng.random() < share / 3 else found[0], text)
        case 1:
            return re.sub(
                rf"(\b{word}\W+)\d[\d.e-]*", lambda f: f[1] + number if rng.random() < share else f[0], text
            )
        case 2:
            return re.sub(rf"\b{word}\b", lambda found: other if rng.random() < share else word, text)
        case 3:
            return text[:at] + rng.choice([*MARKS, word, number]) * rng.choice([1, 1, 30_000]) + text[at:]
        case 4:
            return text[:at]
        case 5:
            return "".join(lines[:a] + lines[b:])
        case 6:
            return "".join(lines[:b] + lines[a:])
        case 7:
            return "".join(lines[:a] + rng.sample(lines[a:b], b - a) + lines[b:])
        case _:
            return text + sound_log(rng)


def make_input(seed: int, number: int) -> tuple[bytes, dict[str, Any]]:
    """A file's bytes, and the keywords with which to read it."""
    rng = random.Random(f"{seed}/{number}")
    text = sound_log(rng)
    for _ in range(rng.randrange(4)):
        text = damaged(text, rng)
    data = bytearray(text.encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
    if rng.random() < 0.1:
        data = bytearray(gzip.compress(data, mtime=0))
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    offered = {
        "warmup": rng.choice([0, 20]),
        "lrs": [1e-3] * 2000,
        "base_lr": 1e-3,
        "stage": rng.randrange(4),
    }
    offered |= {name: rng.choice([*WORDS[:11], "web - val_loss"]) for name in ("loss", "lr", "step")}
    shares = {"lrs": 0.5, "warmup": 0.5, "base_lr": 0.3}
    return bytes(data), {key: value for key, value in offered.items() if rng.random() < shares.get(key, 0.08)}


def outcome(path: Path, keywords: dict[str, Any]) -> str:
    """A warning, such as numpy's of an overflow, is raised: a user would see it as a fault too."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            for curve in read_curves(path, **keywords):
                health_of(curve)
        except LogError:
            return "refused"
    return "read"


class Hang(BaseException):
    pass


def hang(*_: object) -> None:
    raise Hang


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path("out/fuzz"))
    args = parser.parse_args()
    signal.signal(signal.SIGPROF, hang)
    counts, end = Counter[str](), time.monotonic() + args.seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        while time.monotonic() < end:
            number = counts.total()
            data, keywords = make_input(args.seed, number)
            path.write_bytes(data)
            signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
            try:
                counts[outcome(path, keywords)] += 1
            except (Exception, Hang):
                counts["failed"] += 1
                args.keep.mkdir(parents=True, exist_ok=True)
                (args.keep / f"{args.seed}-{number}.log").write_bytes(data)
                print(f"Input {number}, with {str(keywords)[:100]}:\n{traceback.format_exc(limit=-2)}")
            signal.setitimer(signal.ITIMER_PROF, 0)
    print(
        f"{counts.total():,} inputs:", ", ".join(f"{counts[k]:,} {k}" for k in ("read", "refused", "failed"))
    )
    raise SystemExit(bool(counts["failed"]))


if __name__ == "__main__":
    main()
