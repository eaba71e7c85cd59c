"""lrplan's speed and memory beside transformers' Llama, and beside the machine's limit.

    python scripts/bench_train/run.py [124m 210m tiny memory scaling growth] [--rounds 3] [--precision fp32]

Each side runs in its own process, in turns. A ratio is taken within each round; the median of the rounds
is printed, with their range. Run nothing else meanwhile.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import psutil
import torch

from lrplan.data import prepare
from lrplan.records import Run

CUDA = torch.cuda.is_available()
SIDES = Path(__file__).with_name("sides.py")
TORCHRUN = [
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr",
    "127.0.0.1",
    "--nproc-per-node",
    "2",
]
PUBLISHED = (
    "For comparison, on each H100: the paper's trainer, 358,000 tokens/s (124m) and 210,000 (210m); "
    "llm.c and modded-nanogpt's AdamW baseline, 470,000 (GPT-2 124M at 1,024 tokens)."
)

Result = dict[str, float]


class Bench:
    def __init__(self, folder: Path, rounds: int, precision: str) -> None:
        self.folder, self.rounds, self.precision = folder, rounds, precision

    def store(self, preset: str) -> str:
        tokenizer, name = ("bpe:2048", "bpe") if preset == "tiny" else ("gpt2", "gpt2")
        if not (self.folder / name).exists():
            prepare(["stdlib"], self.folder / name, tokenizer=tokenizer, max_tokens=10**6)
        return str(self.folder / name)

    def compare(
        self, preset: str, sequences: int, laps: int, **sides: dict[str, Any]
    ) -> list[dict[str, Result]]:
        work = {"preset": preset, "sequences": sequences, "store": self.store(preset), "laps": laps}
        work |= {"seq_len": 128 if preset == "tiny" else 512, "lap": 10 if CUDA or preset == "tiny" else 1}
        work["precision"] = self.precision
        rounds = []
        for number in range(self.rounds):
            order = list(sides)[:: -1 if number % 2 else 1]
            rounds.append({name: measure(**work | sides[name]) for name in order})
        precision = "bf16" if next(iter(rounds[0].values()))["bf16"] else "fp32"
        print(f"\n{preset}, {sequences} × {work['seq_len']} tokens a step, {precision}")
        for name in sides:
            speed = spread((sequences * work["seq_len"] / r[name]["step_s"] for r in rounds), ",.0f")
            memory = spread((r[name]["peak_bytes"] / 1e9 for r in rounds), ".2f")
            print(f"  {name:<24}{speed} tokens/s, peak {memory} GB")
        return rounds

    def speed(self, preset: str, sequences: int) -> None:
        sides = {"lrplan": OURS, "baseline": BASELINE, "floor": {"side": "floor"}}
        if not CUDA:
            sides["baseline_same_allocator"] = {"side": "baseline", "flags": ["same-allocator"]}
        rounds = self.compare(
            preset, 50 if CUDA and preset != "tiny" else sequences, 6 if preset == "tiny" else 3, **sides
        )
        for name in sides.keys() - {"lrplan", "floor"}:
            show(f"speed over {name}", rounds, lambda r, name=name: r[name]["step_s"] / r["lrplan"]["step_s"])
        show("time over the floor", rounds, lambda r: r["lrplan"]["step_s"] / r["floor"]["step_s"])
        if not CUDA:  # there, the host works while the device does
            show(
                "data, log and schedule, %",
                rounds,
                lambda r: 100 * r["lrplan"]["around_s"] / r["lrplan"]["step_s"],
            )

    def memory(self) -> None:
        """A save during training holds a copy of the state in the host's memory, so it is shown apart."""
        recompute, save = ["--activation-checkpointing"], ["--checkpoint-every", "10" if CUDA else "1"]
        flags = {
            "lrplan": [],
            "recomputing": recompute,
            "saving": save,
            "recomputing_saving": recompute + save,
        }
        sides = {name: OURS | {"flags": words} for name, words in flags.items()}
        rounds = self.compare("124m", 8, 1, baseline=BASELINE, **sides)
        for name in flags:
            show(
                f"peak of {name} over baseline",
                rounds,
                lambda r, n=name: r[n]["peak_bytes"] / r["baseline"]["peak_bytes"],
            )
        show("held up by a save, s", rounds, lambda r: r["saving"]["held_up_s"])
        show(
            "the same over torch.save",
            rounds,
            lambda r: r["saving"]["held_up_s"] / r["saving"]["torch_save_s"],
        )

    def scaling(self) -> None:
        if CUDA and torch.cuda.device_count() < 2:
            return print("\nscaling needs two GPUs")
        side = OURS | {"flags": ["--micro-batch-size", "25" if CUDA else "1"], "threads": 1}
        rounds = self.compare(
            "33m", 200 if CUDA else 8, 2, one_process=side, two_processes=side | {"processes": 2}
        )
        show("two over one", rounds, lambda r: r["one_process"]["step_s"] / r["two_processes"]["step_s"])

    def growth(self) -> None:
        """Resident memory through 2,000 steps, with evaluations and checkpoints among them."""
        out, sizes = self.folder / "growth", {}
        words = [
            "train",
            "--preset",
            "tiny",
            "--steps",
            "2100",
            "--batch-size",
            "2",
            "--data",
            self.store("tiny"),
        ]
        command = [sys.executable, "-m", "lrplan.cli", *words, "--eval-sequences", "8", "--out", str(out)]
        with psutil.Popen(command, stderr=subprocess.DEVNULL) as job:
            while job.poll() is None:
                rows = Run.open(out).metrics() if (out / "metrics.jsonl").exists() else []
                if rows and 0 < (mark := rows[-1]["step"] // 500 * 500) <= 2000:
                    sizes.setdefault(mark, job.memory_info().rss / 1e6)
                time.sleep(0.1)
        print("\ntiny, resident MB at step", ", ".join(f"{step}: {size:.1f}" for step, size in sizes.items()))


OURS: dict[str, Any] = {"side": "lrplan"}
BASELINE: dict[str, Any] = {"side": "baseline"}


def measure(threads: int | None = None, processes: int = 1, **work: Any) -> Result:
    with tempfile.TemporaryDirectory() as out:
        env = os.environ | {"BENCH_OUT": out} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        command = [sys.executable, *(TORCHRUN if processes > 1 else []), str(SIDES), json.dumps(work)]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def spread(values: Iterable[float], style: str) -> str:
    ordered = sorted(values)
    return f"{statistics.median(ordered):{style}} ({ordered[0]:{style}} to {ordered[-1]:{style}})"


def show(label: str, rounds: list[dict[str, Result]], ratio: Callable[[dict[str, Result]], float]) -> None:
    print(f"  {label}: {spread(map(ratio, rounds), '.2f')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all of them by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--precision", choices=["auto", "bf16", "fp32"], default="auto", help="of every side")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), args.rounds, args.precision)
        parts = {
            "124m": lambda: bench.speed("124m", 4),
            "210m": lambda: bench.speed("210m", 2),
            "tiny": lambda: bench.speed("tiny", 16),
            "memory": bench.memory,
            "scaling": bench.scaling,
            "growth": bench.growth,
        }
        if unknown := set(args.parts) - parts.keys():
            parser.error(f"there is no part {unknown.pop()!r}. Choose from: {', '.join(parts)}")
        print(
            torch.cuda.get_device_name() if CUDA else f"CPU, {torch.get_num_threads()} threads",
            torch.__version__,
        )
        for name in args.parts or parts:
            parts[name]()
    if CUDA:
        print(PUBLISHED)


if __name__ == "__main__":
    main()
