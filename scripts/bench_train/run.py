"""The speed and memory of `lrplan train` with its defaults, beside other trainers' Llama models.

    python scripts/bench_train/run.py [ROW ...] [--peers [PEER ...]] [--laps 5] [--flags='FLAGS OF TRAIN']

124m     124m at 200 × 512, beside the peers
mask     the same with --document-mask, beside the same without
muon     the same with --optimizer muon, beside AdamW
share    124m at 25 × 512, which is one GPU's share of eight, beside the peers
small    6 layers × 384 with 8,192 ids at 32 × 256, beside the peers
210m     210m at 200 × 512, beside the peers
tiny     tiny at 16 × 128, beside the peers
save     how long a save of 124m holds training up
scaling  124m on two processes, beside one

A CPU takes 4 sequences a step at 512 tokens. Each side has the device alone, so run nothing else meanwhile.
A figure is the median of the laps, with their range. Only the install of a peer that is missing needs the
network.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from statistics import median

import torch
from environments import python_of
from peers import PEERS

from lrplan.data import prepare
from lrplan.models import ModelConfig
from lrplan.records import Run
from lrplan.train.machine.hardware import uses_bf16

CUDA = torch.cuda.is_available()
SIDES = str(Path(__file__).with_name("sides.py"))
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node"]
WARMUP_LAPS = 2  # for compiling, recording graphs and filling the allocator
SAVE_EVERY_LAPS = 10  # time enough to write one checkpoint before the next


@dataclass(frozen=True)
class Work:
    model: ModelConfig
    sequences: int
    seq_len: int
    lap: int  # steps that are timed together

    def __str__(self) -> str:
        shape = f"{self.model.layers} layers × {self.model.width}, {self.model.vocab_size:,} ids"
        return f"{shape}, {self.sequences} × {self.seq_len} tokens a step"


@dataclass(frozen=True)
class Timing:
    name: str
    speeds: list[float]  # tokens a second, in each lap after the warmup
    peak_bytes: int

    @property
    def speed(self) -> float:
        return median(self.speeds)

    def __str__(self) -> str:
        speeds = f"{self.speed:,.0f} tokens/s ({min(self.speeds):,.0f} to {max(self.speeds):,.0f})"
        return f"  {self.name}: {speeds}, peak {self.peak_bytes / 1e9:.1f} GB"


LARGE = Work(ModelConfig.preset("124m"), 200 if CUDA else 4, 512, lap=10 if CUDA else 1)
SHARE = replace(LARGE, sequences=25, lap=50) if CUDA else LARGE
DEEP = replace(LARGE, model=ModelConfig.preset("210m"))
SMALL = Work(ModelConfig(layers=6, width=384, heads=6, vocab_size=8192), 32, 256, lap=50 if CUDA else 1)
TINY = Work(ModelConfig.preset("tiny", vocab_size=2048), 16, 128, lap=50)


class Bench:
    def __init__(self, folder: Path, args: argparse.Namespace) -> None:
        self.folder, self.args = folder, args
        self.lrplan = cache(self._lrplan)  # several rows compare with the same run

    def _store(self, ids: int) -> Path:
        """Python's own source, with a tokenizer that is trained on it, so that nothing is downloaded."""
        path = self.folder / f"store-{ids}"
        store = prepare(["stdlib"], path, tokenizer=f"bpe:{ids}", max_tokens=10**6, note=lambda text: None)
        if store.vocab_size != ids:
            sys.exit(f"This Python's library has text for only {store.vocab_size:,} of {ids:,} ids.")
        return path

    def _side(self, launch: list[str], words: list[object], **env: str) -> dict | None:
        """The side's figures, or None if it did not fit the GPU's memory."""
        result = self.folder / "result.json"
        result.unlink(missing_ok=True)
        command = [*launch, SIDES, str(result), *map(str, words)]
        done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\n{words[0]} failed.")
        return json.loads(result.read_text()) if result.exists() else None

    def _lrplan(self, work: Work, *flags: str, laps: int = 0, processes: int = 0) -> Timing:
        """The real command, timed by its own log. So a lap includes its data, its row and any save."""
        model, steps = work.model, (WARMUP_LAPS + (laps or self.args.laps)) * work.lap
        words = ["lrplan", "train", "--data", self._store(model.vocab_size), "--allow-repeat"]
        words += ["--layers", model.layers, "--width", model.width, "--heads", model.heads]
        words += ["--batch-size", work.sequences, "--seq-len", work.seq_len]
        words += ["--stop-at", steps, "--log-every", work.lap, "--eval-every", steps + 1]
        words += ["--precision", self.args.precision, *flags, *self.args.flags]
        launch = [sys.executable, *([*TORCHRUN, str(processes)] if processes else [])]
        with tempfile.TemporaryDirectory(dir=self.folder) as out:
            threads = {"OMP_NUM_THREADS": "1"} if processes else {}
            figures = self._side(launch, [*words, "--out", out], **threads)
            speeds = [row["tokens_per_s"] for row in Run.open(out).metrics()]
        name = " ".join(["lrplan", *flags, *self.args.flags]) + (f" × {processes}" if processes else "")
        return Timing(name, speeds[WARMUP_LAPS:], figures["peak_bytes"])

    def _peer(self, peer: str, work: Work) -> Timing:
        """The better of the two largest micro-batches that fit. A second one has 25 sequences or more."""
        device, timings = torch.device("cuda" if CUDA else "cpu"), []
        given = {"shape": asdict(work.model), "lap": work.lap, "laps": WARMUP_LAPS + self.args.laps}
        given["bf16"] = uses_bf16(self.args.precision, device, work.model.width)
        for size in (n for n in range(work.sequences, 0, -1) if work.sequences % n == 0):
            if len(timings) == 2 or (timings and size < 25):
                break
            given["batch"] = [work.sequences // size, size, work.seq_len]
            if figures := self._side([python_of(peer)], [peer, json.dumps(given)]):
                name = f"{peer} {figures['version']} in micro-batches of {size}"
                timings.append(Timing(name, figures["speeds"][WARMUP_LAPS:], figures["peak_bytes"]))
            print(timings[-1] if figures else f"  {peer} does not fit {size} sequences.", flush=True)
        if not timings:
            sys.exit(f"{peer} does not fit this GPU's free memory.")
        return max(timings, key=lambda timing: timing.speed)

    def beside_peers(self, work: Work) -> None:
        print(work, ours := self.lrplan(work), sep="\n", flush=True)
        if theirs := [self._peer(peer, work) for peer in self.args.peers]:
            best = max(theirs, key=lambda timing: timing.speed)
            print(f"  lrplan is {ours.speed / best.speed:.2f} times as fast as {best.name}.")

    def beside_defaults(self, *flags: str) -> None:
        print(LARGE, plain := self.lrplan(LARGE), sep="\n", flush=True)
        print(changed := self.lrplan(LARGE, *flags))
        print(f"  That is {changed.speed / plain.speed:.3f} times as fast.")

    def save(self) -> None:
        """The lap that begins with a save, less the median lap."""
        every = SAVE_EVERY_LAPS
        laps = 2 * every + 1 - WARMUP_LAPS
        timing = self.lrplan(LARGE, "--checkpoint-every", str(every * LARGE.lap), laps=laps)
        tokens = LARGE.lap * LARGE.sequences * LARGE.seq_len
        first, second = (
            tokens / speed - tokens / timing.speed for speed in timing.speeds[every - WARMUP_LAPS :: every]
        )
        print(LARGE, timing, sep="\n")
        print(f"  The first save held training up for {first:.2f} s, and the second for {second:.2f} s.")

    def scaling(self) -> None:
        if torch.cuda.device_count() == 1:
            return print("It needs two GPUs.")
        one, two = (self.lrplan(LARGE, processes=count) for count in (1, 2))
        print(LARGE, one, two, f"  Two are {two.speed / one.speed:.2f} times as fast as one.", sep="\n")


ROWS = {
    "124m": lambda bench: bench.beside_peers(LARGE),
    "mask": lambda bench: bench.beside_defaults("--document-mask"),
    "muon": lambda bench: bench.beside_defaults("--optimizer", "muon"),
    "share": lambda bench: bench.beside_peers(SHARE),
    "small": lambda bench: bench.beside_peers(SMALL),
    "210m": lambda bench: bench.beside_peers(DEEP),
    "tiny": lambda bench: bench.beside_peers(TINY),
    "save": Bench.save,
    "scaling": Bench.scaling,
}
DEFAULT_ROWS = ["124m", "mask", "muon", "share", "small", "save"] if CUDA else ["124m", "tiny"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=DEFAULT_ROWS, help=f"here {' '.join(DEFAULT_ROWS)}")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=PEERS,
        default=["olmo-core"],
        help="olmo-core, the fastest on an H100, by default. With no name, lrplan runs alone",
    )
    parser.add_argument("--laps", type=int, default=5, help="that are timed, for each side")
    parser.add_argument("--precision", choices=["auto", "bf16", "fp32"], default="auto", help="of every side")
    parser.add_argument("--flags", type=shlex.split, default=[], help="more flags for `lrplan train`")
    args = parser.parse_args()
    if unknown := set(args.rows) - ROWS.keys():
        parser.error(f"there is no row {unknown.pop()!r}. Choose from: {', '.join(ROWS)}")
    if args.laps < 1:
        parser.error("give --laps 1 or more")
    name, vectors = torch.cpu.get_capabilities().get("cpu_name"), torch.backends.cpu.get_cpu_capability()
    device = torch.cuda.get_device_name() if CUDA else f"{name}, {vectors}, {torch.get_num_threads()} threads"
    print(f"{device}, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), args)
        for row in args.rows:
            print(f"\n{row}: ", end="", flush=True)
            ROWS[row](bench)


if __name__ == "__main__":
    main()
