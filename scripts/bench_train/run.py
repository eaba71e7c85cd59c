"""lrplan's speed and memory beside transformers, litgpt and OLMo-core, and beside its own products.

    python scripts/bench_train/run.py [124m 210m tiny memory scaling growth] [--rounds 7] [--precision fp32]

Every peer runs a few laps, eager and compiled. The two fastest then take turns with lrplan and the floor. A
ratio is taken within each round; the median of the rounds is printed, with their range. Run nothing else
meanwhile. The first start installs litgpt and OLMo-core into .venv-peers.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import product
from operator import itemgetter
from pathlib import Path
from typing import Any

import psutil
import torch
from peers import PEERS
from turns import Lap, Side, show, spread, take_turns

from lrplan.data import TokenStore, prepare
from lrplan.models.config import round_up
from lrplan.models.products import ONEDNN
from lrplan.records import Run

CUDA = torch.cuda.is_available()
PUBLISHED = (
    "For comparison, on each H100: the paper's trainer, 358,000 tokens/s (124m) and 210,000 (210m); "
    "llm.c and modded-nanogpt's AdamW baseline, 470,000 (GPT-2 124M at 1,024 tokens)."
)


class Bench:
    def __init__(self, folder: Path, rounds: int, precision: str, peers: list[str]) -> None:
        self.folder, self.rounds, self.precision, self.peers = folder, rounds, precision, peers

    def store(self, preset: str) -> str:
        tokenizer, name = ("bpe:2048", "bpe") if preset == "tiny" else ("gpt2", "gpt2")
        if not (self.folder / name).exists():
            prepare(["stdlib"], self.folder / name, tokenizer=tokenizer, max_tokens=10**6)
        return str(self.folder / name)

    def work(self, preset: str, sequences: int) -> dict[str, Any]:
        store, seq_len = self.store(preset), 128 if preset == "tiny" else 512
        print(f"\n{preset}, {sequences} × {seq_len} tokens a step", flush=True)
        work = {"preset": preset, "sequences": sequences, "seq_len": seq_len, "precision": self.precision}
        work |= {"store": store, "vocab_size": round_up(TokenStore.open(store).vocab_size, 64)}
        return work | {"side": "lrplan", "lap": 10 if CUDA or preset == "tiny" else 1}

    def speed(self, preset: str, sequences: int) -> None:
        work = self.work(preset, 25 if CUDA and preset != "tiny" else sequences)
        tokens, sides, seconds = work["sequences"] * work["seq_len"], {}, {}
        for peer, mode in product(self.peers, ("compiled", "eager")):
            name = f"{peer} {mode}"
            sides[name] = Side(**work | {"side": peer, "flags": [mode]})
            lap = min(
                (sides[name].lap() for _ in range(9 if preset == "tiny" else 3)), key=itemgetter("step_s")
            )
            seconds[name] = lap["step_s"]
            print(
                f"  {name}, {'bf16' if lap['bf16'] else 'fp32'}: {tokens / lap['step_s']:,.0f} tokens/s",
                flush=True,
            )
            if len(sides) > 2:
                sides.pop(max(sides, key=seconds.get)).close()
        if ONEDNN and not CUDA and not lap["bf16"]:  # a peer can be told to use our library of products too
            peer, mode = min(sides, key=seconds.get).split()
            sides[f"{peer} {mode} with oneDNN"] = Side(**work | {"side": peer, "flags": [mode, "oneDNN"]})
        finalists = list(sides)
        sides |= {"lrplan": Side(**work), "floor": Side(**work | {"side": "floor"})}
        rounds = take_turns(sides, self.rounds * (5 if preset == "tiny" else 1))
        show("lrplan, tokens/s", rounds, lambda r: tokens / r["lrplan"]["step_s"], ",.0f")
        for name in finalists:
            show(f"speed over {name}", rounds, lambda r, n=name: r[n]["step_s"] / r["lrplan"]["step_s"])
        show("time over the floor", rounds, lambda r: r["lrplan"]["step_s"] / r["floor"]["step_s"])
        if not CUDA and work["lap"] == 1:  # a GPU's host works while the device does
            ours = [r["lrplan"] for r in rounds]
            around = (100 * (lap["step_s"] - lap["update_s"] + lap["read_s"]) / lap["step_s"] for lap in ours)
            print(f"  data, log and schedule, %: {spread(around, '.2f')}")

    def memory(self) -> None:
        """The peak of three laps. On our side they hold a save, and a step after it."""
        work = self.work("124m", 8)
        save = ["--checkpoint-every", str(2 * work["lap"])]

        def last_lap(**changes: Any) -> Lap:
            return take_turns({"only": Side(**work | changes)}, 2)[-1]["only"]

        baseline = last_lap(side="transformers", flags=["stock allocator"])["peak_bytes"]
        print(f"  transformers, eager: peak {baseline / 1e9:.2f} GB")
        for flags in ([], ["--activation-checkpointing"]):
            lap = last_lap(flags=save + flags)
            print(
                f"  {' '.join(['lrplan', *flags])}: {lap['peak_bytes'] / baseline:.2f} of that; "
                f"a save held training up for {lap['save_s']:.1f} s",
                flush=True,
            )

    def scaling(self) -> None:
        if CUDA and torch.cuda.device_count() < 2:
            return print("\nscaling needs two GPUs")
        work = self.work("33m", 200 if CUDA else 8)
        work |= {"flags": ["--micro-batch-size", "25" if CUDA else "1"], "threads": 1}
        rounds = take_turns({"one": Side(**work), "two": Side(**work, processes=2)}, self.rounds)
        show("two processes over one", rounds, lambda r: r["one"]["step_s"] / r["two"]["step_s"])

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all of them by default")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--precision", choices=["auto", "bf16", "fp32"], default="auto", help="of every side")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), args.rounds, args.precision, args.peers)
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
        name, vectors = torch.cpu.get_capabilities().get("cpu_name"), torch.backends.cpu.get_cpu_capability()
        device = (
            torch.cuda.get_device_name() if CUDA else f"{name}, {vectors}, {torch.get_num_threads()} threads"
        )
        print(f"{device}, torch {torch.__version__}")
        for name in args.parts or parts:
            parts[name]()
    if CUDA:
        print(PUBLISHED)


if __name__ == "__main__":
    main()
