"""The loss of trained weights on a full validation split."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lrplan.data import Batches, DataError, DataOrder
from lrplan.data.stage import weighted_loss
from lrplan.train.config import TrainConfig
from lrplan.train.export.trained import Trained
from lrplan.train.launch import say_once
from lrplan.train.setting import COUNT


class Evaluation(NamedTuple):
    loss: float  # nats a token
    perplexity: float
    tokens: int
    steps: tuple[int, ...]  # of the checkpoints
    precision: str
    stores: dict[str, float]  # of a mixture, the loss on each store


def evaluate(
    trained: Trained, data: Path | None, micro_batch_size: int | None, precision: str | None
) -> Evaluation:
    """On the validation split of `data`, or else the run's own, cut into sequences as in training."""
    config, order, store = TrainConfig.from_stored(trained.run.config), trained.order, trained.store(data)
    size = config.micro_batches(1)[1] if micro_batch_size is None else micro_batch_size
    COUNT.check("micro_batch_size", size)
    if data is not None:
        order = DataOrder.begin(store, seed=order.seed, batch_size=order.batch_size, seq_len=order.seq_len)
    if not order.val_sequences:
        raise DataError(
            f"{store.path} has {store.val_tokens:,} validation tokens, and one sequence needs "
            f"{order.seq_len + 1:,}. Prepare it with a larger --val-fraction."
        )
    batches = Batches(order, store)
    precision = precision or ("fp32" if config.precision == "fp32" else "auto")
    say_once(" ".join([f"Evaluating {trained.run.path}: {trained.describe()}.", *trained.notes()]))

    from lrplan.train.feed import Feed
    from lrplan.train.hardware import uses_bf16
    from lrplan.train.learner import mean_loss
    from lrplan.train.world import join_world

    with join_world() as world:
        bf16 = uses_bf16(precision, world.device, config.width)
        feed = Feed(batches, replace(config, batch_size=size * world.size, micro_batch_size=size), world)
        model = trained.load().to(world.device)
        losses = {
            split: mean_loss(model, feed.validation(order.sequences_of(split), split=split), world, bf16)
            for split in batches.validated
        }
    loss, tokens = weighted_loss(losses), sum(order.sequences_of(each) for each in losses if each.weight)
    stores = {split.name: value for split, value in losses.items()} if len(losses) > 1 else {}
    perplexity = math.exp(loss) if loss < 700 else math.inf
    return Evaluation(
        loss, perplexity, tokens * order.seq_len, trained.steps, "bf16" if bf16 else "fp32", stores
    )
