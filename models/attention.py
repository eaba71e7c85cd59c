"""Causal attention, by the kernel that is fastest for the device and the dtype."""

import torch
import torch.nn.functional as F
from torch import Tensor

QUERY_BLOCK = 256
LONGEST_BLOCKED = 1024  # blocked attention keeps its probabilities, which grow with the square of the length


def causal_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """All three, and the result, are (batch, heads, time, head_size)."""
    # On a CPU, torch's fused kernel is no faster in bf16 than in fp32. Plain batched products take a
    # quarter of its time, at the price of scores that are rounded to bf16.
    if q.is_cpu and q.dtype == torch.bfloat16 and q.shape[2] <= LONGEST_BLOCKED:
        return blocked_attention(q, k, v)
    return F.scaled_dot_product_attention(q, k, v, is_causal=True)


def blocked_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Each block of queries attends only to the keys up to its own end."""
    batch, heads, time, size = q.shape
    q, k, v = (q * size**-0.5).flatten(0, 1), k.flatten(0, 1), v.flatten(0, 1)
    future = q.new_full((time, time), -torch.inf).triu(1)
    results, end = [], 0
    for queries in q.split(QUERY_BLOCK, dim=1):
        start, end = end, end + queries.shape[1]
        scores = torch.baddbmm(future[start:end, :end], queries, k[:, :end].mT)
        results.append(scores.softmax(-1) @ v[:, :end])
    return torch.cat(results, dim=1).unflatten(0, (batch, heads))
