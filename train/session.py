"""One start of a job: take the folder, train, and leave a true status behind whatever happens."""

import contextlib
import errno

from lrplan.records import Status
from lrplan.train import folder, hardware
from lrplan.train.failures import SaveFailed
from lrplan.train.job import Job
from lrplan.train.logbook import open_logbook
from lrplan.train.loop import Loop
from lrplan.train.progress import say
from lrplan.train.stopping import StopRequest
from lrplan.train.world import World


def run_session(job: Job, world: World, stop: StopRequest) -> Status:
    hardware.uses_bf16(job.config.precision, world.device, job.model.width)  # refused before any write
    with contextlib.ExitStack() as held:

        def take_folder() -> int:
            held.enter_context(folder.claim(job.run))
            for note in job.notes:
                say(note)
            return folder.recover(job.run, say)

        try:
            return _train(job, world, stop, start=world.lead(take_folder))
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise SaveFailed(job, "the run's files", f"{error.strerror}.") from None
            raise


def _train(job: Job, world: World, stop: StopRequest, start: int) -> Status:
    run, loop = job.run, None
    try:
        loop = Loop(job, world, start)
        if world.is_leader:
            say(_describe(loop))
        with open_logbook(job, start, world.is_leader) as logbook:
            loop.train(stop, logbook)
            status = Status("finished" if loop.step == job.config.steps else "interrupted", loop.step)
            world.lead(lambda: run.set_status(*status))  # before wandb is closed, which may take a while
    except Exception:
        if loop:
            with contextlib.suppress(Exception):
                loop.saver.wait()  # or it would write its own status over the next line's
        # Whichever process fails says so: torchrun may kill the leader before it hears.
        with contextlib.suppress(OSError):
            run.set_status("failed", loop.step if loop else start)
        raise
    return status


def _describe(loop: Loop) -> str:
    job, world, config, learner = loop.job, loop.world, loop.config, loop.learner
    layout = f"{world.size} processes ({config.parallel})" if world.size > 1 else "1 process"
    return (
        f"Training {job.model.parameters:,} parameters to step {config.steps:,}: "
        f"{config.steps * job.run.tokens_per_step:,} tokens, {job.order.passes(config.steps):.2f} passes "
        f"over the store.\n{layout} on {world.device.type}, {'bf16' if learner.bf16 else 'fp32'}"
        f"{', compiled' if learner.compiled else ''}; each takes {loop.feed.accumulation} × "
        f"{loop.feed.micro_size} sequences an update."
    )
