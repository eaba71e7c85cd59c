"""The processes of a job: one alone, or those that torchrun started."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from lrplan.train.config import ConfigError

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    # Two gloo groups beside the default one. Agreeing over `control` waits for no GPU, and the thread
    # that writes checkpoints must not interleave its collectives with the loop's.
    control: Any = None
    saving: Any = None

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def any(self, condition: bool) -> bool:
        if self.size == 1:
            return condition
        vote = torch.tensor([int(condition)])
        dist.all_reduce(vote, group=self.control)
        return vote.tolist() != [0]

    def lead(self, work: Callable[[], T], group: Any = None) -> T:
        """Once all have arrived, the leader does `work`. All get its result, or its error."""
        if self.size == 1:
            return work()
        group = group or self.control
        dist.barrier(group)
        outcome: list[Any] = [None, None]
        if self.is_leader:
            try:
                outcome[0] = work()
            except (ValueError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome, src=0, group=group)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


@contextmanager
def join_world() -> Iterator[World]:
    size, device = int(os.environ.get("WORLD_SIZE", "1")), _device()
    if size == 1:
        yield World(0, 1, device)
        return
    if device.type == "cuda":
        dist.init_process_group("nccl", device_id=device)
    else:
        dist.init_process_group("gloo")
    yield World(dist.get_rank(), size, device, dist.new_group(backend="gloo"), dist.new_group(backend="gloo"))
    # Not after an error: the others may be inside a collective, and NCCL would wait for them.
    dist.destroy_process_group()


def _device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    wanted, present = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.cuda.device_count()
    if wanted > present:
        raise ConfigError(
            f"{wanted} processes were started on a node with {present} GPUs. "
            f"Give torchrun --nproc-per-node {present}, or set CUDA_VISIBLE_DEVICES= to train on the CPU."
        )
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(device)
    return device
