"""Time `lrplan status`, start-up included, on many runs with long logs.

    python scripts/bench_status.py [--runs 200] [--rows 50000] [--repeats 5] [--scratch out]

Half of the runs are finished and half were killed. Time is that of a fresh process, with a warm page cache.
The logs are hard links to one file, so that the benchmark needs little disk.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lrplan.records import Run
from lrplan.records.metrics import write_rows
from lrplan.scheduler import wsd
from lrplan.train.settings.config import TrainConfig


def write_runs(folder: Path, runs: int, rows: int) -> None:
    config = TrainConfig.resolve({"steps": rows}).to_stored()
    row = {"lr": 1e-3, "train_loss": 3.1234567, "grad_norm": 0.4321, "tokens_per_s": 101_234.5}
    log = folder / "rows.jsonl"
    write_rows(
        log,
        (
            {"step": n, **row, "tokens": n * 102_400, "elapsed_s": n * 1.01}
            | ({"val_loss": 3.2} if n % 200 == 1 else {})
            for n in range(1, rows + 1)
        ),
    )
    for index in range(runs):
        path = folder / f"sweep-{index // 20}" / f"run-{index}"
        run = Run(path=path, config=config, model={}, schedule=wsd(rows), data={}, family="", libraries={})
        for step in range(rows - 4, rows + 1):
            run.checkpoints.path(step).mkdir(parents=True)
        run.save()
        run.set_status("finished" if index % 2 else "running", rows)
        run.metrics_path.hardlink_to(log)
        (path / ".lock").touch()


def timed(folder: Path, runs: int) -> tuple[float, float]:
    """CPU seconds and wall seconds."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    printed = subprocess.check_output([sys.executable, "-m", "lrplan.cli", "status", folder, "--json"])
    wall, after = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    if [run["val_loss"] for run in json.loads(printed)["runs"]] != [3.2] * runs:
        sys.exit("Some runs were not read.")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--scratch", type=Path, default=Path("out"))
    args = parser.parse_args()
    args.scratch.mkdir(parents=True, exist_ok=True)
    for runs in (1, args.runs):
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            write_runs(Path(folder), runs, args.rows)
            times = [timed(Path(folder), runs) for _ in range(args.repeats)]
        cpu, wall = map(statistics.median, zip(*times, strict=True))
        print(f"{runs:4} runs of {args.rows:,} rows: {cpu:.2f} CPU s, {wall:.2f} s by the clock (medians)")


if __name__ == "__main__":
    main()
