"""Causal attention, by the kernel that is fastest for the device and the dtype."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from lrplan.models import cpu_kernels

QUERY_BLOCK = 256
# On a CPU, plain batched products beat torch's fused kernel up to these lengths. They keep their
# probabilities, which grow with the square of the length, and in bf16 they round the scores.
LONGEST_BLOCKED = {torch.bfloat16: 1024, torch.float32: 256}


def causal_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """All three, and the result, are (batch, heads, time, head_size)."""
    if cpu_kernels.applies(q) and q.shape[2] <= LONGEST_BLOCKED.get(q.dtype, 0):
        return blocked_attention(q, k, v)
    return F.scaled_dot_product_attention(q, k, v, is_causal=True)


def blocked_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Each block of queries attends only to the keys up to its own end."""
    return _BlockedAttention.apply(
        (q * q.shape[3] ** -0.5).flatten(0, 1), k.flatten(0, 1), v.flatten(0, 1), len(q)
    )


class _BlockedAttention(torch.autograd.Function):
    """Works in place on each block's scores. Its result is laid out as the next layer reads it."""

    @staticmethod
    @torch.amp.custom_fwd(device_type="cpu")
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, batch: int) -> Tensor:
        _, time, size = q.shape
        out = q.new_empty(batch, time, len(q) // batch, size).transpose(1, 2)
        future = q.new_full((min(time, QUERY_BLOCK),) * 2, -torch.inf).triu_(1)
        probabilities = []
        for start in range(0, time, QUERY_BLOCK):
            end = min(time, start + QUERY_BLOCK)
            scores = q[:, start:end] @ k[:, :end].mT
            scores[..., start:] += future[: end - start, : end - start]
            probabilities.append(torch.softmax(scores, -1, out=scores))
            out[:, :, start:end] = (scores @ v[:, :end]).unflatten(0, (batch, -1))
        ctx.save_for_backward(q, k, v, *probabilities)
        return out

    @staticmethod
    @once_differentiable
    @torch.amp.custom_bwd(device_type="cpu")  # under autocast only if the forward pass was
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:  # type: ignore[override]
        q, k, v, *probabilities = ctx.saved_tensors
        dq: list[Tensor] = []
        for p in reversed(probabilities):  # the last block reaches every key
            end = p.shape[2]
            rows = slice(end - p.shape[1], end)
            dy = d_out[:, :, rows].flatten(0, 1)
            d_scores = dy @ v[:, :end].mT
            torch._softmax_backward_data(d_scores, p, -1, p.dtype, grad_input=d_scores)
            if not dq:
                dk, dv = d_scores.mT @ q[:, rows], p.mT @ dy
            else:
                dk[:, :end] += d_scores.mT @ q[:, rows]
                dv[:, :end] += p.mT @ dy
            dq.insert(0, d_scores @ k[:, :end])
        return torch.cat(dq, dim=1) if dq[1:] else dq[0], dk, dv, None
