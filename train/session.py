"""One start of a job: take the folder, train, and leave a true status behind whatever happens."""

import contextlib
import errno
import socket
import time
from dataclasses import replace
from functools import partial

from lrplan.records import RunError
from lrplan.records.run import RUN_FILE, State
from lrplan.train import folder, hardware
from lrplan.train.failures import OutOfMemory, SaveFailed, size_text
from lrplan.train.job import Job
from lrplan.train.loop import Loop
from lrplan.train.memory import host_memory, is_out_of_memory
from lrplan.train.setting import ConfigError
from lrplan.train.stopping import StopRequest
from lrplan.train.tracking.logbook import open_logbook
from lrplan.train.tracking.progress import say
from lrplan.train.world import World

NFS_CACHE_S = 90  # a client may remember for a minute that a file was absent


def run_session(job: Job, world: World, stop: StopRequest) -> None:
    hardware.uses_bf16(job.config.precision, world.device, job.model.width)  # refused before any write
    # Each process has planned from the parent's log as it then was. The leader's plan holds for all.
    run, config = world.lead(lambda: (job.run, job.config))
    job = replace(job, run=run, config=config)
    _require_memory(job, world)
    with contextlib.ExitStack() as held:

        def take_folder() -> int:
            held.enter_context(folder.claim(job.run))
            for note in job.notes:
                say(note)
            return folder.recover(job.run, say)

        try:
            _train(job, world, stop, start=world.lead(take_folder))
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise SaveFailed(job, "the run's files", f"{error.strerror}.") from None
            raise


def _train(job: Job, world: World, stop: StopRequest, start: int) -> None:
    run, loop = job.run, None
    _require_shared_folder(job)
    try:
        loop = Loop(job, world, start)
        if world.is_leader:
            say(_describe(loop))
        with open_logbook(job, start, world.is_leader) as logbook:
            loop.train(stop, logbook)
            state: State = "finished" if loop.step == job.config.steps else "interrupted"
            world.lead(partial(run.set_status, state, loop.step))  # before wandb's slow close
    except Exception as error:
        if loop:
            with contextlib.suppress(Exception):
                loop.saver.wait()  # or it would write its own status over the next line's
        # Whichever process fails says so: torchrun may kill the leader before it hears.
        with contextlib.suppress(OSError):
            run.set_status("failed", loop.step if loop else start)
        if is_out_of_memory(error):
            raise OutOfMemory(job.config.micro_batches(world.size)[1]) from None
        raise


def _require_memory(job: Job, world: World) -> None:
    """The kernel would kill the process without a word. Weights are drawn on the host for any device."""
    shards = world.size if job.config.parallel == "fsdp" else 1
    per_parameter = max(16 / shards, 4) if world.device.type == "cpu" else 4  # with gradients and moments
    if (needed := per_parameter * job.model.parameters) > (there := host_memory()):
        raise ConfigError(
            f"A model of {job.model.parameters:,} parameters needs at least {size_text(needed)} of memory, "
            f"and this process can have {size_text(there)}. Give a smaller --width, fewer --layers or "
            "another --preset, or train on a machine with more memory."
        )


def _require_shared_folder(job: Job) -> None:
    """Each node writes its own part of a checkpoint, so all of them must see the leader's folder."""
    for _ in range(NFS_CACHE_S):
        if (job.run.path / RUN_FILE).exists():
            return
        time.sleep(1)
    raise RunError(
        f"{socket.gethostname()} does not see the run in {job.run.path}. "
        "Give an --out on a file system that all nodes share."
    )


def _describe(loop: Loop) -> str:
    job, world, config, learner = loop.job, loop.world, loop.config, loop.learner
    layout = f"{world.size} processes ({config.parallel})" if world.size > 1 else "1 process"
    return (
        f"Training {job.model.parameters:,} parameters to step {config.steps:,}: "
        f"{job.run.tokens_at(config.steps):,} tokens, {job.order.passes(config.steps):.2f} passes "
        f"over the store.\n{layout} on {world.device.type}, {'bf16' if learner.bf16 else 'fp32'}"
        f"{', compiled' if learner.compiled else ''}; each takes {loop.feed.accumulation} × "
        f"{loop.feed.micro_size} sequences an update."
    )
