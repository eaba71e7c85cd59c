"""A run's model, built on its devices and spread over the processes."""

import torch
from torch import nn

from lrplan.models import Llama, ModelConfig
from lrplan.train import parallel
from lrplan.train.config import TrainConfig
from lrplan.train.world import World


def assemble(
    shape: ModelConfig, config: TrainConfig, world: World, compiled: bool, gather_bf16: bool
) -> tuple[Llama, nn.Module]:
    """The model, and what to call for training."""
    torch.default_generator.manual_seed(config.seed)  # a GPU's generator is never used
    model = Llama(shape).to(world.device)  # drawn on the CPU: the same start on any hardware
    model.activation_checkpointing = config.activation_checkpointing
    if compiled:
        # Block by block, DDP's reductions already overlap; torch would split each graph again for that.
        torch._dynamo.config.optimize_ddp = False
        torch._dynamo.config.recompile_limit = 256  # a sweep may have more shapes than torch's 8
        model.compile_parts()
    if config.cuda_graphs:
        return model, model
    return model, parallel.distribute(model, config.parallel, world, gather_bf16)
