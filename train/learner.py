"""The model and its optimiser: one update, one evaluation, and the tensors that a checkpoint holds."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from lrplan.models import Llama, ModelConfig
from lrplan.train import hardware, parallel
from lrplan.train.assembly import assemble
from lrplan.train.config import TrainConfig
from lrplan.train.feed import MicroBatch
from lrplan.train.graphs import GraphedPasses
from lrplan.train.optimizers import build_optimizers
from lrplan.train.spikes import SpikeGuard
from lrplan.train.tracking.progress import say
from lrplan.train.world import World


@torch.no_grad()
def mean_loss(model: Llama, batches: Iterable[MicroBatch], world: World, bf16: bool) -> float:
    """The loss in nats a token, over the batches of all processes."""
    totals = torch.zeros(2, dtype=torch.float64, device=world.device)
    for micro in batches:
        totals[0] += _loss(model, micro, bf16).double() * micro.sequences
        totals[1] += micro.sequences
    parallel.reshard(model)
    loss, sequences = world.sum(totals).tolist()
    return loss / sequences


def _loss(module: torch.nn.Module, micro: MicroBatch, bf16: bool) -> Tensor:
    # Only the outermost autocast clears the cache of cast weights. Inside another, even one that is disabled,
    # every step would use the first step's weights.
    with torch.autocast(micro.tokens.device.type, torch.bfloat16, enabled=bf16, cache_enabled=False):
        return module(micro.tokens, micro.targets)


class Learner:
    """Nothing in `update` waits for the device: its figures stay there until they are asked for."""

    def __init__(self, model_config: ModelConfig, config: TrainConfig, world: World) -> None:
        self.config, self.world = config, world
        device = world.device
        self.bf16 = hardware.uses_bf16(config.precision, device, model_config.width)
        self.compiled = self._can_compile()
        self.gathers_bf16 = config.fsdp_bf16 and config.parallel == "fsdp" and world.size > 1 and self.bf16
        if config.fsdp_bf16 and not self.gathers_bf16:
            self._say("--fsdp-bf16 has no effect: it needs --parallel fsdp, several processes and bf16.")
        if config.cuda_graphs and device.type != "cuda":
            self._say("--cuda-graphs records nothing on a CPU.")
        if device.type == "cpu":
            hardware.keep_freed_memory()
        else:  # TF32 for what autocast leaves in fp32
            torch.set_float32_matmul_precision("highest" if config.precision == "fp32" else "high")

        self.model, self.module = assemble(model_config, config, world, self.compiled, self.gathers_bf16)
        self.parameters = dict(self.model.named_parameters())
        self.optimizers = build_optimizers(self.parameters, model_config, config, world, self.bf16)
        self.copied: torch.cuda.Event | None = None  # until then, a save is reading the tensors
        self._good_updates = torch.zeros((), dtype=torch.int64, device=device)
        self.spikes = SpikeGuard(config.skip_spikes, device)
        self._broken = torch.zeros((), dtype=torch.bool, device=device)
        if isinstance(self.module, DistributedDataParallel):
            self._settle_buckets()
        self._graph: GraphedPasses | None = None
        if config.cuda_graphs:
            loss_of = partial(_loss, self.model, bf16=self.bf16)
            self._graph = GraphedPasses(loss_of, list(self.parameters.values()), self._blank(), world)

    def _say(self, message: str) -> None:
        if self.world.is_leader:
            say(message)

    def _can_compile(self) -> bool:
        device, chosen = self.world.device, self.config.compile
        if not (device.type == "cuda" if chosen is None else chosen):
            return False
        if obstacle := self.world.first(hardware.compile_obstacle(device)):
            self._say(f"Warning: training without torch.compile, which is slower. {obstacle}")
        return not obstacle

    def describe(self) -> str:
        device = self.world.device.type
        used = {
            "compiled": self.compiled,
            "gathered in bf16": self.gathers_bf16,
            "CUDA graphs": self._graph and device == "cuda",
        }
        return ", ".join([device, "bf16" if self.bf16 else "fp32", *filter(used.get, used)])

    def _settle_buckets(self) -> None:
        """DDP regroups its gradients after the first backward pass, which changes the order of their sums.

        Spend that pass on nothing, or the first update after a resume would differ from an unbroken run's.
        """
        _loss(self.module, self._blank(), self.bf16).backward()
        self.zero_grad()

    def _blank(self) -> MicroBatch:
        _, size = self.config.micro_batches(self.world.size)
        blank = torch.zeros((size, self.config.seq_len), dtype=torch.int64, device=self.world.device)
        return MicroBatch(blank, blank, size)

    def backward(self, batch: Sequence[MicroBatch]) -> Tensor:
        """Give the parameters the mean gradient of all processes. Returns this process's loss."""
        if self._graph:
            return self._graph.backward(batch)
        sequences = sum(micro.sequences for micro in batch)
        loss = torch.zeros((), device=self.world.device)
        for micro in batch:
            with parallel.gradient_sync(self.module, enabled=micro is batch[-1]):
                part = _loss(self.module, micro, self.bf16) * (micro.sequences / sequences)
                part.backward()
            loss += part.detach()
        return loss

    def update(self, batch: Sequence[MicroBatch], lr: float) -> tuple[Tensor, Tensor]:
        """One optimiser step. Returns this process's loss, and the global gradient norm before clipping."""
        loss = self.backward(batch)
        norm: Any = torch.nn.utils.get_total_norm(
            [p.grad for p in self.parameters.values() if p.grad is not None]
        )
        if hasattr(norm, "full_tensor"):  # FSDP
            norm = norm.full_tensor()
        self._broken |= ~norm.isfinite()
        self._good_updates += ~self._broken
        divisor = (norm / self.config.clip).clamp(min=1.0) if self.config.clip else None
        skip = self._broken | self.spikes.skips(norm)
        if self.copied is not None:
            torch.cuda.current_stream().wait_event(self.copied)
            self.copied = None
        for optimizer in self.optimizers:
            optimizer.step(lr, divisor, skip)
        self.zero_grad()
        return loss, norm

    def zero_grad(self) -> None:
        for p in self.parameters.values():
            p.grad = None

    def good_updates(self) -> int:
        """The updates applied so far. It stops growing at the first gradient that is not finite."""
        return int(self._good_updates.item())

    def evaluate(self, batches: Iterable[MicroBatch]) -> float:
        return mean_loss(self.model, batches, self.world, self.bf16)

    def tensors(self) -> dict[str, Tensor]:
        """The live weights and optimiser state, by names that do not depend on the layout."""
        named = {f"model.{name}": p.detach() for name, p in self.parameters.items()}
        for optimizer in self.optimizers:
            named |= {f"optimizer.{name}": tensor for name, tensor in optimizer.tensors().items()}
        return named

    def set_step(self, step: int, gradients: dict[str, Any] | None = None) -> None:
        self._good_updates.fill_(step)
        applied = step - self.spikes.restore(step, gradients)
        for optimizer in self.optimizers:
            optimizer.set_updates(applied)
