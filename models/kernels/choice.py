"""Which kernels a model computes with. The choice never rests on a timing, so a resume is exact."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrplan.models.config import ModelConfig
from lrplan.models.kernels.cpu import CpuKernels
from lrplan.models.kernels.cuda import CudaKernels, FlexKernels, TritonKernels
from lrplan.models.llama import Formulas, Llama, product_dtype

LONGEST_UNMASKED = 2048  # beyond it cuDNN's attention is faster than ours, unless documents are masked


def triton_suits(config: ModelConfig, device: torch.device, seq_len: int, bf16: bool) -> bool:
    """Whether a compiled model gains by our attention. With heads of 128 cuDNN's is faster."""
    short = seq_len <= LONGEST_UNMASKED or config.document_end is not None
    return device.type == "cuda" and bf16 and config.head_size in (32, 64) and seq_len % 64 == 0 and short


def eager_kernels(config: ModelConfig, device: torch.device) -> Formulas:
    return CpuKernels(config) if device.type == "cpu" else CudaKernels(config)


def compiled_kernels(config: ModelConfig, device: torch.device, seq_len: int, triton: bool) -> CudaKernels:
    """`triton` says that our attention is to be used. A compiler for a CPU gets the GPU's formulas."""
    if triton:
        return TritonKernels(config)
    # flex_attention has no backward pass on a CPU, and lacks kernels for small heads and short sequences.
    flex = device.type == "cuda" and config.head_size >= 16 and seq_len >= 128
    return FlexKernels(config) if flex and config.document_end is not None else CudaKernels(config)


def compile_parts(model: Llama, kernels: CudaKernels, **options: Any) -> None:
    """Compile one block for all of them, and the loss. Far quicker than compiling the entire model."""
    compiled = partial(torch.compile, fullgraph=True, dynamic=False, **options)
    model.formulas = kernels
    kernels.compile_loss(compiled)
    for block in model.blocks:
        block.forward = partial(_with_one_graph, compiled(block.forward))


def _with_one_graph(
    block: Callable[..., tuple[Tensor, Tensor]], x: Tensor, addend: Tensor | float, *rest: Any
) -> tuple[Tensor, ...]:
    """The first block and evaluation get inputs like the others', or torch would compile a graph for each."""
    if not isinstance(addend, Tensor):
        addend = torch.full_like(x, addend, dtype=product_dtype(x.device), requires_grad=True)
    if torch.is_grad_enabled():
        return block(x, addend, *rest)
    with torch.enable_grad():
        outputs = block(x.detach().requires_grad_(), addend.detach().requires_grad_(), *rest)
    return tuple(output.detach() for output in outputs)
