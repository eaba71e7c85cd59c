"""Whether memory holds a run. Every command imports this file, so it imports no torch."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lrplan.models import ModelConfig
    from lrplan.train.config import TrainConfig

CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Only torch's GPU allocator has a class for it. The CPU's, CUDA, cuBLAS, Triton and NCCL have these words.
OUT_OF_MEMORY = (
    "DefaultCPUAllocator",
    "std::bad_alloc",
    "CUDA out of memory",
    ": out of memory",
    "'out of memory'",
    "CUBLAS_STATUS_ALLOC_FAILED",
)


def host_memory() -> int:
    """The most bytes that this process can have: the machine's, the container's or `ulimit -v`."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def state_bytes(config: "TrainConfig", model: "ModelConfig") -> int:
    """The fp32 weights and the optimiser's state: AdamW keeps two moments of a weight, and Muon one."""
    return 12 * model.parameters - (4 * model.matrix_parameters if config.optimizer == "muon" else 0)


def tensor_bytes(config: "TrainConfig", model: "ModelConfig", processes: int, bf16: bool = True) -> int:
    """A process's peak, uncompiled. The runtime and the allocator's slack come on top."""
    count, size = config.micro_batches(processes)
    shards = processes if config.parallel == "fsdp" else 1
    # Weights and moments; gradients, unsharded while they accumulate; the bf16 copy of the weights.
    state = state_bytes(config, model) / shards + model.parameters * ((4 if count > 1 else 4 / shards) + 2)
    tokens, wide = size * config.seq_len, 1 if bf16 else 2
    block = wide * tokens * (20 * model.width + 8 * model.heads * model.head_size + 8 * model.hidden_size)
    saved = model.layers * (4 * tokens * model.width if config.activation_checkpointing else block)
    loss = model.vocab_size * (8 * min(4096, tokens / 4) + 10 * model.width)
    # A graph keeps its memory to itself, so evaluation needs its own.
    return math.ceil(state + saved + (block + loss) * (2 if config.cuda_graphs else 1))


def is_out_of_memory(error: BaseException) -> bool:
    in_words = isinstance(error, RuntimeError) and any(words in str(error) for words in OUT_OF_MEMORY)
    return in_words or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
