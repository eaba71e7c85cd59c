"""Cross-entropy through the output layer, a chunk of tokens at a time.

The logits are by far the largest tensor of a step: 50 × 512 tokens over GPT-2's vocabulary are 5 GB in
fp32. Each chunk's gradient is made while its logits exist, so nothing is kept or computed twice.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from lrplan.models.config import round_up

IGNORE = -100  # a target that counts for nothing, as in torch's own cross_entropy

Softmax = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def softmax_loss(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's loss in fp32, and its gradient with respect to the logits in their dtype."""
    log_probs = logits.log_softmax(-1, dtype=torch.float32)
    index = targets[:, None]
    picked = log_probs.gather(-1, index)
    if torch.compiler.is_compiling():  # this form fuses into one kernel; a scatter needs the rows in fp32
        gradient = log_probs.exp() - (torch.arange(logits.shape[1], device=logits.device) == index).float()
    else:
        gradient = log_probs.exp_().scatter_(-1, index, picked.expm1())
    return -picked[:, 0], gradient.to(logits.dtype)


def chunked_loss(hidden: Tensor, weight: Tensor, targets: Tensor, softmax: Softmax = softmax_loss) -> Tensor:
    """The mean cross-entropy of `hidden @ weight.T`, for hidden (tokens, width) and targets (tokens,)."""
    size = chunk_rows(len(targets), hidden.device.type)
    if short := -len(targets) % size:  # a shorter last chunk would be compiled apart
        hidden, targets = F.pad(hidden, (0, 0, 0, short)), F.pad(targets, (0, short), value=IGNORE)
    return _ChunkedLoss.apply(hidden, weight, targets, size, softmax, torch.is_grad_enabled())


def chunk_rows(tokens: int, device_type: str) -> int:
    """Equal chunks, at least four, each large enough to keep the matrix products efficient."""
    most = 4096 if device_type == "cuda" else 512
    return round_up(math.ceil(tokens / max(4, math.ceil(tokens / most))), 8)


class _ChunkedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, size: int, softmax: Softmax, training: bool
    ) -> Tensor:
        device = hidden.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
        counted = targets != IGNORE
        share = counted / counted.sum().clamp(min=1)  # each token's part in the mean
        targets = targets * counted
        losses = torch.empty_like(share)
        if training:
            d_hidden, d_weight = torch.empty_like(hidden), torch.zeros_like(weight)
        with torch.autocast(device, enabled=False):
            output = weight.to(dtype)
            for start in range(0, len(targets), size):
                rows = slice(start, start + size)
                losses[rows], d_logits = softmax(hidden[rows].to(dtype) @ output.T, targets[rows])
                if not training:
                    continue
                # The shares scale the narrow side of each product, which saves a pass over the logits.
                d_hidden[rows] = (d_logits @ output) * share[rows, None]
                scaled = (hidden[rows] * share[rows, None]).to(dtype)
                if dtype == d_weight.dtype:
                    d_weight.addmm_(d_logits.T, scaled)
                else:
                    d_weight.add_(d_logits.T @ scaled)  # the sum over chunks stays in fp32
        if training:
            ctx.save_for_backward(d_hidden, d_weight)
        return (losses * share).sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_loss: Tensor) -> tuple[Tensor | None, ...]:
        d_hidden, d_weight = ctx.saved_tensors
        return d_hidden.mul_(d_loss), d_weight.mul_(d_loss), None, None, None, None
