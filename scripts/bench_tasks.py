"""Measure what a task costs in the training loop, against forward passes over as many tokens.

    python scripts/bench_tasks.py STORE [--rows 1000] [--preset tiny] [--save FILE.jsonl]

The task is made from Python's own manual: each row asks how a sentence goes on. The tokens are those of
every query with each of its choices, and the forward passes are those of validation, in full batches.
Times are CPU time, the least of three.
"""

import argparse
import json
import random
import re
import tempfile
import time
from pathlib import Path
from pydoc_data.topics import topics

import torch

from lrplan.train.engine.learner import Learner
from lrplan.train.engine.loader import MicroBatch
from lrplan.train.jobs.job import train_job
from lrplan.train.machine.distributed import World


def write_task(file: Path, rows: int) -> None:
    """Two to five choices. Some queries are empty, some are very long, and some end in white space."""
    rng = random.Random(0)
    sentences = (each.split() for text in topics.values() for each in re.split(r"(?<=\.)\s", text))
    usable = [words for words in sentences if 8 <= len(words) <= 40 and max(map(len, words)) < 20]
    with file.open("w") as out:
        for number in range(rows):
            picked = rng.sample(usable, rng.randint(2, 5))
            cuts = [rng.randint(1, 5) for _ in picked]
            gold = rng.randrange(len(picked))
            query = " ".join(picked[gold][: -cuts[gold]])
            query = {0: "", 1: f"{query} " * 12, 2: f"{query}\n"}.get(number % 50, query)
            choices = [" ".join(words[-cut:]) for words, cut in zip(picked, cuts, strict=True)]
            print(json.dumps({"query": query, "choices": choices, "gold": gold}), file=out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("store", type=Path)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--preset", default="tiny")
    parser.add_argument("--save", type=Path, help="keep the task in this file")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_task(file := args.save or Path(folder, "task.jsonl"), args.rows)
        settings = {"preset": args.preset, "tasks": [str(file)], "allow_repeat": True}
        job = train_job(args.store, Path(folder, "run"), settings)
        (task,) = job.tasks()
    learner = Learner(job.model, job.config, World(0, 1, torch.device("cpu")))
    tokens = sum(len(ids) - 1 for ids, _ in task.passages)
    block = torch.randint(job.store.vocab_size, (job.config.micro_batches(1)[1], job.config.seq_len))
    batches = [MicroBatch(block, block, len(block))] * max(1, round(tokens / block.numel()))
    laps: dict[str, list[float]] = {"task": [], "forward": []}
    for _ in range(3):
        for name, work in (
            ("task", lambda: learner.score(task)),
            ("forward", lambda: learner.evaluate(batches)),
        ):
            began = time.process_time()
            work()
            laps[name].append(time.process_time() - began)
    scoring, forward = min(laps["task"]), min(laps["forward"]) * tokens / (len(batches) * block.numel())
    print(
        f"{scoring / forward:.2f} times: {args.rows:,} rows take {scoring:.2f} s, and forward passes over "
        f"their {tokens:,} tokens {forward:.2f} s."
    )


if __name__ == "__main__":
    main()
