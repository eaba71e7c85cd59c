"""One start of a job: take the folder, train, and leave a true status behind whatever happens."""

import contextlib
import errno
import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from lrplan.analysis.wording import loss_text
from lrplan.records import Run, RunError
from lrplan.records.divergence import write_divergence
from lrplan.records.lock import OpenFolder
from lrplan.records.run import State
from lrplan.train.engine import micro_batch
from lrplan.train.engine.pretrained_weights import InitWeights
from lrplan.train.jobs import recovery
from lrplan.train.jobs.errors import (
    Diverged,
    FolderDeleted,
    OutOfMemory,
    SaveFailed,
    require_host_memory,
    require_layout,
    trouble_text,
)
from lrplan.train.jobs.job import Job, passes_text
from lrplan.train.jobs.verdict import judge
from lrplan.train.loop import Loop
from lrplan.train.machine import hardware
from lrplan.train.machine.distributed import World
from lrplan.train.machine.memory import is_out_of_memory
from lrplan.train.machine.signals import StopRequest
from lrplan.train.tracking.logbook import Logbook
from lrplan.train.tracking.progress import say

NFS_CACHE_S = 90  # a client may remember for a minute that a file was absent


def run_session(job: Job, world: World, stop: StopRequest) -> Job:
    """Returns the job as it now is."""
    # Each process has planned from the parent's log as it then was. The leader's plan holds for all.
    outline, config = world.lead(lambda: (job.outline, job.config))
    job = replace(job, outline=outline, config=config)
    require_machine(job, world)
    if job.run.init and job.needs_init():
        InitWeights(job.run.init, job.model)  # fetched and checked before anything is written
    job = _with_micro_batch(job, world)
    try:
        with contextlib.ExitStack() as stack:
            known = world.lead(lambda: stack.enter_context(recovery.lock_folder(job)))
            held = stack.enter_context(_open_folder(job.run))
            stack.enter_context(_naming_errors(held, job.run))
            holding = replace(job, outline=replace(job.outline, held=held.path))
            start = world.lead(lambda: recovery.recover(holding, known, lambda note: say(held.named(note))))
            _train(holding, world, stop, start)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise SaveFailed(job, "the run's files", f"{error.strerror}.") from None
        raise
    return replace(job, lost_end=False)


def _with_micro_batch(job: Job, world: World) -> Job:
    """All processes get the leader's choice, which fits the one with the least memory."""
    if job.config.micro_batch_size != "auto":
        return job
    rooms = world.gather(hardware.room(world.device, job.config, job.model.width))
    job = micro_batch.fit(job, world.size, min(rooms))
    return replace(job, config=world.lead(lambda: job.config))


def _train(job: Job, world: World, stop: StopRequest, start: recovery.Start) -> None:
    run, loop, is_watching = job.run, None, job.config.validate or job.config.tasks
    try:
        loop = Loop(job, world, start.step)
        if world.is_leader:
            write_divergence(run, None)  # the log has been cut back, so it is judged anew
            say(_describe(loop))
        with Logbook(job, start.step, world.size) if world.is_leader else contextlib.nullcontext() as logbook:
            if run.init and not start.step and (losses := loop.evaluate()) and logbook:
                logbook.amend(losses)
                say(f"Before training, its validation loss is {loss_text(losses['full_val_loss'])}.")
            if start.unevaluated or (0 < start.step == job.first_step and is_watching):
                loop.complete_row(logbook, named_only=not start.unevaluated)
            loop.train(stop, logbook)
            state: State = "finished" if loop.step == job.config.steps else "interrupted"
            if state == "finished":
                _require_health(job, world)
            world.lead(partial(run.set_status, state, loop.step))  # before wandb's slow close
    except Exception as error:
        if loop:
            with contextlib.suppress(Exception):
                loop.saver.wait()  # or it would write its own status over the next line's
        # Whichever process fails says so: torchrun may kill the leader before it hears.
        with contextlib.suppress(OSError):
            run.set_status("failed", loop.step if loop else start.step)
        if is_out_of_memory(error):
            raise OutOfMemory(job.config, world.size, world.device.type == "cuda") from None
        raise


def _require_health(job: Job, world: World) -> None:
    health = world.lead(partial(judge, job))
    if health.kind == "diverged":
        raise Diverged(job, health)
    if health.severe and world.is_leader:
        say(f"Warning: {trouble_text(job, health)}")


def require_machine(job: Job, world: World) -> None:
    """Refuse, before any write, a job that this machine cannot train."""
    require_layout(job.config, world.size)
    hardware.uses_bf16(job.config.precision, world.device, job.model.width)
    require_host_memory(job, world.size, world.device.type == "cuda")


def _open_folder(run: Run) -> OpenFolder:
    """The folder that the leader locked. Each node writes its part of a checkpoint, so all must see it."""
    for _ in range(NFS_CACHE_S):
        with contextlib.suppress(FileNotFoundError, RunError), contextlib.ExitStack() as stack:
            held = stack.enter_context(OpenFolder(run.path))
            if Run.open(held.path).id == run.id:
                stack.pop_all()  # the caller closes it
                return held
        time.sleep(1)
    raise RunError(
        f"{socket.gethostname()} does not see the run in {run.path}. "
        "Give an --out on a file system that all nodes share."
    )


@contextlib.contextmanager
def _naming_errors(held: OpenFolder, run: Run) -> Iterator[None]:
    """Have errors name the folder as the user knows it. Fail if that name no longer leads to it."""
    try:
        yield
    except (OSError, RunError, SaveFailed) as error:
        if not held.is_in_place():
            raise FolderDeleted(run) from None
        if isinstance(error, OSError):
            error.filename = error.filename and held.named(str(error.filename))
        else:
            error.args = tuple(map(held.named, error.args))
        raise
    if not held.is_in_place():
        raise FolderDeleted(run)


def _describe(loop: Loop) -> str:
    job, world, config, learner = loop.job, loop.world, loop.config, loop.learner
    layout = f"{world.size} processes ({config.parallel})" if world.size > 1 else "1 process"
    origin = f" of {config.init}" if config.init else ""
    return (
        f"Training {job.model.parameters:,} parameters{origin} to step {config.steps:,}: "
        f"{job.run.tokens_at(config.steps):,} tokens, {passes_text(job)}"
        f"\n{layout} on {learner.describe()}; micro-batch size {loop.loader.micro_size}, "
        f"gradient accumulation {loop.loader.accumulation}."
    )
