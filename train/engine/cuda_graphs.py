"""CUDA graphs: a micro-batch's passes, an evaluation and the optimizer's step, each launched as one piece.

torch.compile's own mode does not fit here. It records each block apart, and its replays overwrite
gradients that are still accumulating.
"""

import gc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache

import torch
from torch import Tensor

from lrplan.models import ModelConfig
from lrplan.train.engine.loader import MicroBatch
from lrplan.train.machine import hardware
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig

WARMUP = 3  # runs, in which torch compiles, tunes its kernels and allocates workspaces
# Measured on an H100: the host's seconds to launch a layer of a micro-batch, and the share of its peak speed.
HOST_S, UTILIZATION = 1.5e-3, 0.4

Work = Callable[[], None]


def uses_graphs(model: ModelConfig, config: TrainConfig, world: World) -> bool:
    """One process never loses by them. Several can no longer reduce gradients during the backward pass."""
    if config.cuda_graphs is not None or world.device.type != "cuda":
        return bool(config.cuda_graphs)
    if world.size == 1:
        return True
    tokens = config.micro_batches(world.size)[1] * config.seq_len
    speed = UTILIZATION * (hardware.peak_flops(world.device) or hardware.PEAK_FLOPS["H100"])
    layer_s = tokens * model.flops_per_token(config.seq_len) / model.layers / speed
    return config.parallel == "ddp" and world.any(layer_s < HOST_S)


@cache  # cuBLAS keeps a workspace for each stream, so a new one for each run of a sweep would leak
def _recording_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def record(works: Sequence[Work], device: torch.device) -> list[Work]:
    """What repeats the kernels of each work, on the same addresses. A CPU just does the work again.

    The graphs share their memory, so a work must leave its results in tensors that were made before.
    """
    # Autograd remembers the stream of each node, so the warmup must use the stream that records.
    stream = _recording_stream(device) if device.type == "cuda" else None
    if stream is not None:
        stream.wait_stream(torch.cuda.current_stream())
    with nullcontext() if stream is None else torch.cuda.stream(stream):
        for work in [*works] * WARMUP:
            work()
    if stream is None:
        return list(works)
    gc.collect()  # freeing an earlier run's graph would break the recording
    graphs, pool = [torch.cuda.CUDAGraph() for _ in works], torch.cuda.graph_pool_handle()
    for graph, work in zip(graphs, works, strict=True):
        # In the global mode, so would any call to CUDA from NCCL's watchdog or another thread.
        with torch.cuda.graph(graph, pool, stream, capture_error_mode="thread_local"):
            work()
    return [graph.replay for graph in graphs]


class Graphs:
    """All that changes between launches lies in tensors that never move: inputs, weights and gradients.

    DDP's hooks would not run in a replay. So this takes DDP's place, with one all-reduce an update.
    `step` is recorded too, unless it is None. The warmup runs it, and must not change the weights.
    """

    def __init__(
        self,
        loss_of: Callable[..., Tensor],
        step: Work | None,
        parameters: Sequence[Tensor],
        blank: MicroBatch,
        world: World,
    ) -> None:
        self._world = world
        self._input = MicroBatch(blank.tokens.clone(), blank.targets.clone(), blank.sequences)
        self._share, self._loss = (torch.zeros((), device=world.device) for _ in range(2))
        sizes = [p.numel() for p in parameters]
        self._gradients = torch.zeros(sum(sizes), device=world.device)
        for p, grad in zip(parameters, self._gradients.split(sizes), strict=True):
            p.grad = grad.view_as(p)  # autograd adds in place to a gradient that exists
            world.copy_leaders(p.detach())  # as DDP does: unlike CPUs may draw unlike weights

        def train() -> None:
            part = loss_of(self._input, self._share)
            part.backward()
            self._loss.add_(part.detach())

        @torch.no_grad()
        def evaluate() -> None:
            self._loss.copy_(loss_of(self._input))

        works = [train, evaluate, step] if step else [train, evaluate]
        self._train, self._evaluate, *rest = record(works, world.device)
        self.step = rest[0] if rest else None

    def _load(self, micro: MicroBatch) -> None:
        self._input.tokens.copy_(micro.tokens)
        self._input.targets.copy_(micro.targets)

    def backward(self, batch: Sequence[MicroBatch]) -> Tensor:
        """Give the parameters the mean gradient of all processes. Returns this process's loss."""
        self._gradients.zero_()
        self._loss.zero_()
        sequences = sum(micro.sequences for micro in batch)
        for micro in batch:
            self._load(micro)
            self._share.fill_(micro.sequences / sequences)
            self._train()
        if self._world.size > 1:
            self._world.sum(self._gradients).div_(self._world.size)
        return self._loss.clone()

    def evaluate(self, micro: MicroBatch) -> Tensor:
        self._load(micro)
        self._evaluate()
        return self._loss.clone()
