"""Causal attention on a CPU, as plain batched products."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# They beat torch's fused kernel up to these lengths. They keep their probabilities, which grow with the
# square of the length, and in bf16 they round the scores.
LONGEST_BLOCKED = {torch.bfloat16: 1024, torch.float32: 512}
QUERY_BLOCK = {torch.bfloat16: 128, torch.float32: 64}  # a smaller one computes less of the future


def blocked_attention(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None = None) -> Tensor:
    """Each block of queries attends only to the keys up to its own end."""
    if (group := q.shape[1] // k.shape[1]) > 1:
        k, v = k.repeat_interleave(group, dim=1), v.repeat_interleave(group, dim=1)
    return _BlockedAttention.apply(q.flatten(0, 1), k.flatten(0, 1), v.flatten(0, 1), mask, len(q))


def _scaled_product(a: Tensor, b: Tensor, scale: float) -> Tensor:
    return a.new_empty(*a.shape[:2], b.shape[2]).baddbmm_(a, b, beta=0, alpha=scale)


class _BlockedAttention(torch.autograd.Function):
    """Works in place on each block's scores. Its result is laid out as the next layer reads it."""

    @staticmethod
    @torch.amp.custom_fwd(device_type="cpu")
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, batch: int) -> Tensor:
        (_, time, size), block = q.shape, QUERY_BLOCK[q.dtype]
        out = q.new_empty(batch, time, len(q) // batch, size).transpose(1, 2)
        future = q.new_full((min(time, block),) * 2, -torch.inf).triu_(1)
        probabilities = []
        for start in range(0, time, block):
            end = min(time, start + block)
            scores = _scaled_product(q[:, start:end], k[:, :end].mT, size**-0.5)
            if mask is None:
                scores[..., start:].add_(future[: end - start, : end - start])
            else:
                scores.unflatten(0, (batch, -1)).add_(mask[:, :, start:end, :end])
            probabilities.append(torch.softmax(scores, -1, out=scores))
            out[:, :, start:end] = (scores @ v[:, :end]).unflatten(0, (batch, -1))
        ctx.save_for_backward(q, k, v, *probabilities)
        return out

    @staticmethod
    @once_differentiable
    @torch.amp.custom_bwd(device_type="cpu")  # under autocast only if the forward pass was
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        q, k, v, *probabilities = ctx.saved_tensors
        dq: list[Tensor] = []
        scale = q.shape[2] ** -0.5
        for p in reversed(probabilities):  # the last block reaches every key
            end = p.shape[2]
            rows = slice(end - p.shape[1], end)
            dy = d_out[:, :, rows].flatten(0, 1)
            d_scores = _scaled_product(dy, v[:, :end].mT, scale)
            torch._softmax_backward_data(d_scores, p, -1, p.dtype, grad_input=d_scores)
            if not dq:
                dk, dv = d_scores.mT @ q[:, rows], p.mT @ dy
            else:
                dk[:, :end].add_(d_scores.mT @ q[:, rows])
                dv[:, :end].add_(p.mT @ dy)
            dq.insert(0, d_scores @ k[:, :end])
        return torch.cat(dq, dim=1) if dq[1:] else dq[0], dk, dv, None, None
