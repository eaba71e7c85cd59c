"""Show that reading a log takes time and memory in proportion to its rows.

    python scripts/bench_logs.py [--rows 1000000] [--formats csv jsonl printed events] [--scratch out]

Each log is read in a fresh process, at a tenth of the rows and at all of them. Time is CPU time; memory is
the growth of the process's peak while it reads. The last column is the time over that of the CSV.
"""

import argparse
import math
import multiprocessing
import resource
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from lrplan.analysis import read_curve
from lrplan.scheduler import wsd

LINES = {
    "csv": "{},{:.6e},{:.4f}\n",
    "jsonl": '{{"step": {}, "lr": {:.6e}, "loss": {:.4f}}}\n',
    "printed": "step {} | lr {:.6e} | loss {:.4f} | 250.0 ms\n",
}


def records(kind: str, rows: int) -> Iterator[bytes]:
    schedule = wsd(rows, warmup=300)
    points = ((n, 1e-3 * schedule(n - 1), 3 + 10 / n**0.5) for n in range(1, rows + 1))
    if kind in LINES:
        yield b"step,lr,loss\n" * (kind == "csv")
        yield from (LINES[kind].format(*point).encode() for point in points)
        return
    from tensorboard.compat.proto.event_pb2 import Event

    for step, lr, loss in points:
        values = [{"tag": "lr", "simple_value": lr}, {"tag": "loss", "simple_value": loss}]
        event = Event(wall_time=step, step=step, summary={"value": values}).SerializeToString()
        yield struct.pack("<Q4x", len(event)) + event + bytes(4)  # the reader does not use the checksums


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: Path, rows: int) -> tuple[float, float]:
    memory, start = peak_megabytes(), time.process_time()
    if len(read_curve(path).steps) != rows:
        raise SystemExit(f"{path} was not read completely")
    return time.process_time() - start, peak_megabytes() - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--formats", nargs="+", choices=[*LINES, "events"], default=[*LINES, "events"])
    parser.add_argument("--scratch", type=Path, default=Path("out"))
    args = parser.parse_args()
    args.scratch.mkdir(parents=True, exist_ok=True)

    print(f"{args.rows:,} rows, and the ratio to a tenth of them (10 is in proportion)")
    print(f"{'format':8} {'file MB':>8} {'seconds':>8} {'ratio':>6} {'MB':>6} {'ratio':>6} {'/ csv':>6}")
    csv_seconds = math.nan
    # A process that is started from a large one would begin with its peak.
    workers = multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1)
    with workers, tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        for kind in sorted(args.formats, key=lambda kind: kind != "csv"):
            path = Path(folder, "events.out.tfevents.1" if kind == "events" else "log")
            found = []
            for rows in (args.rows // 10, args.rows):
                with path.open("wb") as file:
                    file.writelines(records(kind, rows))
                found.append(workers.apply(measure, (path, rows)))
            (few_seconds, few_megabytes), (seconds, megabytes) = found
            csv_seconds = seconds if kind == "csv" else csv_seconds
            print(
                f"{kind:8} {path.stat().st_size / 1e6:8.0f} {seconds:8.1f} {seconds / few_seconds:6.1f} "
                f"{megabytes:6.0f} {megabytes / max(few_megabytes, 1):6.1f} {seconds / csv_seconds:6.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
