"""A CPU's kernels, written to work in place and to keep little for the backward pass.

torch.compile derives the same from the plain formulas. By default a CPU does not compile, and autograd's
temporaries and casts would cost it time and memory.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from lrplan.models.config import ModelConfig
from lrplan.models.kernels import cpu_attention, cpu_products
from lrplan.models.kernels.loss import chunk_rows, chunked_loss
from lrplan.models.llama import Formulas


class CpuKernels(Formulas):
    def __init__(self, config: ModelConfig) -> None:
        self._tied = config.tie_embeddings

    def embed(self, tokens: Tensor, weight: Tensor) -> Tensor:
        # A sparse gradient joins the output layer's dense one in place.
        return F.embedding(tokens, weight, sparse=self._tied)

    def linear(self, x: Tensor, weight: Tensor) -> Tensor:
        return cpu_products.linear(x, weight)

    def norm(self, x: Tensor, norm: nn.RMSNorm) -> Tensor:
        return RMSNorm.apply(x, norm.weight.to(x.dtype), norm.eps)

    def attention(self, qkv: Tensor, cos: Tensor, sin: Tensor, heads: Sequence[int], mask: Any) -> Tensor:
        q, k, v = (each.transpose(1, 2) for each in RotateAndSplit.apply(qkv, cos, sin, heads))
        blocked = q.shape[2] <= cpu_attention.LONGEST_BLOCKED.get(q.dtype, 0)
        attend = cpu_attention.blocked_attention if blocked else self.attend
        return attend(q, k, v, mask).transpose(1, 2)

    def swiglu(self, gate_up: Tensor) -> Tensor:
        return SwiGLU.apply(gate_up)

    def loss(self, hidden: Tensor, weight: Tensor, targets: Tensor, share: Tensor | float) -> Tensor:
        rows = chunk_rows(len(targets), len(weight), "cpu")
        return chunked_loss(hidden, weight, targets, share, rows, self.softmax)

    def softmax(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By torch's softmax kernel, which finishes each row while it is in the cache."""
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
        return logits, below_top - top.to(exact).log(), torch.ones(len(logits))


class RMSNorm(torch.autograd.Function):
    """Keeps only its input and one number per token."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, eps: float) -> Tensor:
        norm = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        scale = (norm.square() / x.shape[-1] + eps).rsqrt()
        ctx.save_for_backward(x, weight, scale)
        return (x * scale).mul_(weight)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor, None]:
        x, weight, scale = ctx.saved_tensors
        with torch.autocast("cpu", enabled=False):
            product = (dy * x).flatten(0, -2)
            d_weight = scale.flatten() @ product
            along_x = (product @ weight).view_as(scale) * scale**2 / x.shape[-1]
        dx = torch.mul(dy, weight, out=product.view_as(x)).addcmul_(x, along_x, value=-1).mul_(scale)
        return dx, d_weight, None


class RotateAndSplit(torch.autograd.Function):
    """From (batch, time, sum(heads), size) to rotated queries, rotated keys and values."""

    @staticmethod
    def forward(
        ctx: Any, qkv: Tensor, cos: Tensor, sin: Tensor, heads: tuple[int, ...]
    ) -> tuple[Tensor, ...]:
        cos = torch.cat((cos, cos), dim=-1)
        ctx.save_for_backward(cos, sin)
        q, k, v = qkv.split(heads, dim=2)
        return (
            _rotate(q, cos, sin, _heads_first(q)),
            _rotate(k, cos, sin, _heads_first(k)),
            _heads_first(v).copy_(v),
        )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dq: Tensor, dk: Tensor, dv: Tensor) -> tuple[Tensor, None, None, None]:
        cos, sin = ctx.saved_tensors
        heads = [part.shape[2] for part in (dq, dk, dv)]
        d_qkv = dq.new_empty(*dq.shape[:2], sum(heads), dq.shape[3])
        q, k, v = d_qkv.split(heads, dim=2)
        _rotate(dq, cos, sin, q, sign=-1)
        _rotate(dk, cos, sin, k, sign=-1)
        v.copy_(dv)
        return d_qkv, None, None, None


def _heads_first(x: Tensor) -> Tensor:
    """An empty tensor like `x`, (batch, time, heads, size), laid out as attention reads it."""
    _, time, heads, size = x.shape
    return x.new_empty_strided(x.shape, (heads * time * size, size, time * size, 1))


def _rotate(x: Tensor, cos: Tensor, sin: Tensor, out: Tensor, sign: int = 1) -> Tensor:
    """`cos` is given for both halves of a head. bf16 is rounded once, at the end."""
    x = x.to(torch.promote_types(x.dtype, cos.dtype))
    exact = torch.mul(x, cos, out=out) if x.dtype == out.dtype else x * cos
    (a, b), (first, second) = x.chunk(2, dim=-1), exact.chunk(2, dim=-1)
    first.addcmul_(b, sin, value=-sign)
    second.addcmul_(a, sin, value=sign)
    return out if exact is out else out.copy_(exact)


class SwiGLU(torch.autograd.Function):
    """Keeps only its input, and writes both halves of its gradient into one tensor."""

    @staticmethod
    def forward(ctx: Any, gate_up: Tensor) -> Tensor:
        ctx.save_for_backward(gate_up)
        gate, up = gate_up.chunk(2, dim=-1)
        return F.silu(gate).mul_(up)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> Tensor:
        (gate_up,) = ctx.saved_tensors
        d_gate_up = torch.empty_like(gate_up)
        (gate, up), (d_gate, d_up) = gate_up.chunk(2, dim=-1), d_gate_up.chunk(2, dim=-1)
        torch.ops.aten.silu_backward(torch.mul(dy, up, out=d_gate), gate, grad_input=d_gate)
        torch.ops.aten.silu(gate, out=d_up).mul_(dy)
        return d_gate_up
