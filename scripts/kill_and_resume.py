"""Kill a two-process run outright at random moments, start it again each time, and compare the end.

    python scripts/kill_and_resume.py [--kills 50] [--parallel ddp fsdp] [--seed 0] [--mixed]

It exits with 1 unless the final checkpoint and the log's figures equal an unbroken run's, bit for bit.
With --mixed the run mixes two stores, and halfway a branch changes their weights, the batch size and the
sequence length, and leaves out three batches. Both stages are killed.
"""

import argparse
import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from pydoc_data.topics import topics

import psutil
from safetensors.numpy import load_file

from lrplan.data import prepare
from lrplan.records import Run

TORCHRUN = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m lrplan.cli"
RECIPE = (
    "train --preset tiny --width 48 --warmup 2 --batch-size 8 --micro-batch-size 2 --seq-len 32 "
    "--eval-sequences 8 --log-every 1 --eval-every 5 --checkpoint-every 2 --keep-last 2"
)
STEPS_PER_KILL = 6
CHANGES = "--batch-size 12 --seq-len 48 --skip-batches 3"


def log_length(run: Path) -> int:
    log = run / "metrics.jsonl"
    return log.read_bytes().count(b"\n") if log.exists() else 0


def kill_once(command: list[str], run: Path, step: int, delay: float) -> bool:
    """Kill torchrun and its workers `delay` seconds after `step` is logged. True if a save was under way."""
    status = run / "status.json"

    def stamp() -> int | None:
        return status.stat().st_mtime_ns if status.exists() else None

    before = stamp()
    with tempfile.TemporaryFile("w+") as errors, psutil.Popen(command, stderr=errors) as job:
        while stamp() == before or log_length(run) < step:  # a start writes its status once it has resumed
            if job.poll() is not None:
                errors.seek(0)
                sys.exit(f"The run ended by itself:\n{errors.read()}")
            time.sleep(0.005)
        processes = [*job.children(recursive=True), job]
        time.sleep(delay)
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    while any(is_alive(process) for process in processes):
        time.sleep(0.01)
    return any(run.glob("checkpoints/.*.partial"))


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False


def outcome(path: Path) -> tuple[list[dict], dict[tuple[str, str], bytes]]:
    run = Run.open(path)
    rows = [
        {k: v for k, v in row.items() if k not in ("tokens_per_s", "elapsed_s", "mfu")}
        for row in run.metrics()
    ]
    files = run.checkpoints.path(run.schedule.steps).glob("*.safetensors")
    tensors = {(file.name, name): t.tobytes() for file in files for name, t in load_file(file).items()}
    if not tensors or len(rows) != run.schedule.steps:
        sys.exit(f"{path} did not finish.")
    return rows, tensors


def trial(folder: Path, stores: list[Path], parallel: str, kills: int, draw: random.Random) -> bool:
    steps = STEPS_PER_KILL * kills + 30
    fork = STEPS_PER_KILL * kills // 2 if len(stores) > 1 else steps
    moments = sorted(draw.randrange(STEPS_PER_KILL * kills) for _ in range(kills))

    def mix(*weights: int) -> str:
        return ",".join(f"{store}={weight}" for store, weight in zip(stores, weights, strict=False))

    def train(out: Path, moments: list[int]) -> tuple[Path, int]:
        """The folder of the last stage, and how many kills came during a save."""
        stages = [
            (out, [*RECIPE.split(), "--steps", steps, "--parallel", parallel, "--mix", mix(7, 3)], 0, fork)
        ]
        if fork < steps:
            branch = ["branch", out, "--from-step", fork, "--mix", mix(2, 8), *CHANGES.split()]
            stages[0][1].extend(["--keep-steps", fork])
            stages.append((out.with_name(f"{out.name}-branch"), branch, fork, steps))
        in_a_save = 0
        for run, words, first, end in stages:
            command = [sys.executable, *TORCHRUN.split(), *map(str, words), "--out", str(run), "--stop-at"]
            for step in (step for step in moments if first <= step < end):
                # --stop-at, so that a late kill still leaves a run to resume.
                in_a_save += kill_once([*command, str(steps - 1)], run, step, delay=draw.uniform(0, 0.05))
            subprocess.run([*command, str(end)], check=True, capture_output=True)
        return run, in_a_save

    broken, in_a_save = train(folder / f"{parallel}-broken", moments)
    same = outcome(broken) == outcome(train(folder / f"{parallel}-unbroken", [])[0])
    verdict = "identical to" if same else "DIFFERENT from"
    print(f"{parallel}: {kills} kills in {steps} steps, {in_a_save} during a save; {verdict} an unbroken run")
    return same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--parallel", nargs="+", choices=["ddp", "fsdp"], default=["ddp", "fsdp"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--data", type=Path, help="a token store; by default one is made from the standard library"
    )
    parser.add_argument("--mixed", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, draw = Path(name), random.Random(args.seed)
        store = (
            args.data or prepare(["stdlib"], folder / "store", tokenizer="bpe:1024", max_tokens=10**6).path
        )
        stores = [store]
        if args.mixed:
            (prose := folder / "prose.txt").write_text("\n".join(topics.values()), "utf-8")
            options = {"tokenizer": store, "text_unit": "paragraph", "val_fraction": 0.02}
            stores.append(prepare([prose], folder / "prose", **options).path)
        results = [trial(folder, stores, parallel, args.kills, draw) for parallel in args.parallel]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
