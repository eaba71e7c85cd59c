"""This process's share of each batch, as micro-batches of one shape on its device."""

from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrplan.data import Batches, DataError
from lrplan.data.sampling.stage import HeldOut
from lrplan.models.llama import IGNORE
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig


class MicroBatch(NamedTuple):
    tokens: Tensor
    targets: Tensor
    sequences: int  # the real ones. Padding keeps every shape the same, so nothing compiles twice


class Loader:
    def __init__(self, batches: Batches, config: TrainConfig, world: World) -> None:
        self.batches, self.world, self.seq_len = batches, world, config.seq_len
        share = config.batch_size // world.size
        self.rows = range(world.rank * share, (world.rank + 1) * share)
        self.accumulation, self.micro_size = config.micro_batches(world.size)
        self.validation_failure: Exception | None = None
        self._ahead: Future[list[MicroBatch]] | None = None

    def training(self, steps: range) -> Generator[list[MicroBatch], None, None]:
        """The batches of the 0-based `steps`. Each is read while the one before it trains."""
        with ThreadPoolExecutor(1, thread_name_prefix="loader") as reader:
            self._ahead = reader.submit(self._read, steps.start) if steps else None
            for step in steps:
                assert self._ahead is not None
                batch = self._ahead.result()
                self._ahead = reader.submit(self._read, step + 1) if step + 1 in steps else None
                yield [self._to_device(micro) for micro in batch]

    def failure(self) -> BaseException | None:
        """Why this process could not evaluate, or cannot take the next batch. It waits for that batch."""
        return self.validation_failure or (self._ahead.exception() if self._ahead else None)

    def validation(self, sequences: int, split: HeldOut | None = None) -> Iterator[MicroBatch]:
        """Every process gets as many micro-batches, empty ones if need be, as FSDP needs.

        A read that fails sets `validation_failure` and gives zeros, so that the other processes are not
        left inside a collective. The loss is then meaningless.
        """
        for first in range(0, sequences, self.micro_size * self.world.size):
            start = first + self.world.rank * self.micro_size
            rows = range(start, min(start + self.micro_size, sequences))
            block = np.zeros((len(rows), self.seq_len + 1), np.int64)
            try:
                if rows and not self.validation_failure:
                    block = self.batches.validation(rows, split)
            except (DataError, OSError) as error:
                self.validation_failure = error
            yield self._to_device(self._pad(block))

    def _read(self, step: int) -> list[MicroBatch]:
        block = self.batches.train(step, self.rows)
        return [self._pad(rows) for rows in np.array_split(block, self.accumulation)]

    def _pad(self, block: np.ndarray) -> MicroBatch:
        tokens = np.zeros((self.micro_size, self.seq_len), np.int64)
        targets = np.full_like(tokens, IGNORE)
        tokens[: len(block)], targets[: len(block)] = block[:, :-1], block[:, 1:]
        pair = [torch.from_numpy(tokens), torch.from_numpy(targets)]
        if self.world.device.type == "cuda":
            with torch.cuda.device(self.world.device):  # a new thread would open a context on GPU 0
                pair = [tensor.pin_memory() for tensor in pair]
        return MicroBatch(pair[0], pair[1], len(block))

    def _to_device(self, micro: MicroBatch) -> MicroBatch:
        tokens, targets = (tensor.to(self.world.device, non_blocking=True) for tensor in micro[:2])
        return MicroBatch(tokens, targets, micro.sequences)
