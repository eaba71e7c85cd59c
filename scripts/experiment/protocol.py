"""The protocol of our own test of the theory. It was fixed before any of its runs was trained.

A Llama of 164,160 parameters trains on Python's standard library, within one pass, with three seeds. A seed
sets the first weights and the order of the data, so runs are compared seed by seed. The measure is the final
loss on the whole validation split. T is `Protocol.steps`.

1. Sweep one grid of rates over T steps for four schedules: wsd with a cooldown of 0.2, linear decay, cosine
   to a floor of 0.1, and a constant rate.
2. The tuned rate is what `lrplan fit-lr` finds for wsd over all seeds, or the grid's best rate if the fit
   is at an edge. Train wsd at that rate, and linear decay at what `lrplan transfer` makes of it.
3. Record forecasts of the extensions, from the logs of steps 1 and 2 alone.
4. Extend the tuned run to 2T and 4T by each of the four methods, with the defaults of `lrplan extend`.
   Sweep wsd from scratch at 2T and 4T over the same grid.
5. Average the last ten checkpoints of each constant run, which span the last fifth of its steps.

"Best" is the rate of the grid with the lowest mean loss. Each claim says that one loss is below another,
or at most MARGIN above it. It held if that is so for every seed, failed if for none, and is open otherwise.
A claim about a rate held if the bound's value lies in the 90% interval of `lrplan fit-lr`.

A pilot of under two CPU-minutes, on seed 100, centred the grid, checked the warmup and set T by its cost.
It trained wsd alone, at four rates and two warmups, for up to 2,000 steps.
"""

import contextlib
import io
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lrplan.cli import main

METHODS = ("same", "rho", "cooldown", "optimal")
MULTIPLES = (2, 4)
SCHEDULES = {"wsd": "wsd0.2", "linear": "wsd1.0", "cosine": "cosine", "constant": "wsd0.0"}  # as swept
MARGIN = 0.01  # nats


@dataclass(frozen=True, kw_only=True)
class Protocol:
    source: str = "stdlib"
    vocabulary: int = 512
    val_fraction: float = 0.005
    layers: int = 2
    width: int = 64
    heads: int = 2
    batch_size: int = 8
    seq_len: int = 32
    steps: int = 1200
    warmup: int = 100
    lrs: tuple[float, ...] = (0.0008, 0.0014, 0.0024, 0.004, 0.007)
    seeds: tuple[int, ...] = (0, 1, 2)
    eval_sequences: int = 256
    evaluations: int = 20  # in T steps
    averaged: int = 10  # checkpoints


@dataclass(frozen=True)
class Experiment:
    """A protocol, and where its runs are."""

    out: Path
    protocol: Protocol

    @classmethod
    def open(cls, out: Path) -> "Experiment":
        if not (out / "protocol.json").exists():
            raise SystemExit(f"{out} holds no experiment. Give the folder that was --out of train_all.py.")
        stored = json.loads((out / "protocol.json").read_text())
        return cls(out, Protocol(**{k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}))

    @classmethod
    def begin(cls, out: Path, protocol: Protocol) -> "Experiment":
        if not (out / "protocol.json").exists():
            record(out / "protocol.json", asdict(protocol))
        if (experiment := cls.open(out)).protocol != protocol:
            raise SystemExit(f"{out} was begun with another protocol. Give another --out.")
        return experiment

    def swept(self, schedule: str, lr: float, seed: int, multiple: int = 1) -> Path:
        steps = multiple * self.protocol.steps
        return self.out / "sweep" / f"{SCHEDULES[schedule]}-steps{steps}-lr{lr}-seed{seed}"

    def grid(self, schedule: str, multiple: int = 1) -> list[Path]:
        protocol = self.protocol
        return [self.swept(schedule, lr, seed, multiple) for lr in protocol.lrs for seed in protocol.seeds]

    def tuned(self, schedule: str, seed: int) -> Path:
        return self.out / "tuned" / f"{schedule}-seed{seed}"

    def extension(self, method: str, multiple: int, seed: int) -> Path:
        return self.out / "extended" / f"{method}-{multiple}x-seed{seed}"


def lrplan(*words: object, **flags: object) -> dict[str, Any]:
    """Give `lrplan` a command in this process, and return its JSON."""
    command = [str(word) for word in words]
    for name, value in flags.items():
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        command += ["--" + name.replace("_", "-"), text]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main([*command, "--json"])
    if code:
        raise RuntimeError(f"`lrplan {' '.join(command)}` exited with {code}.")
    return json.loads(printed.getvalue())


def record(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(content, indent=1) + "\n")
    partial.replace(path)
