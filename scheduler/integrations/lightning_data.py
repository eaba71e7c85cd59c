"""Takes a loader that saves no state back to its place. Lightning would start it from its first batch."""

import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import torch
from lightning.fabric.utilities.data import _set_sampler_epoch
from lightning.pytorch import Trainer

from lrplan.scheduler.checks import ScheduleError


class Replay:
    """Stands between Lightning's fetcher and its loaders, and notes how each epoch began.

    A resume shuffles from the same random state, checks that the first batch is the same, and reads past the
    batches that were trained on.
    """

    def __init__(self, trainer: Trainer, resume: dict[str, Any] | None, allow_repeat: bool) -> None:
        self.trainer, self.resume, self.allow_repeat = trainer, resume, allow_repeat
        self.fetcher: Any = trainer.fit_loop._data_fetcher
        self.loaders = self.fetcher.combined_loader
        self.reset, self.place = self.loaders.reset, resume or {"taken": 0}
        self.fetcher.setup(self)
        iter(self.fetcher)

    def __len__(self) -> int:
        return len(self.loaders)

    def __iter__(self) -> Iterator[Any]:
        resume, self.resume, strategy = self.resume, None, self.trainer.strategy
        samplers = [getattr(loader, "sampler", None) for loader in self.loaders.flattened]
        own = (getattr(each, "generator", None) for each in (*self.loaders.flattened, *samplers))
        generators = [torch.default_generator, *(each for each in own if isinstance(each, torch.Generator))]
        epoch = resume["epoch"] if resume else self.trainer.current_epoch
        for loader in self.loaders.flattened:
            _set_sampler_epoch(loader, epoch)
        if resume and len(resume.get("random", ())) == strategy.world_size:
            for generator, state in zip(generators, resume["random"][strategy.global_rank], strict=False):
                generator.set_state(state.cpu())
        random = self._of_all([generator.get_state() for generator in generators])
        batches = (batch for batch in self.loaders)  # whose own iterator would start again at each iter()
        head = list(itertools.islice(batches, 1))
        first = self._of_all(_checksum(head))
        # A checkpoint that was saved without this class cannot tell how it was shuffled.
        shuffled = any(isinstance(sampler, torch.utils.data.RandomSampler) for sampler in samplers)
        if resume and resume.get("first", None if shuffled else first) != first:
            if not self.allow_repeat:
                raise ScheduleError(
                    "The loader does not give the batches that it gave before the checkpoint, so samples "
                    "could repeat. Keep its data, seed, batch size and number of processes, or train from "
                    "the start with a loader that resumes, such as torchdata's StatefulDataLoader. If the "
                    "data is new or may repeat, give BranchCheckpoint allow_repeat=True."
                )
            resume = None
        taken = resume["taken"] if resume else 0
        self.place = {"epoch": epoch, "random": random, "first": first, "taken": taken}
        for batch in itertools.islice(itertools.chain(head, batches), taken, None):
            self.place["taken"] += 1
            yield batch

    def state(self) -> dict[str, Any]:
        """Lightning reads one batch ahead in a loader that has no length."""
        return self.place | {"taken": self.place["taken"] - len(getattr(self.fetcher, "batches", ()))}

    def _of_all(self, mine: Any) -> list[Any]:
        return [self.trainer.strategy.broadcast(mine, rank) for rank in range(self.trainer.world_size)]


def _checksum(batch: Any) -> int:
    """Of its tensors, arrays, numbers and strings. transformers' batches are mappings unknown to torch."""
    if hasattr(batch, "items"):
        batch = list(batch.items())
    if isinstance(batch, list | tuple):
        batch = str([_checksum(part) for part in batch])
    if hasattr(batch, "tolist"):
        batch = str(batch.tolist())
    return zlib.crc32(str(batch).encode()) if isinstance(batch, str | bytes | int | float) else 0
