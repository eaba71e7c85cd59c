"""The loss of trained weights on full validation splits or on a text file, and their score on tasks."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lrplan.data import Batches, DataError, DataOrder
from lrplan.data.sampling.stage import weighted_loss
from lrplan.train.export.text import Codec, read_text
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.tasks import Passage, load_tasks
from lrplan.train.launch import say_once
from lrplan.train.settings.config import TrainConfig


def evaluate(trained: Trained, config: TrainConfig, text: Path | None, data: Path | None) -> dict[str, Any]:
    """The JSON of `eval`. Its loss is on `text`, else on the validation split of `data`, else the run's."""
    run, seq_len, micro_size = trained.run, config.seq_len, config.micro_batches(1)[1]
    data = data if data or run.data else next(map(Path, config.validate), None)
    store = trained.store(data) if data or run.data else None
    if not (store or text or config.tasks):
        raise DataError(f"{run.path} has no data of its own. Give --data, --validate, --tasks or --text.")
    folder = store.path if store else run.path  # of the tokenizer
    start_id = store.start_id if store else run.init.start_id if run.init else None
    tasks, batches = load_tasks(config.tasks, folder, start_id, run.init, seq_len), None
    windows, size = _read(text, Codec(folder, start_id), seq_len) if text else ([], None)
    if store and (config.validate or not text):
        order = DataOrder.begin(store, seed=0, batch_size=1, seq_len=seq_len) if data else trained.order
        batches = Batches(order.watching(trained.store(Path(path)) for path in config.validate), store)
        batches.order.require_validation()
    say_once(" ".join([f"Evaluating {run.path}: {trained.describe()}.", *trained.notes()]))

    from lrplan.models.kernels.choice import eager_kernels  # torch is imported no sooner
    from lrplan.train.engine.learner import batch_loss, mean_loss
    from lrplan.train.engine.loader import Loader
    from lrplan.train.engine.scoring import log_likelihoods
    from lrplan.train.machine.distributed import join_world
    from lrplan.train.machine.hardware import uses_bf16

    result: dict[str, Any] = {"loss": math.nan, "tokens": 0, "stores": {}, "bits_per_byte": None}
    with join_world(config.device) as world:
        config = replace(config, batch_size=micro_size * world.size, micro_batch_size=micro_size)
        bf16, model = uses_bf16(config.precision, world.device, config.width), trained.load().to(world.device)
        model.formulas = eager_kernels(model.config, world.device)
        loss_of = partial(batch_loss, model, bf16)
        score = partial(log_likelihoods, model, config, bf16, world)
        if batches:  # cut into sequences as in training
            loader, splits, counts = Loader(batches, config, world), batches.validated, order.sequences_of
            losses = {val: mean_loss(loss_of, loader.validation(counts(val), val), world) for val in splits}
            if loader.validation_failure:
                raise loader.validation_failure
            result["stores"] = {val.name: losses[val] for val in splits if len(splits) > 1 or val.watched}
            result["tokens"] = seq_len * sum(counts(val) for val in splits if val.weight)
            result["loss"] = weighted_loss(losses)
        if size:
            nats, tokens = -float(score(windows).sum()), sum(scored for _, scored in windows)
            result |= {"loss": nats / tokens, "tokens": tokens, "bits_per_byte": nats / math.log(2) / size}
        result["tasks"] = {key: x for task in tasks for key, x in task.figures(score(task.passages)).items()}
    result["perplexity"] = math.exp(result["loss"]) if result["loss"] < 700 else math.inf
    return result | {"bytes": size, "steps": trained.steps, "precision": "bf16" if bf16 else "fp32"}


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
