"""Train every run of the experiment in protocol.py. The same command again goes on where it stopped.

python scripts/experiment/train_all.py --out out/experiment
"""

import argparse
import json
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from forecasts import record_forecasts, recorded
from protocol import METHODS, MULTIPLES, Experiment, Protocol, lrplan, record

Task = Callable[[], None]


def train_all(experiment: Experiment, carry_out: Callable[[Iterable[Task]], None]) -> None:
    protocol, out = experiment.protocol, experiment.out
    steps, points = protocol.steps, list(product(protocol.lrs, protocol.seeds))
    tokenizer = f"bpe:{protocol.vocabulary}"
    lrplan(
        "prepare", protocol.source, out=out / "store", tokenizer=tokenizer, val_fraction=protocol.val_fraction
    )

    shared = ("layers", "width", "heads", "batch_size", "seq_len", "warmup", "eval_sequences")
    recipe = {key: getattr(protocol, key) for key in shared} | {"preset": "tiny", "data": out / "store"}
    every = steps // protocol.evaluations
    settings = {"log_every": every, "eval_every": every, "checkpoint_every": steps, "keep_last": 1}

    def task(*words: object, **flags: object) -> Task:
        return partial(_train, out, *words, **settings | flags)

    train = partial(task, "train", steps=steps, **recipe)
    sweep = partial(task, "sweep", out=out / "sweep", **recipe)

    averaged = [steps - i * steps // (5 * protocol.averaged) for i in range(protocol.averaged)]
    families = ({"cooldowns": (0, 0.2, 1), "keep_steps": averaged}, {"schedule": "cosine", "final": 0.1})
    carry_out(sweep(steps=steps, lrs=lr, seeds=seed, **family) for family in families for lr, seed in points)

    rates = _tuned_rates(experiment)
    carry_out(
        train(out=experiment.tuned(schedule, seed), schedule=schedule, lr=lr, seed=seed)
        for schedule, lr in rates.items()
        for seed in protocol.seeds
    )

    if not recorded(experiment):
        record_forecasts(experiment)

    seldom = {"eval_every": steps // 4}
    extensions = [
        task(
            "extend",
            experiment.tuned("wsd", seed),
            out=experiment.extension(method, multiple, seed),
            to_steps=multiple * steps,
            method=method,
            **seldom,
        )
        for seed, multiple, method in product(protocol.seeds, MULTIPLES, METHODS)
    ]
    horizons = [multiple * steps for multiple in (1, *MULTIPLES)]  # with T, so that they share its trunk
    carry_out([*extensions, *(sweep(horizons=horizons, lrs=lr, seeds=seed, **seldom) for lr, seed in points)])


def _train(folder: Path, /, *words: object, **flags: Any) -> None:
    began = time.process_time()
    result = lrplan(*words, **flags)
    with (folder / "cpu-seconds.txt").open("a") as spent:
        spent.write(f"{time.process_time() - began:.1f}\n")
    if result.get("updates_left") or result.get("state") == "interrupted":
        signal.raise_signal(signal.SIGTERM)  # lrplan caught a signal and saved, so start nothing more


def _tuned_rates(experiment: Experiment) -> dict[str, float]:
    """Decided once, so that a resume trains the same runs."""
    file, protocol = experiment.out / "rates.json", experiment.protocol
    if not file.exists():
        (fit,) = lrplan("fit-lr", *experiment.grid("wsd"))["fits"]
        means = {
            run["lr"]: fmean(r["loss"] for r in fit["runs"] if r["lr"] == run["lr"]) for run in fit["runs"]
        }
        lr = min(means, key=means.__getitem__) if fit["edge"] else float(f"{fit['best_lr']:.3g}")
        moved = lrplan("transfer", steps=protocol.steps, warmup=protocol.warmup, lr=lr, to_schedule="linear")
        record(file, {"wsd": lr, "linear": float(f"{moved['lr']:.3g}")})
    return json.loads(file.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/experiment"))
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    arguments = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    experiment = Experiment.begin(arguments.out, Protocol())
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:

        def carry_out(tasks: Iterable[Task]) -> None:
            for started in [pool.submit(task) for task in tasks]:
                started.result()

        train_all(experiment, carry_out)
    print(f"Every run is trained. For the tables: python scripts/experiment/tables.py --out {arguments.out}")


if __name__ == "__main__":
    main()
