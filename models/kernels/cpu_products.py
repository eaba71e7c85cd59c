"""Matrix products, by the library that is faster on this CPU.

torch gives fp32 products to MKL, which keeps its AVX-512 kernels for Intel's CPUs. oneDNN, also part of
torch, uses them on AMD's too. The choice follows from the CPU and never from a timing, so a resume is exact.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.backends import mkldnn

_CPU = torch.cpu.get_capabilities()
ONEDNN = "AMD" in _CPU.get("cpu_name", "") and _CPU.get("avx512_f", False) and mkldnn.is_available()
LONGEST_SUM = 768  # oneDNN halves its speed on sums that outgrow the cache


def uses_onednn(x: Tensor) -> bool:
    return ONEDNN and x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` of two matrices, with no gradient. The result may be a transposed view."""
    if not uses_onednn(a):
        return a @ b
    if not a.is_contiguous() and len(a) > b.shape[1]:  # the left side gets copied: make it the smaller one
        return product(b.T, a.T).T
    longest = LONGEST_SUM * max(1, LONGEST_SUM // min(len(a), b.shape[1]))  # a narrow side fits for longer
    first, *rest = zip(a.split(longest, dim=1), b.split(longest), strict=True)
    total = _onednn(*first)
    for pair in rest:
        total += _onednn(*pair)
    return total


def _onednn(a: Tensor, b: Tensor) -> Tensor:
    # A right side with gaps between its rows would get oneDNN's reference kernel, hundreds of times slower.
    weight = b.T if b.T.is_contiguous() else b.contiguous().T
    return torch.ops.mkldnn._linear_pointwise(a, weight, None, "none", [], "")


def linear(x: Tensor, weight: Tensor) -> Tensor:
    if not uses_onednn(x) or not x.numel():
        return F.linear(x, weight)
    return _Linear.apply(x.flatten(0, -2).contiguous(), weight).unflatten(0, x.shape[:-1])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return product(x, weight.T)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor]:
        x, weight = ctx.saved_tensors
        return product(dy.contiguous(), weight), product(dy.T, x)
