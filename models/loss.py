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
from lrplan.models.products import product, uses_onednn

IGNORE = -100  # a target that is left out of the loss, as in torch's own cross_entropy
CPU_PIECE = (
    1 << 21
)  # elements that a CPU works on at once: they stay in its cache, and their memory is reused

Softmax = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def softmax_loss(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrite the logits with their gradient times a factor per row. Return the losses and factors."""
    exact, index = logits.to(torch.promote_types(logits.dtype, torch.float32)), targets[:, None]
    exact -= exact.amax(-1, keepdim=True)
    picked = exact.gather(-1, index)
    total = exact.exp_().sum(-1, keepdim=True)
    if torch.compiler.is_compiling():  # this version fuses into one kernel; a scatter needs the rows in fp32
        exact -= total * (torch.arange(logits.shape[1], device=logits.device) == index)
    else:
        exact.scatter_add_(-1, index, -total)
    logits.copy_(exact)
    return (total.log() - picked)[:, 0], total[:, 0]


def chunked_loss(hidden: Tensor, weight: Tensor, targets: Tensor, softmax: Softmax = softmax_loss) -> Tensor:
    """The mean cross-entropy of `hidden @ weight.T`, for hidden (tokens, width) and targets (tokens,)."""
    size = chunk_rows(len(targets), len(weight), hidden.device.type)
    if short := -len(targets) % size:  # a shorter last chunk would be compiled separately
        hidden, targets = F.pad(hidden, (0, 0, 0, short)), F.pad(targets, (0, short), value=IGNORE)
    return _ChunkedLoss.apply(hidden, weight, targets, size, softmax, torch.is_grad_enabled())


def chunk_rows(tokens: int, vocab_size: int, device_type: str) -> int:
    """Equal chunks, at least four, each large enough to keep the matrix products efficient."""
    chunks = max(4, math.ceil(tokens / (4096 if device_type == "cuda" else 512)))
    if device_type == "cpu":  # what fits its cache gains nothing from a cut
        chunks = min(chunks, math.ceil(tokens * vocab_size / CPU_PIECE))
    return round_up(math.ceil(tokens / chunks), 8)


def _one_pass_softmax_loss(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The same by torch's softmax kernel, which on a CPU finishes each row while it is in the cache."""
    exact = torch.promote_types(logits.dtype, torch.float32)
    # In bf16, scatter_ would copy all the logits. The gather is there to refuse a target of -1.
    index = torch.arange(len(logits)), torch.arange(logits.shape[1]).gather(0, targets)
    below_top = logits.amax(-1).to(exact) - logits[index]
    top = torch.softmax(logits, -1, out=logits).amax(-1)  # unlike the target's, it cannot underflow
    if logits.dtype == exact:
        logits[index] -= 1
    else:  # in bf16, that would be zero for a confident token
        logits[index] = 0
        logits[index] = -logits.sum(-1)
    return below_top - top.to(exact).log(), torch.ones(len(logits))


def _add_product(total: Tensor, a: Tensor, b: Tensor) -> None:
    """total += a @ b. The sum stays in fp32 where the product is in bf16."""
    if total.dtype == a.dtype and not uses_onednn(a):
        total.addmm_(a, b)
    elif total.dtype == a.dtype or not total.is_cpu:
        total.add_(product(a, b))
    else:
        size = max(1, CPU_PIECE // total.shape[1])
        for part, rows in zip(total.split(size), a.split(size), strict=True):
            part.add_((rows @ b).to(total.dtype))


class _ChunkedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, size: int, softmax: Softmax, training: bool
    ) -> Tensor:
        device = hidden.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
        if dtype == torch.float16:  # the scaled rows would underflow before any loss scaling could help
            dtype = torch.float32
        counted = targets != IGNORE
        share = counted / counted.sum().clamp(min=1)  # each token's weight in the mean
        targets = targets * counted
        if training:
            d_hidden = torch.empty_like(hidden)
            # In the layout that its products will have.
            d_weight = weight.new_zeros(weight.T.shape).T if uses_onednn(hidden) else torch.zeros_like(weight)
        if hidden.is_cpu and softmax is softmax_loss:
            softmax = _one_pass_softmax_loss
        output, sums = weight.to(dtype), []
        with torch.autocast(device, enabled=False):
            for start in range(0, len(targets), size):
                rows = slice(start, start + size)
                logits = product(hidden[rows].to(dtype).contiguous(), output.T)
                losses, factors = softmax(logits, targets[rows])
                sums.append((losses * share[rows]).sum())
                if training:
                    # Scaling the narrow side of each product saves a pass over the logits.
                    scale = (share[rows] / factors)[:, None]
                    d_hidden[rows] = product(logits, output) * scale
                    _add_product(d_weight, logits.T, (hidden[rows] * scale).to(dtype))
                del logits  # before the next chunk's are made
        if training:
            ctx.save_for_backward(d_hidden, d_weight.contiguous())
        return torch.stack(sums).sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_loss: Tensor) -> tuple[Tensor | None, ...]:
        d_hidden, d_weight = ctx.saved_tensors
        return d_hidden.mul_(d_loss), d_weight.mul_(d_loss), None, None, None, None
