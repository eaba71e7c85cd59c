"""The loss of trained weights on a full validation split, or on a text file."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lrplan.data import Batches, DataError, DataOrder
from lrplan.data.sampling.stage import weighted_loss
from lrplan.train.export.text import Codec, read_text
from lrplan.train.export.trained import Trained
from lrplan.train.launch import say_once
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import COUNT

if TYPE_CHECKING:
    from torch import Tensor

    from lrplan.train.engine.loader import MicroBatch
    from lrplan.train.machine.distributed import World


class Evaluation(NamedTuple):
    loss: float  # nats a token
    perplexity: float
    tokens: int
    steps: tuple[int, ...]  # of the checkpoints
    precision: str
    stores: dict[str, float]  # of a mixture, the loss on each store
    bytes: int | None = None  # of a text, in UTF-8
    bits_per_byte: float | None = None


class Evaluator:
    def __init__(self, trained: Trained, size: int | None, precision: str | None, device: str) -> None:
        self.trained, self.precision, self.device = trained, precision, device
        self.config = TrainConfig.from_stored(trained.run.config)
        self.size = COUNT.check("micro_batch_size", self.config.micro_batches(1)[1] if size is None else size)

    def on_split(self, data: Path | None) -> Evaluation:
        """On the validation split of `data`, or else the run's own, cut into sequences as in training."""
        order, store = self.trained.order, self.trained.store(data)
        if data is not None:
            order = DataOrder.begin(
                store, seed=order.seed, batch_size=order.batch_size, seq_len=order.seq_len
            )
        if not order.val_sequences:
            raise DataError(
                f"{store.path} has {store.val_tokens:,} validation tokens, and one sequence needs "
                f"{order.seq_len + 1:,}. Prepare it with a larger --val-fraction."
            )
        batches = Batches(order, store)
        with self._loaded() as (loss_of, world, bf16):
            from lrplan.train.engine.learner import mean_loss
            from lrplan.train.engine.loader import Loader

            config = replace(self.config, batch_size=self.size * world.size, micro_batch_size=self.size)
            loader = Loader(batches, config, world)
            losses = {
                split: mean_loss(loss_of, loader.validation(order.sequences_of(split), split=split), world)
                for split in batches.validated
            }
        tokens = order.seq_len * sum(order.sequences_of(each) for each in losses if each.weight)
        stores = {split.name: value for split, value in losses.items()} if len(losses) > 1 else {}
        return self._result(weighted_loss(losses), tokens, bf16)._replace(stores=stores)

    def on_text(self, path: Path, data: Path | None) -> Evaluation:
        """On a file as one document. The store, at `data` if it has moved, gives only the tokenizer."""
        text, codec = read_text(path), Codec(self.trained.store(data))
        ids = codec.encode(text)
        tokens, size = len(ids) - 1, len(text.encode())
        if not tokens:
            raise DataError(f"{path} has no text to score. Give a file that is not empty or blank.")
        if not codec.is_lossless(text):
            say_once(
                f"The run's tokenizer changes or drops characters of {path}, so its bits per byte do not "
                "compare with another tokenizer's."
            )
        with self._loaded() as (loss_of, world, bf16):
            from lrplan.train.engine.learner import mean_loss

            loss = mean_loss(loss_of, _windows(ids, self.trained.order.seq_len, self.size, world), world)
        bits = loss * tokens / math.log(2)
        return self._result(loss, tokens, bf16)._replace(bytes=size, bits_per_byte=bits / size)

    @contextmanager
    def _loaded(self) -> Iterator[tuple[Callable[["MicroBatch"], "Tensor"], "World", bool]]:
        """The loss of a micro-batch, the processes, and whether to use bf16. torch is imported no sooner."""
        trained = self.trained
        say_once(" ".join([f"Evaluating {trained.run.path}: {trained.describe()}.", *trained.notes()]))

        from lrplan.models.kernels.choice import eager_kernels
        from lrplan.train.engine.learner import batch_loss
        from lrplan.train.machine.distributed import join_world
        from lrplan.train.machine.hardware import uses_bf16

        precision = self.precision or ("fp32" if self.config.precision == "fp32" else "auto")
        with join_world(self.device) as world:
            bf16 = uses_bf16(precision, world.device, self.config.width)
            model = trained.load().to(world.device)
            model.formulas = eager_kernels(model.config, world.device)
            yield partial(batch_loss, model, bf16), world, bf16

    def _result(self, loss: float, tokens: int, bf16: bool) -> Evaluation:
        perplexity = math.exp(loss) if loss < 700 else math.inf
        return Evaluation(loss, perplexity, tokens, self.trained.steps, "bf16" if bf16 else "fp32", {})


def _windows(ids: np.ndarray, context: int, size: int, world: "World") -> Iterator["MicroBatch"]:
    """This process's windows, `size` at a time. Over all processes, each id but the first is a target once.

    The windows lie end to end. The last one reaches back to be full, and skips what is already scored.
    """
    import torch

    from lrplan.models.llama import IGNORE
    from lrplan.train.engine.loader import MicroBatch

    length = min(context, len(ids) - 1)
    starts = range(0, len(ids) - 1, length)[world.rank :: world.size]
    for first in range(0, len(starts), size):
        wanted = np.array(starts[first : first + size])[:, None]
        at = np.minimum(wanted, len(ids) - 1 - length) + np.arange(length)  # (window, time)
        is_new = at >= wanted
        pair = ids[at].astype(np.int64), np.where(is_new, ids[at + 1].astype(np.int64), IGNORE)
        tokens, targets = (torch.from_numpy(each).to(world.device) for each in pair)
        yield MicroBatch(tokens, targets, int(is_new.sum()))  # `mean_loss` weighs each by this count
