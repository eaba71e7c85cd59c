"""Failures of training that are no mistake in the command."""

from lrplan.analysis.logs.health import Health
from lrplan.records import Run
from lrplan.records.ranks import local_world_size
from lrplan.train.jobs.command_line import rollback
from lrplan.train.jobs.job import Job
from lrplan.train.machine.memory import host_bytes, host_memory
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import ConfigError


def size_text(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def _last_checkpoint(job: Job) -> str:
    saved = job.run.checkpoints.steps()
    return f"The last checkpoint, of step {saved[-1]}, is intact." if saved else "There is no checkpoint yet."


def trouble_text(job: Job, health: Health) -> str:
    how, command = rollback(job.run, health)
    way_back = f"{how}\n  {command}" if command else f"{how} {health.remedy}".lstrip()
    return f"{health.describe(str(job.run.path))} {way_back}"


class Diverged(RuntimeError):
    def __init__(self, job: Job, health: Health, failed_at: int | None = None) -> None:
        self.step = failed_at or health.bad_step
        stopped = (
            f"Training stopped before the update of step {failed_at}, whose batch `lrplan batch` prints with "
            f"--step {failed_at}. {_last_checkpoint(job)}\n"
        )
        super().__init__(stopped * bool(failed_at) + trouble_text(job, health))


class SaveFailed(RuntimeError):
    def __init__(self, job: Job, what: str, cause: str) -> None:
        super().__init__(
            f"Could not write {what} in {job.run.folder}: {cause} A checkpoint needs "
            f"{size_text(job.checkpoint_bytes)} free. {_last_checkpoint(job)} "
            "Make room, and give the same command again."
        )


class FolderDeleted(RuntimeError):
    def __init__(self, run: Run) -> None:
        super().__init__(
            f"{run.path} was deleted or moved while it trained. If it was moved, its checkpoints went with "
            "it: give the command again with its new place as --out."
        )


class OutOfMemory(RuntimeError):
    def __init__(self, config: TrainConfig, processes: int, on_gpu: bool) -> None:
        size, auto = config.micro_batches(processes)[1], config.micro_batch_size == "auto"
        remedies = {
            f"--micro-batch-size {size // 2}{'' if auto else ' (or auto)'}": size > 1,
            "--activation-checkpointing": not config.activation_checkpointing,
            "--no-cuda-graphs": config.cuda_graphs is not False and on_gpu,
            "--parallel fsdp on several processes": config.parallel != "fsdp" or processes == 1,
            "more processes": config.parallel == "fsdp" and processes > 1,
        }
        advice = ", or with ".join(remedy for remedy, helps in remedies.items() if helps)
        super().__init__(
            f"The device ran out of memory at a micro-batch size of {size}. Give the command again "
            f"with {advice}. The batches and the learning rates stay the same. If the model itself is too "
            "large, start another run with a smaller --width or fewer --layers."
        )


def require_host_memory(job: Job, processes: int, on_gpu: bool) -> None:
    """The kernel would kill the job without a word."""
    local = local_world_size()
    if (needed := host_bytes(job.config, job.model, processes, on_gpu)) > (there := host_memory(local)):
        each = f" in each of the node's {local} processes" if local > 1 else ""
        raise ConfigError(
            f"A model of {job.model.parameters:,} parameters needs at least {size_text(needed)} of memory on "
            f"the host{each}, and can have {size_text(there)}. Give a smaller --width, fewer --layers or "
            "another --preset, or give the job more memory (in Slurm, with --mem)."
        )


def require_layout(config: TrainConfig, processes: int) -> None:
    if config.cuda_graphs and config.parallel == "fsdp" and processes > 1:
        raise ConfigError(
            "--cuda-graphs needs weights that stay in place, and --parallel fsdp gathers them anew for each "
            "pass. Give --parallel ddp, or --no-cuda-graphs."
        )
