"""Rotary positions and causal attention in Triton, from the fused projection to its gradient.

Each gradient is summed by one program in a fixed order, so a step gives the same bits every time. The length
must be a multiple of the blocks, and the head's size a power of two from 32 to 128.

In the kernels, T is the length, H the heads, KV the key heads and D the size of a head. `qk` holds the
rotated queries and keys, and `qkv` is read only for its values. Scores are in base 2. Triton reads a
kernel's annotations as its own types, so a pointer has none.
"""

from functools import partial
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lrplan.models.llama import rotate

# A program owns BLOCK positions, and meets the others STEP at a time. These were the fastest on an H100.
FORWARD = {"BLOCK": 64, "STEP": 64, "num_warps": 4, "num_stages": 3}
BACKWARD = {"BLOCK": 64, "STEP": 64, "num_warps": 4, "num_stages": 2}
LOG2_E = tl.constexpr(1.4426950408889634)


@triton.jit
def _tile(base, rows, stride: tl.constexpr, D: tl.constexpr):
    return base + rows[:, None] * stride + tl.arange(0, D)[None, :]


@triton.jit
def _forward(
    qk, qkv, firsts, out, log_sums,
    T: tl.constexpr, H: tl.constexpr, KV: tl.constexpr, D: tl.constexpr,
    DOCUMENTS: tl.constexpr, BLOCK: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    program, blocks = tl.program_id(0), T // BLOCK
    start = (blocks - 1 - program % blocks) * BLOCK  # the last block has the most work, so it goes first
    h, b = program // blocks % H, (program // blocks // H).to(tl.int64)
    QK: tl.constexpr = (H + KV) * D
    QKV: tl.constexpr = QK + KV * D
    scale: tl.constexpr = D**-0.5 * LOG2_E
    rows, group = start + tl.arange(0, BLOCK), h // (H // KV)
    q = tl.load(_tile(qk + b * T * QK + h * D, rows, QK, D))
    keys, values = qk + b * T * QK + (H + group) * D, qkv + b * T * QKV + QK + group * D
    # The softmax so far: each row's highest score, its sum of exponentials, and its mix of values.
    top = tl.full((BLOCK,), -1e30, tl.float32)
    total = tl.zeros((BLOCK,), tl.float32)
    mixed = tl.zeros((BLOCK, D), tl.float32)
    lowest = 0
    if DOCUMENTS:
        first = tl.load(firsts + b * T + rows)
        lowest = tl.min(first) // STEP * STEP
    for diagonal in tl.static_range(2):  # only the keys on the diagonal need the causal mask
        for at in range(start if diagonal else lowest, start + BLOCK * diagonal, STEP):
            columns = at + tl.arange(0, STEP)
            scores = tl.dot(q, tl.load(_tile(keys, columns, QK, D)).T) * scale
            if diagonal:
                scores = tl.where(columns[None, :] <= rows[:, None], scores, -float("inf"))
            if DOCUMENTS:
                scores = tl.where(columns[None, :] >= first[:, None], scores, -float("inf"))
            higher = tl.maximum(top, tl.max(scores, 1))
            p, shrink = tl.exp2(scores - higher[:, None]), tl.exp2(top - higher)
            mixed = tl.dot(p.to(q.dtype), tl.load(_tile(values, columns, QKV, D)), mixed * shrink[:, None])
            top, total = higher, total * shrink + tl.sum(p, 1)
    tl.store(_tile(out + (b * T * H + h) * D, rows, H * D, D), (mixed / total[:, None]).to(q.dtype))
    tl.store(log_sums + (b * H + h) * T + rows, top + tl.log2(total))


@triton.jit
def _store_unrotated(
    base, rows, gradient, cos, sin, stride: tl.constexpr, D: tl.constexpr, BLOCK: tl.constexpr
):
    """Turn the gradient of a rotated query or key back into that of the projection."""
    a, b = tl.split(tl.permute(tl.reshape(gradient * D**-0.5, (BLOCK, 2, D // 2)), (0, 2, 1)))
    c, s = tl.load(_tile(cos, rows, D // 2, D // 2)), tl.load(_tile(sin, rows, D // 2, D // 2))
    tl.store(_tile(base, rows, stride, D // 2), (a * c + b * s).to(base.dtype.element_ty))
    tl.store(_tile(base + D // 2, rows, stride, D // 2), (b * c - a * s).to(base.dtype.element_ty))


@triton.jit
def _backward(
    qk, qkv, firsts, lasts, d_out, log_sums, deltas, cos, sin, d_qkv,
    T: tl.constexpr, H: tl.constexpr, KV: tl.constexpr, D: tl.constexpr,
    DOCUMENTS: tl.constexpr, BLOCK: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    """A program takes one block as keys, then as queries. The two add up to the same work in every block."""
    program, blocks = tl.program_id(0), T // BLOCK
    start = program % blocks * BLOCK
    group, b = program // blocks % KV, (program // blocks // KV).to(tl.int64)
    QK: tl.constexpr = (H + KV) * D
    QKV: tl.constexpr = QK + KV * D
    scale: tl.constexpr = D**-0.5 * LOG2_E
    own = start + tl.arange(0, BLOCK)
    qk, qkv, d_qkv, d_out = qk + b * T * QK, qkv + b * T * QKV, d_qkv + b * T * QKV, d_out + b * T * H * D
    keys, values = qk + (H + group) * D, qkv + QK + group * D
    lowest, highest = 0, T
    if DOCUMENTS:
        first, last = tl.load(firsts + b * T + own), tl.load(lasts + b * T + own)
        lowest, highest = tl.min(first) // STEP * STEP, tl.max(last) + 1

    # As keys and values, against every later query of the group's heads.
    k, v = tl.load(_tile(keys, own, QK, D)), tl.load(_tile(values, own, QKV, D))
    dk, dv = tl.zeros((BLOCK, D), tl.float32), tl.zeros((BLOCK, D), tl.float32)
    for h in range(group * (H // KV), (group + 1) * (H // KV)):
        for diagonal in tl.static_range(2):
            for at in range(
                start if diagonal else start + BLOCK, start + BLOCK if diagonal else highest, STEP
            ):
                rows = at + tl.arange(0, STEP)
                q = tl.load(_tile(qk + h * D, rows, QK, D))
                dy = tl.load(_tile(d_out + h * D, rows, H * D, D))
                p = tl.exp2(tl.dot(k, q.T) * scale - tl.load(log_sums + (b * H + h) * T + rows)[None, :])
                if diagonal:
                    p = tl.where(own[:, None] <= rows[None, :], p, 0.0)
                if DOCUMENTS:
                    p = tl.where(last[:, None] >= rows[None, :], p, 0.0)
                dv = tl.dot(p.to(k.dtype), dy, dv)
                d_scores = p * (tl.dot(v, dy.T) - tl.load(deltas + (b * H + h) * T + rows)[None, :])
                dk = tl.dot(d_scores.to(k.dtype), q, dk)
    tl.store(_tile(d_qkv + QK + group * D, own, QKV, D), dv.to(k.dtype))
    _store_unrotated(d_qkv + (H + group) * D, own, dk, cos, sin, QKV, D, BLOCK)

    # As queries, against every earlier key.
    for h in range(group * (H // KV), (group + 1) * (H // KV)):
        own_q = tl.load(_tile(qk + h * D, own, QK, D))
        own_dy = tl.load(_tile(d_out + h * D, own, H * D, D))
        log_sum = tl.load(log_sums + (b * H + h) * T + own)
        delta = tl.load(deltas + (b * H + h) * T + own)
        dq = tl.zeros((BLOCK, D), tl.float32)
        for diagonal in tl.static_range(2):
            for at in range(start if diagonal else lowest, start + BLOCK * diagonal, STEP):
                columns = at + tl.arange(0, STEP)
                some_k = tl.load(_tile(keys, columns, QK, D))
                some_v = tl.load(_tile(values, columns, QKV, D))
                p = tl.exp2(tl.dot(own_q, some_k.T) * scale - log_sum[:, None])
                if diagonal:
                    p = tl.where(columns[None, :] <= own[:, None], p, 0.0)
                if DOCUMENTS:
                    p = tl.where(columns[None, :] >= first[:, None], p, 0.0)
                dq = tl.dot((p * (tl.dot(own_dy, some_v.T) - delta[:, None])).to(k.dtype), some_k, dq)
        _store_unrotated(d_qkv + h * D, own, dq, cos, sin, QKV, D, BLOCK)


# As custom operators the kernels are opaque to torch.compile, which then traces a block on any machine.
operator = partial(torch.library.custom_op, mutates_args=(), tags=(torch.Tag.needs_contiguous_strides,))


def _sizes(qk: Tensor, qkv: Tensor, firsts: Tensor | None) -> tuple[int, int, int, int, bool]:
    """T, H, KV, D and DOCUMENTS."""
    key_heads = qkv.shape[2] - qk.shape[2]
    return qk.shape[1], qk.shape[2] - key_heads, key_heads, qk.shape[3], firsts is not None


def _outputs(qk: Tensor, qkv: Tensor, firsts: Tensor | None) -> tuple[Tensor, Tensor]:
    time, heads, _, size, _ = _sizes(qk, qkv, firsts)
    return qk.new_empty(len(qk), time, heads, size), qk.new_empty(len(qk), heads, time, dtype=torch.float32)


@operator("lrplan::rotary_attend")
def attend(qk: Tensor, qkv: Tensor, firsts: Tensor | None) -> tuple[Tensor, Tensor]:
    out, log_sums = _outputs(qk, qkv, firsts)
    programs = log_sums.numel() // FORWARD["BLOCK"]
    _forward[(programs,)](qk, qkv, firsts, out, log_sums, *_sizes(qk, qkv, firsts), **FORWARD)
    return out, log_sums


@operator("lrplan::rotary_attend_backward")
def attend_backward(
    qk: Tensor,
    qkv: Tensor,
    firsts: Tensor | None,
    lasts: Tensor | None,
    d_out: Tensor,
    log_sums: Tensor,
    deltas: Tensor,
    cos: Tensor,
    sin: Tensor,
) -> Tensor:
    d_qkv, sizes = torch.empty_like(qkv), _sizes(qk, qkv, firsts)
    programs = len(qk) * sizes[2] * sizes[0] // BACKWARD["BLOCK"]
    tensors = qk, qkv, firsts, lasts, d_out, log_sums, deltas, cos, sin, d_qkv
    _backward[(programs,)](*tensors, *sizes, **BACKWARD)
    return d_qkv


attend.register_fake(_outputs)
attend_backward.register_fake(lambda qk, qkv, *_: torch.empty_like(qkv))


class RotaryAttention(torch.autograd.Function):
    """`Formulas.attention`. `firsts` and `lasts`, each (batch, time), bound every token's document."""

    @staticmethod
    def forward(
        ctx: Any,
        qkv: Tensor,
        cos: Tensor,
        sin: Tensor,
        heads: int,
        firsts: Tensor | None,
        lasts: Tensor | None,
    ) -> Tensor:
        qk = rotate(qkv[:, :, : (qkv.shape[2] + heads) // 2], cos, sin).contiguous()
        out, log_sums = attend(qk, qkv, firsts)
        ctx.save_for_backward(qk, qkv, firsts, lasts, out, log_sums, cos, sin)
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        qk, qkv, firsts, lasts, out, log_sums, cos, sin = ctx.saved_tensors
        deltas = (out.float() * d_out.float()).sum(-1).mT.contiguous()
        d_qkv = attend_backward(qk, qkv, firsts, lasts, d_out.contiguous(), log_sums, deltas, cos, sin)
        return d_qkv, None, None, None, None, None
