"""`--dry-run`: what a job will take, worked out without training."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lrplan.records import RunError
from lrplan.records.files import nearest_existing
from lrplan.records.ranks import world_size
from lrplan.train.engine import micro_batch
from lrplan.train.jobs import recovery
from lrplan.train.jobs.errors import require_host_memory, require_layout, size_text
from lrplan.train.jobs.job import Job
from lrplan.train.machine import nvidia
from lrplan.train.machine.memory import Room, tensor_bytes

H100_FREE_BYTES = 78 << 30


@dataclass(frozen=True)
class Estimate:
    parameters: int
    steps: int
    tokens: int
    passes: float  # of a mixture, over the store with the most
    stores: list[dict[str, Any]]  # see `data.sampling.capacity.Use`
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
    nearest = nearest_existing(out)
    free, ids = shutil.disk_usage(nearest).free, {job.run.id for job in jobs}
    first_to_read = next(filter(Job.needs_init, jobs), None)  # the jobs of a sweep share their model
    estimates, needed = [], 0
    for job in jobs:
        awaits_parent = job.run.parent is not None and job.run.parent.id in ids
        start = recovery.check_start(job.checked(processes), with_parent=not awaits_parent)
        job = _with_init_checked(job) if job is first_to_read else job
        estimates.append(_estimate(job, start, processes, free))
        needed += estimates[-1].disk_bytes - len(job.run.checkpoints.steps()) * job.checkpoint_bytes
    if needed > free:
        raise RunError(
            f"The checkpoints need {size_text(needed)}, and {nearest} has {size_text(free)} free. "
            "Make room, keep fewer (--keep-last, --keep-spread, --keep-every), or give another --out."
        )
    return estimates


def _with_init_checked(job: Job) -> Job:
    """A dry run downloads no weights."""
    if (init := job.run.init) and Path(init.name).is_absolute():
        from lrplan.train.engine.pretrained_weights import InitWeights

        InitWeights(init, job.model)
        return job
    return job.noting(f"The weights of {job.config.init} are not checked until the run fetches them.")


def _room(job: Job, processes: int) -> tuple[Room, list[str]]:
    """The memory that the job will find, and a note if that is a guess. It refuses what a start would.

    torch takes seconds to import, so only where there is a GPU or the start might be refused.
    """
    config = job.config
    if job.is_finished():
        return Room.on_cpu(), []
    require_layout(config, processes)
    if processes != world_size() and config.device != "cpu":  # for another launch
        note = (
            "The memory and the micro-batches below are for GPUs of 80 GB. The nodes choose for themselves."
        )
        room = Room.on_gpu(H100_FREE_BYTES, config.precision != "fp32", config.compile is not False)
        return room, [note] if config.micro_batch_size == "auto" else []
    if not (config.precision == "bf16" or config.device == "cuda" or nvidia.find_gpu()):
        require_host_memory(job, processes, on_gpu=False)
        return Room.on_cpu(), []
    from lrplan.train.machine import hardware
    from lrplan.train.machine.distributed import World, local_device
    from lrplan.train.session import require_machine

    world = World(0, processes, local_device(config.device))
    require_machine(job, world)
    return hardware.room(world.device, config, job.model.width), []


def _estimate(job: Job, start: recovery.Start, processes: int, disk_free_bytes: int) -> Estimate:
    room, notes = _room(job, processes)
    if job.config.micro_batch_size == "auto" and not job.is_finished():
        job = micro_batch.fit(job, processes, room)
    config, deletes = job.config, recovery.checkpoints_to_delete(job, start)
    most = job.retention.most(job.run.checkpoints, config.steps, config.checkpoint_every)
    notes += [*start.notes, recovery.deletion_note(job, deletes)] if deletes else start.notes
    return Estimate(
        parameters=job.model.parameters,
        steps=config.steps,
        tokens=job.run.tokens_at(config.steps),
        passes=max(use.passes for use in job.order.uses(config.steps)),
        stores=[use._asdict() for use in job.order.uses(config.steps)],
        checkpoint_bytes=job.checkpoint_bytes,
        disk_bytes=most * job.checkpoint_bytes,
        disk_free_bytes=disk_free_bytes,
        processes=processes,
        micro_batch_size=config.micro_batches(processes)[1],
        memory_bytes=tensor_bytes(config, job.model, processes, room),
        from_step=start.step,
        deletes=deletes,
        notes=[*job.notes, *notes],
    )
