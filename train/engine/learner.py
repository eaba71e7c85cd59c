"""The model and its optimiser: one update, one evaluation, and the tensors that a checkpoint holds."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import torch.utils.deterministic
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from lrplan.models import Llama, ModelConfig
from lrplan.models.kernels import choice
from lrplan.models.kernels.cuda import TritonKernels, triton_obstacle
from lrplan.train.engine.cuda_graphs import Graphs, uses_graphs
from lrplan.train.engine.loader import MicroBatch
from lrplan.train.engine.optimizers import build_optimizers
from lrplan.train.engine.parallel import shard, whole
from lrplan.train.engine.scoring import log_likelihoods
from lrplan.train.engine.spike_guard import SpikeGuard
from lrplan.train.jobs.tasks import Task
from lrplan.train.machine import hardware
from lrplan.train.machine.distributed import World
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import warn
from lrplan.train.tracking.progress import say


@torch.no_grad()
def mean_loss(loss_of: Callable[[MicroBatch], Tensor], batches: Iterable[MicroBatch], world: World) -> float:
    """The loss in nats a token, over the batches of all processes."""
    totals = torch.zeros(2, dtype=torch.float64, device=world.device)
    for micro in batches:
        totals[0] += loss_of(micro).double() * micro.sequences
        totals[1] += micro.sequences
    loss, sequences = world.sum(totals).tolist()
    return loss / sequences


def batch_loss(module: torch.nn.Module, bf16: bool, micro: MicroBatch, share: Tensor | float = 1.0) -> Tensor:
    # Only the outermost autocast clears the cache of cast weights. Inside another, even one that is disabled,
    # every step would use the first step's weights.
    with torch.autocast(micro.tokens.device.type, torch.bfloat16, enabled=bf16, cache_enabled=False):
        return module(micro.tokens, micro.targets, share)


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

        self.model = self._assemble(model_config)
        self.module: Any = self.model  # what to call for training
        self.parameters = dict(self.model.named_parameters())
        self.optimizers = build_optimizers(self.parameters, model_config, config, world, self.bf16)
        self.copied: torch.cuda.Event | None = None  # until then, a save is reading the tensors
        self.spikes = SpikeGuard(config.skip_spikes, device)
        self._lr, self._norm = (torch.zeros((), device=device) for _ in range(2))
        self._good_updates = torch.zeros((), dtype=torch.int64, device=device)
        self._broken = torch.zeros((), dtype=torch.bool, device=device)
        self._graphs: Graphs | None = None
        if uses_graphs(model_config, config, world):
            self._record()
        elif world.size > 1 and config.parallel == "ddp":
            self._replicate()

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

    def _assemble(self, shape: ModelConfig) -> Llama:
        """The model on its devices, with its kernels. With --init its weights are left to be loaded."""
        config, world = self.config, self.world
        torch.default_generator.manual_seed(config.seed)  # a GPU's generator is never used
        if config.init:
            with torch.device("meta"):
                model = Llama(shape)
        else:
            model = Llama(shape).to(world.device)  # drawn on the CPU: the same start on any hardware
        model.activation_checkpointing = config.activation_checkpointing
        model.formulas = choice.eager_kernels(shape, world.device)
        if self.compiled:
            self._compile(model)
        if world.device.type == "cuda":
            # torch's attention, and the gradient of a small embedding, otherwise sum in no fixed order.
            torch.use_deterministic_algorithms(config.deterministic)
            torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
        if world.size > 1 and config.parallel == "fsdp":
            shard(model, world, self.gathers_bf16)
        if config.init:  # memory is taken only now, and only for this process's shards
            for weight in model.to_empty(device=world.device).parameters():
                torch.nn.init.zeros_(weight)
        return model

    def _compile(self, model: Llama) -> None:
        shape, device, seq_len = model.config, self.world.device, self.config.seq_len
        triton = choice.triton_suits(shape, device, seq_len, self.bf16)
        if triton and (obstacle := self.world.first(triton_obstacle(shape, device, seq_len))):
            warn(f"lrplan's attention does not run on this GPU ({obstacle}). Training with torch's instead.")
            triton = False
        # Block by block, DDP's reductions already overlap; torch would split each graph again for that.
        torch._dynamo.config.optimize_ddp = False
        torch._dynamo.config.recompile_limit = 256  # a sweep may have more shapes than torch's 8
        kernels = choice.compiled_kernels(shape, device, seq_len, triton)
        # Otherwise the compiler times several orders of a sum, and its cache keeps whichever won that day.
        choice.compile_parts(model, kernels, options={"deterministic": self.config.deterministic})

    def describe(self) -> str:
        device = self.world.device.type
        used = {
            "compiled": self.compiled,
            "Triton attention": isinstance(self.model.formulas, TritonKernels),
            "gathered in bf16": self.gathers_bf16,
            "CUDA graphs": self._graphs and device == "cuda",
        }
        return ", ".join([device, "bf16" if self.bf16 else "fp32", *filter(used.get, used)])

    def _record(self) -> None:
        # On several processes Muon exchanges its matrices, and NCCL is kept out of the graphs.
        step = None if self.config.optimizer == "muon" and self.world.size > 1 else self._step
        loss_of = partial(batch_loss, self.model, self.bf16)
        self._broken.fill_(True)  # so that the steps of the warmup are skipped
        self._graphs = Graphs(loss_of, step, list(self.parameters.values()), self._blank(), self.world)
        self._broken.fill_(False)
        self.set_step(0)

    def _replicate(self) -> None:
        """DDP regroups its gradients after the first backward pass, which changes the order of their sums.

        Spend that pass on nothing, or the first update after a resume would differ from an unbroken run's.
        """
        self.module = DistributedDataParallel(self.model, gradient_as_bucket_view=True)
        batch_loss(self.module, self.bf16, self._blank()).backward()
        self.zero_grad()

    def _blank(self) -> MicroBatch:
        _, size = self.config.micro_batches(self.world.size)
        blank = torch.zeros((size, self.config.seq_len), dtype=torch.int64, device=self.world.device)
        return MicroBatch(blank, blank, size)

    def backward(self, batch: Sequence[MicroBatch]) -> Tensor:
        """Give the parameters the mean gradient of all processes. Returns this process's loss."""
        if self._graphs:
            return self._graphs.backward(batch)
        sequences = sum(micro.sequences for micro in batch)
        loss = torch.zeros((), device=self.world.device)
        for micro in batch:
            last = micro is batch[-1]  # only its pass reduces the gradients over the processes
            if hasattr(self.module, "set_requires_gradient_sync"):  # FSDP
                self.module.set_requires_gradient_sync(last)
            replicated = isinstance(self.module, DistributedDataParallel)
            with self.module.no_sync() if replicated and not last else nullcontext():
                part = batch_loss(self.module, self.bf16, micro, micro.sequences / sequences)
                part.backward()
            loss += part.detach()
        return loss

    def update(self, batch: Sequence[MicroBatch], lr: float) -> tuple[Tensor, Tensor]:
        """One optimiser step. Returns this process's loss, and the global gradient norm before clipping."""
        loss = self.backward(batch)
        self._lr.fill_(lr)
        if self.copied is not None:
            torch.cuda.current_stream().wait_event(self.copied)
            self.copied = None
        if self._graphs and self._graphs.step:
            self._graphs.step()
        else:
            self._step()
        self.zero_grad()
        return loss, self._norm.clone()

    def _step(self) -> None:
        """It may be recorded, so all that it reads or changes is a tensor, changed in place."""
        norm = whole(torch.nn.utils.get_total_norm(self._gradients()))
        self._norm.copy_(norm)
        self._broken |= ~norm.isfinite()
        self._good_updates += ~self._broken
        divisor = (norm / self.config.clip).clamp(min=1.0) if self.config.clip else None
        skip = self._broken | self.spikes.skips(norm)
        for optimizer in self.optimizers:
            optimizer.step(self._lr, divisor, skip)

    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self.parameters.values() if p.grad is not None]

    def zero_grad(self) -> None:
        """DDP's stay in its buckets, or micro-batches would build a second set. Graphs clear their own."""
        if isinstance(self.module, DistributedDataParallel):
            torch._foreach_zero_(self._gradients())
        elif not self._graphs:
            self.model.zero_grad()

    def good_updates(self) -> int:
        """The updates applied so far. It stops growing at the first gradient that is not finite."""
        return int(self._good_updates.item())

    def evaluate(self, batches: Iterable[MicroBatch]) -> float:
        loss_of = self._graphs.evaluate if self._graphs else partial(batch_loss, self.model, self.bf16)
        loss = mean_loss(loss_of, batches, self.world)
        if hasattr(self.module, "reshard"):  # FSDP left the root gathered, expecting a backward pass
            self.module.reshard()
        return loss

    def score(self, task: Task) -> dict[str, float]:
        """Its batches have many shapes, so they use no compiler or graph. `evaluate` reshards after it."""
        with torch.compiler.set_stance("force_eager") if self.compiled else nullcontext():
            likelihoods = log_likelihoods(self.model, self.config, self.bf16, self.world, task.passages)
        return task.figures(likelihoods)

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
