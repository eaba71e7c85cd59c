"""The processes of a job: one alone, or those that torchrun started."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from lrplan.records.ranks import local_rank, local_world_size, world_size
from lrplan.scheduler.words import counted
from lrplan.train.machine import nvidia
from lrplan.train.settings.declare import ConfigError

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

    def copy_leaders(self, tensor: torch.Tensor) -> None:
        if self.size > 1:
            dist.broadcast(tensor, src=0)

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.control)
        return values

    def first(self, value: T | None) -> T | None:
        """The value of the first process that has one."""
        return next((each for each in self.gather(value) if each is not None), None)

    def lead(self, work: Callable[[], T]) -> T:
        """Once all have arrived, the leader does `work`. All get its result, or its error."""
        if self.size == 1:
            return work()
        dist.barrier(self.control)
        outcome: list[Any] = [None, None]
        if self.is_leader:
            try:
                outcome[0] = work()
            except (ValueError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome, src=0, group=self.control)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


@contextmanager
def join_world(wanted: str = "auto") -> Iterator[World]:
    size, device = world_size(), local_device(wanted)
    if size == 1:
        yield World(0, 1, device)
        return
    if dist.is_initialized():  # by the program that called us, which keeps its group
        groups = dist.new_group(backend="gloo"), dist.new_group(backend="gloo")
        yield World(dist.get_rank(), size, device, *groups)
        for group in groups:
            dist.destroy_process_group(group)
        return
    store, rank, _ = meet()
    backend, device_id = ("nccl", device) if device.type == "cuda" else ("gloo", None)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, device_id=device_id)
    yield World(rank, size, device, dist.new_group(backend="gloo"), dist.new_group(backend="gloo"))
    # Not after an error: the others may be inside a collective, and NCCL would wait for them.
    dist.destroy_process_group()


def meet() -> tuple[dist.Store, int, int]:
    """A key-value store that only these processes share, this one's rank, and their number."""
    if world_size() == 1:
        return dist.HashStore(), 0, 1
    store, rank, size = next(dist.rendezvous("env://"))
    # NCCL's watchdog leaves this key, outside any prefix, when a job fails. After a restart it would find
    # the key again, and end the new process eight minutes later.
    store.delete_key("exception_dump")
    return dist.PrefixStore(_fresh_prefix(store, rank, size), store), rank, size


def _fresh_prefix(store: dist.Store, rank: int, size: int) -> str:
    """Agree on a name that no earlier start has used.

    torchrun's store outlives a restart, and the new workers would dial the dead ones' addresses in it.
    Its restart count is no help: nodes count differently.
    """
    mine = secrets.token_hex(8)
    if rank:
        store.set(f"lrplan/hello/{rank}", mine)
        prefix = store.get(f"lrplan/reply/{mine}").decode()
        store.add(f"{prefix}/heard", 1)
        return prefix
    while store.add(f"{mine}/heard", 0) < size - 1:  # a hello may be a dead worker's, so keep answering
        for hello in store.multi_get([f"lrplan/hello/{other}" for other in range(1, size)]):
            store.set(f"lrplan/reply/{hello.decode()}", mine)
        time.sleep(0.01)
    return mine


def local_device(wanted: str = "auto") -> torch.device:
    """For `--device`. auto takes the CPU only where there is no GPU, never because one does not work."""
    if wanted == "cpu":
        return torch.device("cpu")
    cause = ""
    if torch.cuda.is_available():
        try:
            return _own_gpu()
        except RuntimeError as error:  # the wheel has no kernels for it, or another program holds it
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
    if gpu := nvidia.find_gpu():
        why = nvidia.why_unusable(gpu, torch.__version__, torch.version.cuda, cause)
    elif cause:
        why = f"torch cannot use this machine's GPU ({cause})."
    elif wanted == "cuda":
        why = (
            "--device is cuda, but this process has no GPU. Check `nvidia-smi -L` and CUDA_VISIBLE_DEVICES. "
            "Slurm gives GPUs only with --gpus-per-node, and Docker only with --gpus."
        )
    else:
        return torch.device("cpu")
    raise ConfigError(
        f"{why}\nTo use the CPU, train with --device cpu, or set CUDA_VISIBLE_DEVICES= (empty)."
    )


def _own_gpu() -> torch.device:
    wanted, present = local_world_size(), torch.cuda.device_count()
    if wanted > present:
        raise ConfigError(
            f"{wanted} processes were started on a node with {counted(present, 'GPU')}. "
            f"Give torchrun --nproc-per-node {present}, or set CUDA_VISIBLE_DEVICES= to train on the CPU."
        )
    device = torch.device("cuda", local_rank())
    torch.cuda.set_device(device)
    torch.ones(1, device=device).item()
    return device
