"""How long a save holds training up.

    python scripts/bench_save.py --data STORE [--lap 5] [--laps 10] [--saves 5] [FLAGS OF lrplan train]

It runs `lrplan train`, logs after each lap of `--lap` steps, and saves every `--laps` laps. A save costs what
the lap after it takes beyond the lap before it. Give enough laps for one save to be written before the next.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from lrplan.records import Run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--lap", type=int, default=5)
    parser.add_argument("--laps", type=int, default=10)
    parser.add_argument("--saves", type=int, default=5)
    parser.add_argument("--scratch", type=Path, default=Path("out"))
    args, flags = parser.parse_known_args()
    if args.laps < 2:
        parser.error("--laps must be at least 2, so that a lap has no save")
    every = args.lap * args.laps
    words = ["--steps", 50_000, "--stop-at", every * args.saves + args.lap, "--eval-every", 50_000]
    words += ["--log-every", args.lap, "--checkpoint-every", every, "--keep-last", 1, "--allow-repeat"]
    args.scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        command = [sys.executable, "-m", "lrplan.cli", "train", "--out", folder, *map(str, words), *flags]
        subprocess.run(command, check=True, stdout=sys.stderr)
        run = Run.open(folder)
        seconds = {row["step"]: args.lap * run.tokens_per_step / row["tokens_per_s"] for row in run.metrics()}
    saved = range(every, every * args.saves + 1, every)
    costs = [seconds[step + args.lap] - seconds[step] for step in saved]
    cost, update = statistics.median(costs), statistics.median(seconds[step] for step in saved) / args.lap
    print(
        f"A save holds training up for {cost:.3f} s ({min(costs):.3f} to {max(costs):.3f} over {args.saves} "
        f"saves), as long as {cost / update:.2f} updates."
    )


if __name__ == "__main__":
    main()
