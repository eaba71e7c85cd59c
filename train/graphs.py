"""`--cuda-graphs`: one micro-batch's forward and backward pass, recorded once and launched as one piece.

torch.compile's own mode does not fit here. It records each block apart, and its replays overwrite
gradients that are still accumulating. The optimiser stays outside, so its learning rate is a plain number.
"""

import gc
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lrplan.train.feed import MicroBatch
from lrplan.train.world import World

WARMUP = 3  # passes, in which torch compiles, tunes its kernels and allocates workspaces


def record(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """What repeats the kernels of `work`, on the same addresses. A CPU just does the work again."""
    if device.type != "cuda":
        return work
    # Autograd remembers the stream of each node, so the warmup must use the stream that records.
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(WARMUP):
            work()
    gc.collect()  # freeing an earlier run's graph would break the recording
    # In the global mode, so would any call to CUDA from NCCL's watchdog or another thread.
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        work()
    return graph.replay


class GraphedPasses:
    """All that changes between passes lies in tensors that never move: inputs, weights and gradients.

    DDP's hooks would not run in a replay. So this takes DDP's place, with one all-reduce an update.
    """

    def __init__(
        self,
        loss_of: Callable[[MicroBatch], Tensor],
        parameters: Sequence[Tensor],
        blank: MicroBatch,
        world: World,
    ) -> None:
        self._world, self._parameters = world, parameters
        self._input = MicroBatch(blank.tokens.clone(), blank.targets.clone(), blank.sequences)
        self._share, self._loss = (torch.zeros((), device=world.device) for _ in range(2))
        sizes = [p.numel() for p in parameters]
        self._flat = torch.zeros(sum(sizes), device=world.device)
        self._grads = [part.view_as(p) for part, p in zip(self._flat.split(sizes), parameters, strict=True)]
        for p in parameters:
            world.copy_leaders(p.detach())  # as DDP does: unlike CPUs may draw unlike weights

        def one_pass() -> None:
            part = loss_of(self._input) * self._share
            part.backward()
            self._loss.add_(part.detach())

        self._clear()
        self._replay = record(one_pass, world.device)

    def _clear(self) -> None:
        self._flat.zero_()
        self._loss.zero_()
        for p, grad in zip(self._parameters, self._grads, strict=True):
            p.grad = grad  # autograd adds in place to a gradient that exists

    def backward(self, batch: Sequence[MicroBatch]) -> Tensor:
        """Give the parameters the mean gradient of all processes. Returns this process's loss."""
        self._clear()
        sequences = sum(micro.sequences for micro in batch)
        for micro in batch:
            self._input.tokens.copy_(micro.tokens)
            self._input.targets.copy_(micro.targets)
            self._share.fill_(micro.sequences / sequences)
            self._replay()
        if self._world.size > 1:
            self._world.sum(self._flat).div_(self._world.size)
        return self._loss.clone()
