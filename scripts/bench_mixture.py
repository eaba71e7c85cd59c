"""Measure what many stores cost: a batch of 124m's size, and a start at an early and at a late step.

    python scripts/bench_mixture.py [--stores 100]

Times are CPU time with a warm cache.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lrplan.data import Batches, DataOrder, prepare
from lrplan.data.sampling.mixture import Mixture

BATCH_SIZE, SEQ_LEN, TOKENS = 200, 512, 300_000


def seconds(
    action: Callable[[int], object], times: int, average: Callable[..., float] = statistics.median
) -> float:
    laps = []
    for number in range(times):
        began = time.process_time()
        action(number)
        laps.append(time.process_time() - began)
    return average(laps)


def write_stores(folder: Path, count: int) -> dict[str, int]:
    """Of random tokens, with the weights 1, 2, 3 and so on."""
    like = prepare(["stdlib"], folder / "like", tokenizer="bpe:300", max_tokens=1000, note=lambda note: None)
    weights = {}
    for number in range(count):
        tokens = np.random.default_rng(number).integers(300, size=TOKENS, dtype=np.uint16)
        np.save(source := folder / f"{number}.npy", tokens)
        store = prepare(
            [source],
            folder / f"store-{number}",
            tokenizer=like.path,
            val_fraction=0.02,
            note=lambda note: None,
        )
        weights[str(store.path)] = number + 1
    return weights


def measure(weights: dict[str, int]) -> float:
    order = DataOrder.begin(Mixture.open(weights), seed=0, batch_size=BATCH_SIZE, seq_len=SEQ_LEN)
    stored = json.dumps(order.to_dict())

    def start(step: int) -> Batches:
        batches = Batches(DataOrder.from_dict(json.loads(stored)), Mixture.open(weights).stores[0])
        batches.train(step, range(BATCH_SIZE))
        return batches

    early, late = seconds(lambda _: start(0), 5), seconds(lambda _: start(10**6), 5)
    batches = start(0)
    batch = seconds(lambda step: batches.train(step, range(BATCH_SIZE)), 200, statistics.mean)
    print(
        f"{len(weights)} stores: a batch takes {1e3 * batch:.1f} ms. A start takes {1e3 * early:.0f} ms at "
        f"step 0 and {1e3 * late:.0f} ms at step 1,000,000: {late / early:.2f} times"
    )
    return batch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stores", type=int, default=100)
    with tempfile.TemporaryDirectory() as name:
        weights = write_stores(Path(name), parser.parse_args().stores)
        one, many = measure(dict([weights.copy().popitem()])), measure(weights)
    print(f"That is {many / one:.2f} times one store's batch, and 1% of a step of {100 * many:.2f} s")


if __name__ == "__main__":
    main()
