"""Write a checkpoint's tensors as safetensors, in the form that torch.distributed.checkpoint reads."""

import json
import shutil
import warnings
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from safetensors import safe_open
from torch import Tensor
from torch.distributed.checkpoint.api import CheckpointException
from torch.distributed.tensor import DTensor

from lrplan.records import RunError
from lrplan.records.checkpoints import Checksums
from lrplan.records.divergence import read_divergence
from lrplan.records.files import sync
from lrplan.train.engine.parallel import local
from lrplan.train.jobs.errors import SaveFailed, size_text, trouble_text
from lrplan.train.jobs.job import Job
from lrplan.train.jobs.verdict import judge
from lrplan.train.machine.distributed import World
from lrplan.train.machine.memory import LARGEST_CPU_COPY
from lrplan.train.tracking.progress import say

FILE_BYTES = 512 << 20  # a reader maps an entire file into memory
WRITERS = 4  # threads, which hash and write a file each
BUFFER_VALUES = 16 << 20  # a power of two, since torch rounds pinned memory up to one

warnings.filterwarnings("ignore", message="torch.distributed is disabled, unavailable or uninitialized")


def load_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Fill `tensors` in place, whatever layout saved them. A model of another shape is refused."""
    for file in path.glob("*.safetensors"):
        with safe_open(file, "pt") as stored:
            others = set(stored.keys()) - tensors.keys()
        if any(name.startswith("model.") for name in others):
            raise RunError(f"{path} does not fit this run: its model has more weights. Use the run's own.")
    try:
        dcp.load(dict(tensors), storage_reader=dcp.HuggingFaceStorageReader(str(path)), no_dist=True)
    except CheckpointException as error:
        cause = _cause(next(iter(error.failures.values()))[0])
        raise RunError(f"{path} does not fit this run: {cause} Use the run's own checkpoints.") from None


class _TensorFile:
    """One safetensors file. That library cannot hash a file as it writes it, so the header is made here."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.names, self.values = list(tensors), 0
        self.buffers: list[Tensor] = []
        entries: dict[str, Any] = {}
        places = {}
        for name, tensor in tensors.items():
            shard = local(tensor)
            span = [4 * self.values, 4 * (self.values + shard.numel())]
            entries[name] = {"dtype": "F32", "shape": shard.shape, "data_offsets": span}
            corner = tensor.__create_chunk_list__()[0].offsets if isinstance(tensor, DTensor) else None
            places[name] = {"saved_offsets": corner or [0] * shard.ndim}
            self.values += shard.numel()
        metadata = {"format": "pt", "DCP_VERSION": "1.0", "DCP_SHARDING_INFO": json.dumps(places)}
        text = json.dumps({"__metadata__": metadata} | entries).encode()
        text += b" " * (-len(text) % 8)  # aligns the values
        self.header = len(text).to_bytes(8, "little") + text

    def allocate(self, pinned: bool) -> None:
        sizes = (min(BUFFER_VALUES, self.values - first) for first in range(0, self.values, BUFFER_VALUES))
        self.buffers = [torch.empty(size, dtype=torch.float32, pin_memory=pinned) for size in sizes]

    def sources(self, tensors: Mapping[str, Tensor]) -> list[Tensor]:
        return [local(tensors[name]).float().contiguous().view(-1) for name in self.names]

    def copy(self, tensors: Mapping[str, Tensor]) -> None:
        """Lay the values end to end across the buffers."""
        rest = iter(self.buffers)
        room = next(rest)
        for source in self.sources(tensors):
            while len(source) > len(room):
                room.copy_(source[: len(room)], non_blocking=True)
                source, room = source[len(room) :], next(rest)
            room[: len(source)].copy_(source, non_blocking=True)
            room = room[len(source) :]

    def parts(self, tensors: Mapping[str, Tensor]) -> list[bytes | memoryview]:
        """Its bytes: from the buffers, or where it has none, from the live tensors."""
        return [self.header, *(values.numpy().data for values in self.buffers or self.sources(tensors))]


