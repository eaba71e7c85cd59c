"""A run's model, built on its devices with its kernels, and spread over the processes."""

import torch
import torch.utils.deterministic
from torch import nn

from lrplan.models import Llama, ModelConfig
from lrplan.models.kernels import choice
from lrplan.models.kernels.cuda import triton_obstacle
from lrplan.train.engine import parallel
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import warn


def assemble(
    shape: ModelConfig, config: TrainConfig, world: World, compiled: bool, bf16: bool, gather_bf16: bool
) -> Llama:
    """With --init its weights are left to be loaded."""
    torch.default_generator.manual_seed(config.seed)  # a GPU's generator is never used
    if config.init:
        with torch.device("meta"):
            model = Llama(shape)
    else:
        model = Llama(shape).to(world.device)  # drawn on the CPU: the same start on any hardware
    model.activation_checkpointing = config.activation_checkpointing
    model.formulas = choice.eager_kernels(shape, world.device)
    if compiled:
        _compile(model, config, world, bf16)
    if world.device.type == "cuda":
        # torch's attention, and the gradient of a small embedding, otherwise sum in no fixed order.
        torch.use_deterministic_algorithms(config.deterministic)
        torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    if world.size > 1 and config.parallel == "fsdp":
        parallel.shard(model, world, gather_bf16)
    if config.init:  # memory is taken only now, and only for this process's shards
        for weight in model.to_empty(device=world.device).parameters():
            nn.init.zeros_(weight)
    return model


def _compile(model: Llama, config: TrainConfig, world: World, bf16: bool) -> None:
    shape, device = model.config, world.device
    triton = choice.triton_suits(shape, device, config.seq_len, bf16)
    if triton and (obstacle := world.first(triton_obstacle(shape, device, config.seq_len))):
        warn(f"lrplan's attention does not run on this GPU ({obstacle}). Training with torch's instead.")
        triton = False
    # Block by block, DDP's reductions already overlap; torch would split each graph again for that.
    torch._dynamo.config.optimize_ddp = False
    torch._dynamo.config.recompile_limit = 256  # a sweep may have more shapes than torch's 8
    # Otherwise the compiler times several orders of a sum, and its cache keeps whichever won that day.
    options = {"deterministic": config.deterministic}
    choice.compile_parts(
        model, choice.compiled_kernels(shape, device, config.seq_len, triton), options=options
    )
