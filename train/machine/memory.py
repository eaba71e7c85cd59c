"""Whether memory holds a run. Every command imports this file, so it imports no torch."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lrplan.models.config import GPU_LOGITS, ModelConfig
from lrplan.records.ranks import local_world_size

if TYPE_CHECKING:
    from lrplan.train.settings.config import TrainConfig

GPU_SHARE = 0.8  # of the free memory. The rest is for the allocator's slack, NCCL, and the estimate's error
CPU_SHARE = 0.5  # of all memory, whatever is in use: a CPU has no limit to meet, only a kernel that kills
OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# On a CPU, a larger state is written as it is while training waits. A copy would add a third to the peak.
LARGEST_CPU_COPY = 256 << 20
# Only torch's GPU allocator has a class for it. The CPU's, CUDA, cuBLAS, Triton and NCCL have these words.
OUT_OF_MEMORY = (
    "DefaultCPUAllocator",
    "std::bad_alloc",
    "CUDA out of memory",
    ": out of memory",
    "'out of memory'",
    "CUBLAS_STATUS_ALLOC_FAILED",
)


def host_memory(processes: int = 1) -> int:
    """The most bytes that each of so many local processes can have: the machine's, the job's or ulimit's."""
    shared = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            shared.append(int(file.read_text()))
    limits = min(shared) // processes, resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[Path]:
    """Of this process's cgroup and all above it: Slurm limits the job, and runs each task further down."""
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        for group in (own := Path(path.lstrip("/")), *own.parents):
            if not controllers:  # version 2
                yield CGROUP_ROOT / group / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"


def host_bytes(config: "TrainConfig", model: ModelConfig, processes: int, on_gpu: bool) -> int:
    """The least host memory that each process needs."""
    state, weights = state_bytes(config, model), 4 * model.parameters
    held = state / processes if on_gpu or state <= LARGEST_CPU_COPY else 0  # the saver's copy
    if not on_gpu:  # with the gradients
        held += (state + weights) / (processes if config.parallel == "fsdp" else 1)
    return math.ceil(max(held, 0 if config.init else weights))  # new weights are first drawn on the host


def state_bytes(config: "TrainConfig", model: ModelConfig) -> int:
    """The fp32 weights and the optimiser's state: AdamW keeps two moments of a weight, and Muon one."""
    return 12 * model.parameters - (4 * model.matrix_parameters if config.optimizer == "muon" else 0)


class Room(NamedTuple):
    """The bytes that a process's tensors may take, and what decides how many they need."""

    size: int
    gpu: bool
    bf16: bool
    compiled: bool

    @classmethod
    def on_gpu(cls, free: int, bf16: bool, compiled: bool) -> "Room":
        return cls(int(GPU_SHARE * free), True, bf16, compiled)

    @classmethod
    def on_cpu(cls) -> "Room":
        """As if in fp32, which needs the most: only torch can tell whether this CPU has bf16."""
        return cls(int(CPU_SHARE * host_memory(local_world_size())), False, False, False)


def tensor_bytes(config: "TrainConfig", model: ModelConfig, processes: int, room: Room) -> int:
    """A process's peak. The runtime and the allocator's slack come on top."""
    count, size = config.micro_batches(processes)
    shards = processes if config.parallel == "fsdp" else 1
    # Weights and moments; gradients, unsharded while they accumulate; the bf16 copy of the weights.
    state = state_bytes(config, model) / shards + model.parameters * ((4 if count > 1 else 4 / shards) + 2)
    tokens, wide = size * config.seq_len, 1 if room.bf16 else 2
    queries, keys = model.heads * model.head_size, model.key_heads * model.head_size
    if room.compiled:  # what a token of a block keeps for the backward pass
        block = wide * tokens * (11 * model.width + 6 * (queries + keys) + 6 * model.hidden_size)
    else:
        block = wide * tokens * (20 * model.width + 8 * queries + 8 * model.hidden_size)
    if config.activation_checkpointing:
        saved = model.layers * 6 * tokens * model.width + 2 * block
    else:
        saved = model.layers * block
    if room.gpu:  # the logits and their exponentials
        logits = min(tokens * model.vocab_size * (1 if room.compiled else 4), GPU_LOGITS) * 4 * wide
    else:
        logits = min(512, tokens) * model.vocab_size * 8
    # Beside the logits lie the last hidden states with their gradient, and the output layer's gradient.
    loss = logits + 16 * tokens * model.width + 6 * model.vocab_size * model.width
    return math.ceil(state + saved + max(loss, block))


def is_out_of_memory(error: BaseException) -> bool:
    in_words = isinstance(error, RuntimeError) and any(words in str(error) for words in OUT_OF_MEMORY)
    return in_words or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
