"""`--dry-run`: what a job will take, worked out without training."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from lrplan.records import RunError
from lrplan.train.failures import size_text
from lrplan.train.job import Job


@dataclass(frozen=True)
class Estimate:
    parameters: int
    steps: int
    tokens: int
    passes: float
    checkpoint_bytes: int
    disk_bytes: int  # the most that the run's checkpoints take at once
    disk_free_bytes: int
    processes: int
    micro_batch_size: int
    memory_bytes: int  # for each process


def estimate(jobs: Sequence[Job], processes: int) -> list[Estimate]:
    """Check jobs that share a disk. Raises RunError where it cannot hold them all."""
    out = jobs[0].run.path
    nearest = next(path for path in (out, *out.resolve().parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    estimates = [_estimate(job.checked(processes), processes, free) for job in jobs]
    written = sum(len(job.run.checkpoints.steps()) * job.checkpoint_bytes for job in jobs)
    needed = sum(each.disk_bytes for each in estimates) - written
    if needed > free:
        raise RunError(
            f"The checkpoints need {size_text(needed)}, and {nearest} has {size_text(free)} free. "
            "Make room, keep fewer (--keep-last, --keep-every), or give another --out."
        )
    return estimates


def _estimate(job: Job, processes: int, disk_free_bytes: int) -> Estimate:
    config = job.config
    return Estimate(
        parameters=job.model.parameters,
        steps=config.steps,
        tokens=job.run.tokens_at(config.steps),
        passes=job.order.passes(config.steps),
        checkpoint_bytes=job.checkpoint_bytes,
        disk_bytes=_most_checkpoints(job) * job.checkpoint_bytes,
        disk_free_bytes=disk_free_bytes,
        processes=processes,
        micro_batch_size=config.micro_batches(processes)[1],
        memory_bytes=_memory(job, processes),
    )


def _most_checkpoints(job: Job) -> int:
    """An upper bound: those never deleted, the last few, and the one that is being written."""
    config, first = job.config, job.run.parent.step if job.run.parent else 0

    def multiples(every: int | None) -> int:
        return config.steps // every - first // every if every else 0

    kept = sum(first < step <= config.steps for step in job.landmarks) + multiples(config.keep_every)
    return kept + min(config.keep_last, multiples(config.checkpoint_every) + bool(first))


def _memory(job: Job, processes: int) -> int:
    """Tensors only, under bf16 autocast. The runtime and the allocator's slack come on top."""
    config, model = job.config, job.model
    count, size = config.micro_batches(processes)
    shards = processes if config.parallel == "fsdp" else 1
    # Weights and moments; gradients, unsharded while they accumulate; the bf16 copy of the weights.
    state = model.parameters * (12 / shards + (4 if count > 1 else 4 / shards) + 2)
    tokens = size * config.seq_len
    block = tokens * (28 * model.width + 8 * model.hidden_size)
    saved = model.layers * (4 * tokens * model.width if config.activation_checkpointing else block)
    loss = model.vocab_size * (8 * min(4096, tokens / 4) + 10 * model.width)
    return math.ceil(state + saved + block + loss)
