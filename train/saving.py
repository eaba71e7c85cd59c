"""Write and read a checkpoint's tensors: torch.distributed.checkpoint, in safetensors."""

import shutil
import warnings
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.api import CheckpointException
from torch.distributed.tensor import DTensor

from lrplan.records import RunError
from lrplan.records.files import sync
from lrplan.train.failures import SaveFailed
from lrplan.train.job import Job
from lrplan.train.world import World

FILE_BYTES = 64 << 20  # the writer copies an entire file in memory, so keep files small
# On a CPU, a larger state is written as it is while training waits. A copy would add a third to the peak.
LARGEST_CPU_COPY = 256 << 20

warnings.filterwarnings("ignore", message="torch.distributed is disabled, unavailable or uninitialized")


def load_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Fill `tensors` in place, whatever layout saved them. A missing name or another shape is refused."""
    try:
        dcp.load(dict(tensors), storage_reader=dcp.HuggingFaceStorageReader(str(path)), no_dist=True)
    except CheckpointException as error:
        raise RunError(
            f"{path} does not fit this run: {_cause(error)} Use the run's own checkpoints."
        ) from None


class Saver:
    """Training waits only for a copy of the tensors. A thread writes, publishes and prunes."""

    def __init__(self, job: Job, world: World) -> None:
        self.job, self.world = job, world
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="saver")
        self._pending: Future[None] | None = None

    def save(self, step: int, tensors: Mapping[str, Tensor], about: dict[str, Any], last: bool) -> None:
        """`about` goes into the manifest. After the `last` save a CPU's tensors stay, so need no copy."""
        self.wait()
        files = _assign_files(tensors)
        in_place = self.world.device.type == "cpu" and self.job.checkpoint_bytes > LARGEST_CPU_COPY
        # Each process writes its own shards. What all of them hold alike is shared out, file by file.
        copies = {
            name: tensor.to("cpu", copy=not (last or in_place))
            for name, tensor in tensors.items()
            if isinstance(tensor, DTensor) or files[name] % self.world.size == self.world.rank
        }
        self._pending = self._thread.submit(self._write, step, copies, files, about)
        if in_place:
            wait([self._pending])

    def has_failed(self) -> bool:
        return self._pending is not None and self._pending.done() and self._pending.exception() is not None

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def _write(
        self, step: int, copies: dict[str, Tensor], files: dict[str, int], about: dict[str, Any]
    ) -> None:
        run, world = self.job.run, self.world
        partial = run.checkpoints.partial(step)
        # Without save_distributed, FSDP's shards overwrite each other, and load with no error.
        writer = dcp.HuggingFaceStorageWriter(str(partial), fqn_to_index_mapping=files, save_distributed=True)
        writer.per_thread_copy_ahead = 0  # else it waits on a CUDA stream, and opens GPU 0 from every rank
        try:
            dcp.save(copies, storage_writer=writer, process_group=world.saving, no_dist=world.size == 1)
            world.lead(lambda: self._publish(step, about), group=world.saving)
        except (CheckpointException, OSError) as error:
            if world.is_leader:
                shutil.rmtree(partial, ignore_errors=True)
            raise SaveFailed(self.job, f"the checkpoint of step {step}", _cause(error)) from None

    def _publish(self, step: int, about: dict[str, Any]) -> None:
        run = self.job.run
        sync(run.metrics_path)  # a checkpoint must not outlive the rows that lead to it
        run.checkpoints.publish(
            step, kept=self.job.is_kept(step), least_bytes=self.job.checkpoint_bytes, **about
        )
        if not self.job.replays:
            run.set_status("running", step)
            self.job.retention.prune(run.checkpoints)


def _assign_files(tensors: Mapping[str, Tensor]) -> dict[str, int]:
    files, index, filled = {}, 1, 0
    for name, tensor in tensors.items():
        size = tensor.numel() * tensor.element_size()
        if filled and filled + size > FILE_BYTES:
            index, filled = index + 1, 0
        files[name], filled = index, filled + size
    return files


def _cause(error: BaseException) -> str:
    if isinstance(error, CheckpointException):
        error = next(iter(error.failures.values()))[0]
    return (getattr(error, "strerror", None) or str(error)).rstrip(".") + "."
