"""`--dry-run`: what a job will take, worked out without training."""

import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from lrplan.records import RunError
from lrplan.train import folder
from lrplan.train.failures import size_text
from lrplan.train.job import Job
from lrplan.train.memory import host_memory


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
    from_step: int  # where this start would go on from
    deletes: list[int]  # the steps of the checkpoints now in the folder that it would delete
    notes: list[str]


def estimate(jobs: Sequence[Job], processes: int) -> list[Estimate]:
    """Make the checks of the jobs' real starts, and check that the disk which they share holds them all."""
    out = jobs[0].run.path
    nearest = next(path for path in (out, *out.resolve().parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    ids = {job.run.id for job in jobs}  # a parent among them will have its checkpoint in time
    estimates = []
    for job in jobs:
        awaits_parent = job.run.parent is not None and job.run.parent.id in ids
        start = folder.rehearse(job.checked(processes), with_parent=not awaits_parent)
        estimates.append(_estimate(job, start, processes, free))
    written = sum(len(job.run.checkpoints.steps()) * job.checkpoint_bytes for job in jobs)
    needed = sum(each.disk_bytes for each in estimates) - written
    if needed > free:
        raise RunError(
            f"The checkpoints need {size_text(needed)}, and {nearest} has {size_text(free)} free. "
            "Make room, keep fewer (--keep-last, --keep-spread, --keep-every), or give another --out."
        )
    if processes == int(os.environ.get("WORLD_SIZE", "1")):  # else the estimate is for another launch
        for job in jobs:
            _require_machine(job, processes)
    return estimates


def _require_machine(job: Job, processes: int) -> None:
    """torch takes seconds to import, so only where the real start might be refused."""
    in_doubt = job.config.precision == "bf16" or 16 * job.model.parameters > host_memory()
    if in_doubt and not job.is_finished():
        from lrplan.train.session import require_machine
        from lrplan.train.world import World, local_device

        require_machine(job, World(0, processes, local_device()))


def _estimate(job: Job, start: folder.Start, processes: int, disk_free_bytes: int) -> Estimate:
    config, deletes = job.config, folder.doomed(job, start)
    return Estimate(
        parameters=job.model.parameters,
        steps=config.steps,
        tokens=job.run.tokens_at(config.steps),
        passes=job.order.passes(config.steps),
        checkpoint_bytes=job.checkpoint_bytes,
        disk_bytes=folder.most_checkpoints(job) * job.checkpoint_bytes,
        disk_free_bytes=disk_free_bytes,
        processes=processes,
        micro_batch_size=config.micro_batches(processes)[1],
        memory_bytes=_memory(job, processes),
        from_step=start.step,
        deletes=deletes,
        notes=[*job.notes, *start.notes, *([folder.deletion_note(job, deletes)] if deletes else [])],
    )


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
