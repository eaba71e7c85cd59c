"""A run's model, built on its devices and spread over the processes."""

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from lrplan.models import Llama, ModelConfig
from lrplan.train import parallel
from lrplan.train.config import TrainConfig
from lrplan.train.world import World


def assemble(
    shape: ModelConfig, config: TrainConfig, world: World, compiled: bool, gather_bf16: bool
) -> tuple[Llama, nn.Module]:
    """The model, and what to call for training. With --init its weights are left to be loaded."""
    torch.default_generator.manual_seed(config.seed)  # a GPU's generator is never used
    if config.init:
        with torch.device("meta"):
            model = Llama(shape)
    else:
        model = Llama(shape).to(world.device)  # drawn on the CPU: the same start on any hardware
    model.activation_checkpointing = config.activation_checkpointing
    if compiled:
        # Block by block, DDP's reductions already overlap; torch would split each graph again for that.
        torch._dynamo.config.optimize_ddp = False
        torch._dynamo.config.recompile_limit = 256  # a sweep may have more shapes than torch's 8
        model.compile_parts()
    if world.size > 1 and config.parallel == "fsdp":
        parallel.shard(model, world, gather_bf16)
    if config.init:  # memory is taken only now, and only for this process's shards
        for weight in model.to_empty(device=world.device).parameters():
            nn.init.zeros_(weight)
    if world.size > 1 and config.parallel == "ddp" and not config.cuda_graphs:
        return model, DistributedDataParallel(model, gradient_as_bucket_view=True)
    return model, model
