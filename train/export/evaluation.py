"""The loss of trained weights on a whole validation split."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from lrplan.data import Batches, DataError, DataOrder
from lrplan.train import hardware
from lrplan.train.config import TrainConfig
from lrplan.train.export.trained import Trained
from lrplan.train.feed import Feed
from lrplan.train.world import join_world


class Evaluation(NamedTuple):
    loss: float  # nats a token
    tokens: int
    precision: str


def evaluate(
    trained: Trained, data: Path | None, micro_batch_size: int | None, precision: str | None
) -> Evaluation:
    """On the validation split of `data`, or else the run's own, cut into sequences as in training."""
    config, order, store = TrainConfig.from_stored(trained.run.config), trained.order, trained.store(data)
    if data is not None:
        order = DataOrder.begin(store, seed=order.seed, batch_size=order.batch_size, seq_len=order.seq_len)
    if not order.val_sequences:
        raise DataError(
            f"{store.path} has {store.val_tokens:,} validation tokens, and one sequence needs "
            f"{order.seq_len + 1:,}. Prepare it with a larger --val-fraction."
        )
    batches = Batches(order, store)
    size = micro_batch_size or config.micro_batches(1)[1]
    precision = precision or ("fp32" if config.precision == "fp32" else "auto")
    with join_world() as world, torch.no_grad():
        bf16 = hardware.uses_bf16(precision, world.device, config.width)
        model = trained.load().to(world.device)
        feed = Feed(batches, replace(config, batch_size=size * world.size, micro_batch_size=size), world)
        total = torch.zeros((), dtype=torch.float64, device=world.device)
        with torch.autocast(world.device.type, torch.bfloat16, enabled=bf16):
            for micro in feed.validation(order.val_sequences):
                total += model(micro.tokens, micro.targets).double() * micro.sequences
        loss = world.sum(total).item() / order.val_sequences
    return Evaluation(loss, order.val_sequences * order.seq_len, "bf16" if bf16 else "fp32")
