"""Checks that train a tiny model: against plain torch on the CPU, and through a stop and a resume."""

import io
from contextlib import redirect_stderr
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrplan.data import prepare
from lrplan.models import Llama, ModelConfig
from lrplan.models.kernels.cuda import TritonKernels, triton_obstacle, try_attention
from lrplan.models.llama import Formulas
from lrplan.train.doctor.runner import Finding
from lrplan.train.engine.learner import Learner
from lrplan.train.engine.loader import MicroBatch
from lrplan.train.engine.parallel import whole
from lrplan.train.jobs.job import train_job
from lrplan.train.machine.distributed import World
from lrplan.train.machine.signals import StopRequest
from lrplan.train.session import run_session
from lrplan.train.settings.config import TrainConfig

# One shape for all trials, so that they share compiled kernels. Its heads have the presets' size.
MODEL = ModelConfig(layers=2, width=128, heads=2, vocab_size=320)
STEPS, SEQ_LEN, MICRO, SHARE, LR = 6, 64, 2, 4, 2e-3
# For the relative error of any weight's gradient, and for any step's loss in nats.
TOLERANCES = {"fp32": (1e-4, 1e-3), "bf16": (5e-2, 2e-2)}
ATTENTION_TOLERANCE = 0.02  # of the norm. An H100 is off by 0.004
# A GPU's sums lose their order only where many blocks add to one gradient, so its shape is large.
# The first count of heads gets lrplan's attention, and the second torch's.
GPU_HEADS, GPU_SHAPE, GPU_SHARE = (12, 6), {"seq_len": 1024, "width": 768}, 16


def _settings(processes: int) -> dict[str, Any]:
    shape = {"layers": MODEL.layers, "width": MODEL.width, "heads": MODEL.heads, "seq_len": SEQ_LEN}
    return shape | {"batch_size": SHARE * processes, "micro_batch_size": MICRO, "lr": LR}


def _batches(processes: int) -> Tensor:
    """(step, sequence, time). Low ids are far more common, so there is something to learn."""
    uniform = torch.rand(STEPS, SHARE * processes, SEQ_LEN + 1, generator=torch.Generator().manual_seed(0))
    return (MODEL.vocab_size * uniform**4).long()


@cache
def reference(processes: int) -> tuple[list[float], dict[str, Tensor]]:
    """Each step's loss and the first step's gradients, by a plain loop over full batches and full logits."""
    config = TrainConfig.resolve(_settings(processes))
    torch.manual_seed(config.seed)
    model, losses = Llama(MODEL), []
    gradients: dict[str, Tensor] = {}
    optimizer = torch.optim.AdamW(model.parameters(), LR, config.betas, weight_decay=0.0)
    for batch in _batches(processes):
        loss = F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())
        loss.backward()
        losses.append(loss.item())
        if not gradients:
            gradients = {name: whole(p.grad).clone() for name, p in model.named_parameters()}
        torch.nn.utils.clip_grad_norm_(model.parameters(), config.clip)
        optimizer.step()
        optimizer.zero_grad()
    return losses, gradients


