"""The demo: the commands that a user would type, run one after another on the CPU."""

import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.cli.render.demo import announce
from lrplan.data import TokenStore
from lrplan.records import Run
from lrplan.scheduler import bound
from lrplan.train.settings.config import TrainConfig

TORCHRUN = ("--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2")
METHODS = {"same": "at the same learning rate", "rho": "by the bound alone", "auto": "as advised"}
STEPS = 400  # so that the four runs take only minutes on two cores
TEXT = ("stdlib", "--tokenizer", "bpe:2048", "--val-fraction", 0.01)


class DemoStopped(RuntimeError):
    """One of the demo's commands did not finish."""


def first_config(steps: int | None = None) -> TrainConfig:
    config = TrainConfig.resolve({"preset": "tiny", "steps": STEPS if steps is None else steps})
    return replace(config, warmup=config.steps // 12)


def train_flags(config: TrainConfig) -> tuple[object, ...]:
    return "--preset", "tiny", "--steps", config.steps, "--warmup", config.warmup, "--eval-every", 25


def extend_flags(config: TrainConfig, method: str) -> tuple[object, ...]:
    """No advice is drawn from an extension's log, so it is evaluated less often."""
    return "--to-steps", 2 * config.steps, "--method", method, "--eval-every", 40


def run_demo(out: Path, steps: int | None) -> dict[str, Any]:
    from lrplan.analysis.report.family_plot import plot_family

    config = first_config(steps)
    config.build_schedule()  # a length that cannot be trained is refused before anything is written
    store, first = out / "store", out / "wsd"
    out.mkdir(parents=True, exist_ok=True)

    _lrplan("Prepare the text", "prepare", *TEXT, "--out", store)
    runs = {"wsd": _train("Train a small Llama", first, "train", "--data", store, *train_flags(config))}
    _lrplan("Ask how to train for twice as long", "plan", first, "--to-steps", 2 * config.steps)
    for method, how in METHODS.items():
        flags = extend_flags(config, method)
        runs[method] = _train(f"Extend it {how}", out / method, "extend", first, *flags)
    schedule = ("--steps", config.steps, "--warmup", config.warmup, "--lr", config.lr)
    _lrplan("Transfer the learning rate to linear decay", "transfer", *schedule, "--to-schedule", "linear")

    plot_family(runs, out / "demo.png")
    return {
        "runs": [_summary(name, run) for name, run in runs.items()],
        "token_entropy": _token_entropy(store),
        "plot": str(out / "demo.png"),
    }


def _lrplan(title: str, *words: object, processes: bool = False) -> None:
    """Show a command as a user would type it, and run it. All that it prints is progress."""
    command = [str(word) for word in words]
    shown = ["torchrun", *TORCHRUN, "-m", "lrplan.cli"] if processes else ["lrplan"]
    announce(title, shlex.join([*shown, *command]))
    launcher = ["-m", "torch.distributed.run", *TORCHRUN] if processes else []
    threads = os.environ.get("OMP_NUM_THREADS", str(min(4, max(1, (os.cpu_count() or 2) // 2))))
    env = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | ({"OMP_NUM_THREADS": threads} if processes else {})
    with subprocess.Popen(
        [sys.executable, *launcher, "-m", "lrplan.cli", *command], stdout=2, env=env
    ) as child:
        try:
            child.wait()
        finally:
            child.wait()  # Ctrl-C reaches the child too: let it save
    if child.returncode:
        raise DemoStopped("The command above failed. Fix what it names, or give the demo another --out.")


def _train(title: str, out: Path, *words: object) -> Run:
    _lrplan(title, *words, "--out", out, processes=True)
    run = Run.open(out)
    if run.status().state != "finished":
        raise DemoStopped(f"{out} was stopped before its end. Give the demo's command again to go on.")
    return run


def _summary(name: str, run: Run) -> dict[str, Any]:
    schedule = run.schedule
    return {
        "name": name,
        "steps": schedule.steps,
        "lr": run.lr_at(schedule.branch_step),
        "bound": bound(schedule).at(bound(schedule.tuned).best_lr),
        "val_loss": run.metrics()[-1]["full_val_loss"],
    }


def _token_entropy(path: Path) -> float:
    """The loss of a model that knows how common each token is, and nothing else."""
    store = TokenStore.open(path)
    shares = np.bincount(store.read("train", 0, store.train_tokens)) / store.train_tokens
    return float(-np.sum(shares[shares > 0] * np.log(shares[shares > 0])))
