"""The loss of trained weights on full validation splits or on a text file, and their score on tasks."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data import Batches, DataError, DataOrder
from lrplan.data.sampling.stage import weighted_loss
from lrplan.train.export.text import Codec, read_text
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.tasks import Passage, load_tasks
from lrplan.train.launch import say_once
from lrplan.train.settings.config import TrainConfig

READ_AT_ONCE = 8192  # validation sequences


def evaluate(trained: Trained, config: TrainConfig, text: Path | None, data: Path | None) -> dict[str, Any]:
    """The JSON of `eval`. Its loss is on `text`, else on the validation split of `data`, else the run's."""
    run, seq_len = trained.run, config.seq_len
    data = data if data or run.data else next(map(Path, config.validate), None)
    store = trained.store(data) if data or run.data else None
    if not (store or text or config.tasks):
        raise DataError(f"{run.path} has no data of its own. Give --data, --validate, --tasks or --text.")
    folder, start_id = (store.path, store.start_id) if store else (run.path, run.init and run.init.start_id)
    tasks, batches = load_tasks(config.tasks, folder, start_id, run.init, seq_len), None
    windows, size = _read(text, Codec(folder, start_id), seq_len) if text else ([], None)
    if store and (config.validate or not text):
        order = DataOrder.begin(store, seed=0, batch_size=1, seq_len=seq_len) if data else trained.order
        batches = Batches(order.watching(trained.store(Path(path)) for path in config.validate), store)
        batches.order.require_validation()
    say_once(" ".join([f"Evaluating {run.path}: {trained.describe()}.", *trained.notes()]))

    from lrplan.train.engine.scoring import log_likelihoods  # torch is imported no sooner
    from lrplan.train.machine.distributed import join_world
    from lrplan.train.machine.hardware import uses_bf16

    result: dict[str, Any] = {"loss": math.nan, "tokens": 0, "stores": {}, "bits_per_byte": None}
    with join_world(config.device) as world:
        bf16 = uses_bf16(config.precision, world.device, config.width)
        score = partial(log_likelihoods, trained.load().to(world.device), config, bf16, world)
        result |= _on_splits(batches, score) if batches else {}
        if size:
            nats, tokens = -float(score(windows).sum()), sum(scored for _, scored in windows)
            result |= {"loss": nats / tokens, "tokens": tokens, "bits_per_byte": nats / math.log(2) / size}
        result["tasks"] = {key: x for task in tasks for key, x in task.figures(score(task.passages)).items()}
    result["perplexity"] = math.exp(result["loss"]) if result["loss"] < 700 else math.inf
    return result | {"bytes": size, "steps": trained.steps, "precision": "bf16" if bf16 else "fp32"}


def _on_splits(batches: Batches, score: Callable[[list[Passage]], np.ndarray]) -> dict[str, Any]:
    """They are cut into sequences as in training."""
    order, losses = batches.order, dict.fromkeys(batches.validated, 0.0)
    for split in losses:
        rows = range(order.sequences_of(split))
        for first in rows[::READ_AT_ONCE]:
            block = batches.validation(rows[first : first + READ_AT_ONCE], split)
            losses[split] -= float(score([(ids, order.seq_len) for ids in block]).sum())
        losses[split] /= len(rows) * order.seq_len
    tokens = order.seq_len * sum(order.sequences_of(each) for each in losses if each.weight)
    stores = {each.name: loss for each, loss in losses.items() if len(losses) > 1 or each.watched}
    return {"loss": weighted_loss(losses), "tokens": tokens, "stores": stores}


def _read(path: Path, codec: Codec, context: int) -> tuple[list[Passage], int]:
    """A text's windows and its bytes. The last window reaches back to be full, and skips what is scored."""
    ids = codec.encode(text := read_text(path))
    if len(ids) == 1:
        raise DataError(f"{path} has no text to score. Give a file that is not empty or blank.")
    if not codec.is_lossless(text):
        say_once(
            f"The run's tokenizer changes or drops characters of {path}, so its bits per byte do not "
            "compare with another tokenizer's."
        )
    firsts = range(1, len(ids), context)
    windows = [(ids[: at + context][-context - 1 :], min(context, len(ids) - at)) for at in firsts]
    return windows, len(text.encode())
