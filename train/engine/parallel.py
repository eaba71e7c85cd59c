"""FSDP2: shard a model over the processes, and reach the tensors that it has sharded."""

from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from lrplan.models import Llama
from lrplan.train.machine.distributed import World


def shard(model: Llama, world: World, gather_bf16: bool) -> None:
    """In place. The parameters keep their names."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    mesh = init_device_mesh(world.device.type, (world.size,))
    # Autocast would round the matrices anyway. Gradients are still summed in fp32, and the inputs are not
    # cast: the residual stream and the rotary angles need their precision.
    narrow = MixedPrecisionPolicy(torch.bfloat16, reduce_dtype=torch.float32, cast_forward_inputs=False)
    for block in model.blocks:
        fully_shard(block, mesh=mesh, mp_policy=narrow if gather_bf16 else MixedPrecisionPolicy())
    fully_shard(model, mesh=mesh)  # the embedding stays in the root's group: the loss needs it too


def local(tensor: Any) -> Tensor:
    """What this process holds of it."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor
