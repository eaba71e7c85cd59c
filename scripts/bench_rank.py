"""Time `lrplan rank`, start-up included, on a sweep of many runs with long logs.

    python scripts/bench_rank.py [--rows 1000] [--repeats 3] [--scratch out]

The sweep has 50 weight decays, 5 learning rates and 4 seeds. Its losses are made up, and nothing is trained.
Time is that of a fresh process, with a warm page cache.
"""

import argparse
import json
import math
import random
import resource
import statistics
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

from lrplan.records import Run
from lrplan.train.settings.config import TrainConfig


def write_sweep(folder: Path, settings: int, rows: int) -> None:
    draw, steps = random.Random(0), 50 * rows
    usual = {"lr": 1e-3, "train_loss": 3.1234567, "grad_norm": 0.4321, "tokens_per_s": 101_234.5}
    log = "".join(
        json.dumps({"step": n, **usual, "val_loss": 3 + 9 / math.sqrt(n)}) + "\n"
        for n in range(50, steps, 50)
    )
    for index, lr, seed in product(range(settings), (2e-4, 5e-4, 1e-3, 2e-3, 5e-3), range(4)):
        config = TrainConfig.resolve({"steps": steps, "weight_decay": index / 100, "lr": lr, "seed": seed})
        path, schedule = folder / f"wd{index}-lr{lr}-seed{seed}", config.build_schedule()
        run = Run(
            path=path,
            config=config.to_stored(),
            model={},
            schedule=schedule,
            data={},
            family="",
            libraries={},
        )
        path.mkdir()
        run.save()
        run.set_status("finished", steps)
        loss = 3 + index / 2000 + math.log(lr / 1e-3) ** 2 / 100 + draw.gauss(0, 0.002)
        last = {"step": steps, **usual, "val_loss": loss, "full_val_loss": loss}
        run.metrics_path.write_text(log + json.dumps(last) + "\n")


def cpu_seconds(folder: Path, settings: int) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.check_output([sys.executable, "-m", "lrplan.cli", "rank", folder, "--json"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if [len(group["runs"]) for group in json.loads(printed)["groups"]] != [4] * settings:
        sys.exit("Some runs were not ranked.")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", type=Path, default=Path("out"))
    args = parser.parse_args()
    args.scratch.mkdir(parents=True, exist_ok=True)
    for settings in (2, 50):
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            write_sweep(Path(folder), settings, args.rows)
            cpu = statistics.median(cpu_seconds(Path(folder), settings) for _ in range(args.repeats))
        print(f"{20 * settings:5,} runs of {args.rows:,} rows: {cpu:.2f} CPU s (median)")


if __name__ == "__main__":
    main()