def agreement(world: World, **settings: Any) -> Finding:
    """Train with these run settings, and compare with the reference."""
    config = TrainConfig.resolve(_settings(world.size) | {"weight_decay": 0, "cuda_graphs": False} | settings)
    with redirect_stderr(io.StringIO()):
        learner = Learner(MODEL, config, world)
    mine = _batches(world.size)[:, SHARE * world.rank :][:, :SHARE].to(world.device)
    batches = [
        [MicroBatch(rows[:, :-1].contiguous(), rows[:, 1:].contiguous(), MICRO) for rows in step.split(MICRO)]
        for step in mine
    ]
    learner.backward(batches[0])
    gradients = {name: whole(p.grad).to("cpu", copy=True) for name, p in learner.parameters.items()}
    learner.zero_grad()
    losses = [world.sum(learner.update(batch, LR)[0]).item() / world.size for batch in batches]

    right_losses, right = reference(world.size)
    errors = torch.stack([(gradients[name] - right[name]).norm() / right[name].norm() for name in right])
    gradient = errors.max().item()  # torch's max keeps a NaN
    loss = (torch.tensor(losses, dtype=torch.float64) - torch.tensor(right_losses)).abs().max().item()
    most_gradient, most_loss = TOLERANCES["bf16" if learner.bf16 else "fp32"]
    text = f"{learner.describe()}: against the CPU's fp32, "
    if gradient <= most_gradient and loss <= most_loss:
        text += f"gradients differ by {gradient:.0e} and losses by {loss:.0e}"
        return Finding("ok", text, figures={"gradient_error": gradient, "loss_error": loss})
    return Finding(
        "failed",
        f"{text}the gradient of {list(right)[errors.argmax()]} is off by {gradient:.1e} of its norm "
        f"({most_gradient:.0e} is allowed), and a loss by {loss:.1e} ({most_loss:.0e}).",
    )


def attention(device: torch.device, dtype: torch.dtype = torch.bfloat16, seq_len: int = 512) -> Finding:
    """lrplan's kernel against torch's in fp32: as the presets use it, and with groups and documents."""
    errors = []
    for model in (MODEL, replace(MODEL, heads=4, kv_heads=2, document_end=0)):
        if obstacle := triton_obstacle(model, device, seq_len):
            return Finding("warning", f"Training will use torch's attention, which is slower. {obstacle}")
        shape = MICRO, seq_len, model.heads + 2 * model.key_heads, model.head_size
        qkv = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device, dtype)
        ours = try_attention(TritonKernels(model), model, qkv)
        right = try_attention(Formulas(), model, qkv.float())
        errors += [(a - b).norm() / b.norm() for a, b in zip(ours, right, strict=True)]
    error = torch.stack(errors).max().item()
    text = f"lrplan's output and gradients differ from torch's by {error:.0e} of their norm"
    if error <= ATTENTION_TOLERANCE:
        return Finding("ok", text, figures={"error": error})
    return Finding("failed", f"{text} ({ATTENTION_TOLERANCE:.0e} is allowed).")


def _make_store(folder: Path, world: World) -> None:
    file = folder / "text.txt"
    sums = (f"{n} times {n + 7} is {n * (n + 7)}." for n in range(4000 * world.size))
    world.lead(partial(file.write_text, "\n\n".join(sums)))
    prepare([file], folder / "store", text_unit="paragraph", tokenizer=f"bpe:{MODEL.vocab_size}")


def resume(world: World, folder: Path, precision: str) -> Finding:
    """Through all that `lrplan train` does: the store, the log, evaluations and checkpoints."""
    _make_store(folder, world)
    settings = _settings(world.size) | {"steps": STEPS, "warmup": 0, "log_every": 1, "allow_repeat": True}
    settings |= {"eval_sequences": MICRO, "precision": precision}

    def checksums(name: str, shape: dict[str, int], stop_at: int = STEPS) -> Any:
        job = train_job(folder / "store", folder / name, settings | shape | {"stop_at": stop_at})
        with redirect_stderr(io.StringIO()):
            run = run_session(job, world, StopRequest(None)).run
        return world.lead(lambda: run.checkpoints.about(stop_at)["files"])

    large = GPU_SHAPE | {"batch_size": GPU_SHARE * world.size, "micro_batch_size": GPU_SHARE}
    shapes = [large | {"heads": n} for n in GPU_HEADS] if world.device.type == "cuda" else [{}]
    for index, shape in enumerate(shapes):
        checksums(f"resumed-{index}", shape, stop_at=STEPS // 2)
        if checksums(f"resumed-{index}", shape) != checksums(f"unbroken-{index}", shape):
            return Finding("failed", "After a resume, the checkpoint differs from an uninterrupted run's.")
    return Finding("ok", "after a resume, weights and optimizer state equal an uninterrupted run's")
