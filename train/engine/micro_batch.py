"""`--micro-batch-size auto`: the largest micro-batches that fit the memory."""

from dataclasses import replace

from lrplan.models import ModelConfig
from lrplan.train.jobs.job import Job
from lrplan.train.machine.memory import Room, tensor_bytes
from lrplan.train.settings.config import CPU_MICRO_BATCH, TrainConfig

LEEWAY = 1.15  # a resume keeps its size, and so its order of sums, although a little less memory is free


def largest(config: TrainConfig, model: ModelConfig, processes: int, room: Room) -> int:
    """1 if nothing fits: the estimate may be too high, and if it is not, the error names the remedies."""
    share = config.batch_size // processes
    for most in range(share if room.gpu else min(share, CPU_MICRO_BATCH), 1, -1):
        trial = replace(config, micro_batch_size=most)
        fits = tensor_bytes(trial, model, processes, room) <= room.size
        if fits and trial.micro_batches(processes)[1] == most:
            return most
    return 1


def fit(job: Job, processes: int, room: Room) -> Job:
    """The job with its size chosen, unless it has one that still fits."""
    config, before = job.config, job.config.fitted_micro_batch_size
    size = largest(config, job.model, processes, room)
    if before and tensor_bytes(config, job.model, processes, room) <= LEEWAY * room.size:
        faster = f"The run keeps its micro-batches of {before}. A faster --micro-batch-size {size} would fit."
        return job.noting(faster) if room.gpu and size >= 2 * before else job
    job = replace(job, config=replace(config, fitted_micro_batch_size=size))
    note = f"With this memory, the micro-batch size is {size}, not {before}. That changes only rounding."
    return job.noting(note) if before and before != size else job
