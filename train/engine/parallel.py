"""Spread a model over the processes, with DDP or FSDP2."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from lrplan.models import Llama
from lrplan.train.machine.distributed import World


def shard(model: Llama, world: World, gather_bf16: bool = False) -> None:
    """With FSDP, in place. The parameters keep their names."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    mesh = init_device_mesh(world.device.type, (world.size,))
    # Autocast would round the matrices anyway. Gradients are still summed in fp32, and the inputs are not
    # cast: the residual stream and the rotary angles need their precision.
    narrow = MixedPrecisionPolicy(torch.bfloat16, reduce_dtype=torch.float32, cast_forward_inputs=False)
    for block in model.blocks:
        fully_shard(block, mesh=mesh, mp_policy=narrow if gather_bf16 else MixedPrecisionPolicy())
    fully_shard(model, mesh=mesh)  # the embedding stays in the root's group: the loss needs it too


@contextmanager
def gradient_sync(module: Any, enabled: bool) -> Iterator[None]:
    """Whether the forward and backward pass inside reduces gradients over the processes."""
    if hasattr(module, "set_requires_gradient_sync"):
        module.set_requires_gradient_sync(enabled)
    if isinstance(module, DistributedDataParallel) and not enabled:
        with module.no_sync():
            yield
    else:
        yield


def reshard(module: Any) -> None:
    """FSDP leaves the root's parameters gathered after a forward pass, expecting a backward pass."""
    if hasattr(module, "reshard"):
        module.reshard()