class Saver:
    """Copies this process's part of the tensors into buffers. A thread writes, publishes and prunes."""

    def __init__(self, job: Job, world: World, tensors: Mapping[str, Tensor]) -> None:
        self.job, self.world = job, replace(world, control=world.saving)
        self._files = _own_files(tensors, world)
        self._in_place = world.device.type == "cpu" and job.checkpoint_bytes > LARGEST_CPU_COPY
        self._stream = torch.cuda.Stream(world.device) if world.device.type == "cuda" else None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="saver")
        self._pending: Future[None] | None = None
        if not self._in_place:  # pinning is slow, so it is done once, while training starts
            self._pending = self._thread.submit(self._allocate)

    def save(
        self, step: int, tensors: Mapping[str, Tensor], about: dict[str, Any]
    ) -> torch.cuda.Event | None:
        """`about` goes into the manifest. On a GPU, the tensors must not change until the returned event."""
        self.wait()
        copied = None
        if self._stream is not None:
            self._stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(self._stream):
                self._copy(tensors)
            copied = torch.cuda.Event(blocking=True)  # a thread that waits for it sleeps
            copied.record(self._stream)
        elif not self._in_place:
            self._copy(tensors)
        # The thread holds on to `tensors`, so their memory is not reused while the stream reads it.
        self._pending = self._thread.submit(self._write, step, tensors, about, copied)
        if self._in_place:
            wait([self._pending])
        return copied

    def has_failed(self) -> bool:
        return self._pending is not None and self._pending.done() and self._pending.exception() is not None

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def _allocate(self) -> None:
        if pinned := self._stream is not None:
            torch.cuda.set_device(self.world.device)  # for good: a new thread would open a context on GPU 0
        try:
            for file in self._files.values():
                file.allocate(pinned)
        except RuntimeError as error:
            raise RunError(
                f"Saving needs {size_text(self.job.checkpoint_bytes / self.world.size)} of host memory for "
                f"each process, and could not get it: {_cause(error)} Give the job more memory."
            ) from None

    def _copy(self, tensors: Mapping[str, Tensor]) -> None:
        for file in self._files.values():
            file.copy(tensors)

    def _write(
        self, step: int, tensors: Mapping[str, Tensor], about: dict[str, Any], copied: torch.cuda.Event | None
    ) -> None:
        if copied is not None:
            copied.synchronize()
        checkpoints, parts = self.job.run.checkpoints, [file.parts(tensors) for file in self._files.values()]
        outcome: Checksums | OSError
        try:
            with ThreadPoolExecutor(WRITERS, thread_name_prefix="writer") as writers:
                written = writers.map(partial(checkpoints.write, step), self._files, parts)
                outcome = dict(zip(self._files, written, strict=True))
        except OSError as error:
            outcome = error  # the other processes are waiting to hear
        try:
            self.world.lead(partial(self._publish, step, self.world.gather(outcome), about))
        except OSError as error:
            if self.world.is_leader:
                shutil.rmtree(checkpoints.partial(step), ignore_errors=True)
            raise SaveFailed(self.job, f"the checkpoint of step {step}", _cause(error)) from None

    def _publish(self, step: int, outcomes: list[Checksums | OSError], about: dict[str, Any]) -> None:
        run, files = self.job.run, {}
        for outcome in outcomes:
            if isinstance(outcome, OSError):
                raise outcome
            files.update(outcome)
        sync(run.metrics_path)  # a checkpoint must not outlive the rows that lead to it
        run.checkpoints.publish(step, files=files, least_bytes=self.job.checkpoint_bytes, **about)
        run.set_status("running", step)
        was_known, health = read_divergence(run), judge(self.job)
        run.checkpoints.prune(self.job.retention.surplus(run.checkpoints, healthy=health.step))
        if health.kind == "diverged" and not was_known and step < self.job.config.steps:
            say(f"Warning: {trouble_text(self.job, health)}\nThis run trains on, in case it recovers.")


def _own_files(tensors: Mapping[str, Tensor], world: World) -> dict[str, _TensorFile]:
    """This process's files, by name: its shards, and its share of what all hold alike."""
    files: list[dict[str, Tensor]] = []
    shares, filled = [0] * world.size, 0
    for name, tensor in tensors.items():
        size, writer = local(tensor).nbytes, world.rank
        if not isinstance(tensor, DTensor):
            writer = shares.index(min(shares))
            shares[writer] += size
        if writer != world.rank or not size:  # with few rows, the last processes hold none
            continue
        if not files or filled + size > FILE_BYTES:
            files.append({})
            filled = 0
        files[-1][name] = tensor
        filled += size
    return {f"shard-{world.rank:05d}-{n:05d}.safetensors": _TensorFile(own) for n, own in enumerate(files)}


def _cause(error: BaseException) -> str:
    return (getattr(error, "strerror", None) or str(error)).partition("\n")[0].rstrip(".") + "."
