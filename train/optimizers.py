"""The optimizers behind one interface, so that the learner, the loop and the checkpoints know neither."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from lrplan.models import ModelConfig
from lrplan.train.config import TrainConfig
from lrplan.train.muon import Muon
from lrplan.train.world import World

MOMENTS = ("exp_avg", "exp_avg_sq")


class Optimizer(Protocol):
    """Owns some of the parameters. No method waits for the device."""

    def step(self, lr: float, divisor: Tensor | None, skip: Tensor) -> None:
        """Update by the gradients over `divisor`, which clips them. The gradients may be overwritten.

        If `skip` is true, neither the weights nor the state change, whatever the gradients hold.
        """

    def tensors(self) -> dict[str, Tensor]:
        """The live state, as `PARAMETER.KIND`. It exists before the first step, so a load can fill it."""

    def set_updates(self, count: int) -> None:
        """After a load: how many updates were applied."""


def build_optimizers(
    parameters: Mapping[str, Tensor], shape: ModelConfig, config: TrainConfig, world: World, bf16: bool
) -> list[Optimizer]:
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
    def __init__(
        self, parameters: Mapping[str, Tensor], decayed: Collection[str], config: TrainConfig
    ) -> None:
        self._parameters = parameters
        groups: list[dict[str, Any]] = [
            {"params": [p for name, p in parameters.items() if name in decayed]},
            {"params": [p for name, p in parameters.items() if name not in decayed], "weight_decay": 0.0},
        ]
        self.fused: Any = torch.optim.AdamW(
            groups, betas=config.betas, weight_decay=config.weight_decay, fused=True
        )
        for p in parameters.values():
            moments = {name: torch.zeros_like(p) for name in MOMENTS}
            self.fused.state[p] = {"step": torch.zeros((), device=p.device), **moments}

    def step(self, lr: float, divisor: Tensor | None, skip: Tensor) -> None:
        # Fused AdamW has two inputs meant for loss scaling. One divides the gradient as it is read, which
        # clips at no cost. The other skips the update, which keeps a NaN out with no look from the host.
        self.fused.grad_scale, self.fused.found_inf = divisor, skip.float()
        for group in self.fused.param_groups:
            group["lr"] = lr
        self.fused.step()

    def tensors(self) -> dict[str, Tensor]:
        state = self.fused.state
        return {f"{name}.{kind}": state[p][kind] for name, p in self._parameters.items() for kind in MOMENTS}

    def set_updates(self, count: int) -> None:
        for state in self.fused.state.values():
            state["step"].fill_(count)
