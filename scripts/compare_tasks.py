"""Score a task with a run's checkpoint, and with lm-evaluation-harness on its export. Exit 1 if they differ.

    python scripts/compare_tasks.py RUN FILE.jsonl

It needs `pip install lm-eval`. `bench_tasks.py --save` writes a file to try it on. Both compute in fp32.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from lm_eval import simple_evaluate
from lm_eval.tasks import TaskManager

from lrplan.train.engine.scoring import log_likelihoods
from lrplan.train.export.folder import export_model
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.tasks import load_tasks
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig

TOLERANCE = 1e-3  # nats


def harness(model: Path, file: Path) -> tuple[float, list[float]]:
    """Its accuracy, and the log-likelihood of each choice of each row."""
    task = {
        "task": "file",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(file)}},
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": "query",
        "doc_to_choice": "choices",
        "doc_to_target": "gold",
        "metric_list": [{"metric": "acc"}],
    }
    # With its cache, 0.4.13 gives wrong figures for rows that cut one text at different places.
    arguments = {"pretrained": str(model), "dtype": "float32", "logits_cache": False}
    options = {"batch_size": 16, "device": "cpu", "task_manager": TaskManager(include_defaults=False)}
    found = simple_evaluate("hf", arguments, [task], bootstrap_iters=0, **options)
    samples = sorted(found["samples"]["file"], key=lambda sample: sample["doc_id"])
    return found["results"]["file"]["acc,none"], [x for each in samples for x, _ in each["filtered_resps"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("file", type=Path)
    args = parser.parse_args()
    trained = Trained.open(args.run)
    store, config = trained.store(None), TrainConfig.from_stored(trained.run.config)
    (task,) = load_tasks((str(args.file),), store.path, store.start_id, trained.run.init, config.seq_len)
    ours = log_likelihoods(trained.load(), config, False, World(0, 1, torch.device("cpu")), task.passages)
    accuracy = task.figures(ours)[f"accuracy/{task.name}"]
    with tempfile.TemporaryDirectory() as folder:
        export_model(trained, Path(folder, "model"), None, "fp32")
        their_accuracy, theirs = harness(Path(folder, "model"), args.file)
    apart = np.abs(ours - theirs).max()
    print(
        f"Accuracy {accuracy:.4f} here and {their_accuracy:.4f} in the harness. "
        f"The {len(ours):,} log-likelihoods differ by {apart:.1e} at most."
    )
    return int(accuracy != their_accuracy or not apart <= TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
