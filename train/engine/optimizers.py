"""The optimizers behind one interface, so that the learner, the loop and the checkpoints know neither.

Each has the methods of `AdamW`, and none of those waits for the device.
"""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from lrplan.models import ModelConfig
from lrplan.train.engine.muon import Muon
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig

MOMENTS = ("exp_avg", "exp_avg_sq")


def build_optimizers(
    parameters: Mapping[str, Tensor], shape: ModelConfig, config: TrainConfig, world: World, bf16: bool
) -> list["AdamW | Muon"]:
    """Each parameter belongs to one of them. Only the blocks' matrices have weight decay."""
    parts = {
        f"blocks.{layer}.{kind}.weight": rows
        for kind, (rows, _) in shape.block_matrices.items()
        for layer in range(shape.layers)
    }
    if config.optimizer == "adamw":
        return [AdamW(parameters, parts, config)]
    rest = {name: p for name, p in parameters.items() if name not in parts}
    dtype = torch.bfloat16 if bf16 else torch.float32
    muon = Muon(parameters, parts, config.betas[0], config.weight_decay, world, dtype)
    return [AdamW(rest, (), config), muon]


class AdamW:
    """torch's fused kernel, through its functional form, which a CUDA graph can record as it is."""

    def __init__(
        self, parameters: Mapping[str, Tensor], decayed: Collection[str], config: TrainConfig
    ) -> None:
        self._parameters, self._betas = parameters, config.betas
        self._groups = [
            (config.weight_decay, [name for name in parameters if name in decayed]),
            (0.0, [name for name in parameters if name not in decayed]),
        ]
        self._moments = {
            f"{name}.{kind}": torch.zeros_like(p) for name, p in parameters.items() for kind in MOMENTS
        }
        self.updates = {name: torch.zeros((), device=p.device) for name, p in parameters.items()}

    @torch.no_grad()
    def step(self, lr: Tensor, divisor: Tensor | None, skip: Tensor) -> None:
        """Update by the gradients over `divisor`, which clips them. The gradients may be overwritten.

        If `skip` is true, neither the weights nor the state change, whatever the gradients hold.
        """
        for weight_decay, names in self._groups:
            weights: list[Any] = [self._parameters[name] for name in names]
            means, squares = ([self._moments[f"{name}.{kind}"] for name in names] for kind in MOMENTS)
            # Two of its inputs are meant for loss scaling. One divides the gradient as it is read, which
            # clips at no cost. The other skips the update, which keeps a NaN out with no look from the host.
            adamw(
                weights,
                [weight.grad for weight in weights],
                means,
                squares,
                [],
                [self.updates[name] for name in names],
                fused=True,
                grad_scale=divisor,
                found_inf=skip.float(),
                amsgrad=False,
                beta1=self._betas[0],
                beta2=self._betas[1],
                lr=lr,
                weight_decay=weight_decay,
                eps=1e-8,
                maximize=False,
            )

    def tensors(self) -> dict[str, Tensor]:
        """The live state, as `PARAMETER.KIND`. It exists before the first step, so a load can fill it."""
        return self._moments

    def set_updates(self, count: int) -> None:
        """After a load: how many updates were applied."""
        for updates in self.updates.values():
            updates.fill_(count)
