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

from lrplan.models.config import GPU_LOGITS, round_up
from lrplan.models.kernels.cpu_products import product, uses_onednn
from lrplan.models.llama import IGNORE, product_dtype

CPU_PIECE = 1 << 21  # elements that a CPU works on at once: they stay in its cache, and memory is reused

# From logits and targets to the logits' gradient times a factor for each row, the losses, and those factors.
Softmax = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def chunk_rows(tokens: int, vocab_size: int, device_type: str, compiled: bool = True) -> int:
    """Equal chunks, each large enough to keep the matrix products efficient."""
    if device_type == "cpu":  # what fits its cache gains nothing from a cut
        chunks = min(max(4, tokens / 512), tokens * vocab_size / CPU_PIECE)
    else:  # not compiled, each logit takes four times the memory
        chunks = tokens * vocab_size / GPU_LOGITS * (1 if compiled else 4)
    return round_up(math.ceil(tokens / math.ceil(chunks)), 8)


def chunked_loss(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    share: Tensor | float,
    rows: int,
    softmax: Softmax,
    into_grad: bool = False,
) -> Tensor:
    """`Formulas.loss`, over so many `rows` at a time.

    With `into_grad` the weight's gradient is added to `weight.grad` at once, which saves three passes over
    it. The caller must then call `backward()` once, on the result as it is.
    """
    if short := -len(targets) % rows:  # a shorter last chunk would be compiled separately
        hidden, targets = F.pad(hidden, (0, 0, 0, short)), F.pad(targets, (0, short), value=IGNORE)
    counted = targets != IGNORE
    shares = counted / counted.sum().clamp(min=1) * share  # each token's weight in the result
    if not torch.is_grad_enabled():
        d_weight = None
    elif into_grad:
        weight.grad = d_weight = torch.zeros_like(weight) if weight.grad is None else weight.grad
        weight = weight.detach()
    else:  # in the layout that its products will have
        d_weight = weight.new_zeros(weight.T.shape).T if uses_onednn(hidden) else torch.zeros_like(weight)
    return _ChunkedLoss.apply(hidden, weight, d_weight, targets * counted, shares, rows, softmax)


def _add_product(total: Tensor, a: Tensor, b: Tensor) -> None:
    """total += a @ b. The sum stays in fp32 where the product is in bf16."""
    if total.dtype == a.dtype and not uses_onednn(a):
        total.addmm_(a, b)
    elif total.is_cuda:
        torch.addmm(total, a, b, out_dtype=total.dtype, out=total)
    elif total.dtype == a.dtype:
        total.add_(product(a, b))
    else:
        size = max(1, CPU_PIECE // total.shape[1])
        for part, rows in zip(total.split(size), a.split(size), strict=True):
            part.add_((rows @ b).to(total.dtype))


class _ChunkedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        d_weight: Tensor | None,
        targets: Tensor,
        shares: Tensor,
        size: int,
        softmax: Softmax,
    ) -> Tensor:
        dtype = product_dtype(hidden.device)
        if dtype == torch.float16:  # the scaled rows would underflow before any loss scaling could help
            dtype = torch.float32
        if d_weight is not None:
            d_hidden = torch.empty_like(hidden)
        output, sums = weight.to(dtype), []
        with torch.autocast(hidden.device.type, enabled=False):
            for start in range(0, len(targets), size):
                rows = slice(start, start + size)
                logits = product(hidden[rows].to(dtype).contiguous(), output.T)
                logits, losses, factors = softmax(logits, targets[rows])
                sums.append((losses * shares[rows]).sum())
                if d_weight is not None:
                    # Scaling the narrow side of each product saves a pass over the logits.
                    scale = (shares[rows] / factors)[:, None]
                    torch.mul(product(logits, output), scale, out=d_hidden[rows])
                    _add_product(d_weight, logits.T, (hidden[rows] * scale).to(dtype))
                del logits  # before the next chunk's are made
        if d_weight is not None:
            ctx.save_for_backward(d_hidden, d_weight.contiguous() if ctx.needs_input_grad[1] else None)
        return torch.stack(sums).sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_loss: Tensor) -> tuple[Tensor | None, ...]:
        d_hidden, d_weight = ctx.saved_tensors
        return d_hidden.mul_(d_loss), None if d_weight is None else d_weight.mul_(d_loss), *[None] * 5
