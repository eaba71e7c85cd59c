"""`--micro-batch-size auto`: the largest micro-batches that fit the memory of every process."""

import gc
import os
from dataclasses import replace

import torch

from lrplan.models import ModelConfig
from lrplan.train import hardware
from lrplan.train.config import TrainConfig
from lrplan.train.job import Job
from lrplan.train.memory import host_memory, tensor_bytes
from lrplan.train.world import World

GPU_SHARE = 0.8  # of the free memory. The rest is for the allocator's slack, NCCL, and the estimate's error
CPU_SHARE = 0.5  # of all memory, whatever is in use: a CPU has no limit to meet, only a kernel that kills
# A resume keeps its size, and so its order of sums, if some budget in this range of today's would choose it.
LEAST, MOST = 0.5, 1.15


def budget(device: torch.device) -> int:
    """The bytes that this process's tensors may take."""
    if device.type == "cpu":
        return int(CPU_SHARE * host_memory() / int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
    gc.collect()
    torch.cuda.empty_cache()  # what an earlier run of a sweep has left
    return int(GPU_SHARE * torch.cuda.mem_get_info(device)[0])


def largest(config: TrainConfig, model: ModelConfig, processes: int, bf16: bool, room: float) -> int:
    """1 if nothing fits: the estimate may be too high, and if it is not, the error names the remedies."""
    for most in range(config.batch_size // processes, 1, -1):
        trial = replace(config, micro_batch_size=most)
        if trial.micro_batches(processes)[1] == most and tensor_bytes(trial, model, processes, bf16) <= room:
            return most
    return 1


def fit(job: Job, world: World, room: int) -> Job:
    """The job with its size chosen, where `room` is the least budget of any process."""
    config, before = job.config, job.config.fitted_micro_batch_size
    bf16 = hardware.uses_bf16(config.precision, world.device, job.model.width)
    low, size, high = (largest(config, job.model, world.size, bf16, room * k) for k in (LEAST, 1, MOST))
    if before and low <= before <= high:
        return job
    config = replace(config, fitted_micro_batch_size=size)
    changed = (
        f"With this memory, micro-batches have {size} sequences, not {before}. That changes only rounding."
    )
    notes = (*job.notes, changed) if before and before != size else job.notes
    return replace(job, config=config, run=replace(job.run, config=config.to_stored()), notes=notes)


def settled(job: Job, world: World) -> Job:
    """All processes get the leader's choice, which fits the one with the least memory."""
    if job.config.micro_batch_size != "auto":
        return job
    room = min(world.gather(budget(world.device)))
    job = fit(job, world, room)
    run, config = world.lead(lambda: (job.run, job.config))
    return replace(job, run=run, config=config)
