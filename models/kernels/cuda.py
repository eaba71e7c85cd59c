"""A GPU's kernels. torch.compile fuses the element-wise formulas, so only attention and the loss are here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.attention.flex_attention import create_block_mask, flex_attention

from lrplan.models.config import ModelConfig
from lrplan.models.kernels.loss import chunk_rows, chunked_loss
from lrplan.models.llama import Formulas, rotary_angles

CAP = 70.0  # nats. The sum of a million such exponentials still fits fp32


def exponentials(logits: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """exp(logits - shift), its sum by row, and that sum's logarithm. In place it would take two passes."""
    above = logits.to(shift.dtype) - shift
    exact = above.clamp(max=CAP).exp()
    total = exact.sum(-1, keepdim=True)
    return exact.to(logits.dtype), total, total.log() + (above.amax(-1, keepdim=True) - CAP).relu()


@contextmanager
def _without_sorting() -> Iterator[None]:
    """For indexed writes whose order cannot matter. To be deterministic, torch would sort the indices."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(False)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(deterministic)


class CudaKernels(Formulas):
    """With torch's attention."""

    def __init__(self, config: ModelConfig) -> None:
        self._tied, self._compiled = config.tie_embeddings, False
        self._exponentials = exponentials

    def compile_loss(self, compiled: Callable[..., Any]) -> None:
        self._exponentials, self._compiled = compiled(exponentials), True

    def attend(self, q: Tensor, k: Tensor, v: Tensor, mask: Any) -> Tensor:
        # With a mask or in fp32, the fused kernel takes no groups, and torch would keep all the scores.
        if (group := q.shape[1] // k.shape[1]) > 1 and (mask is not None or q.dtype == torch.float32):
            k, v = k.repeat_interleave(group, dim=1), v.repeat_interleave(group, dim=1)
        return super().attend(q, k, v, mask)

    def loss(self, hidden: Tensor, weight: Tensor, targets: Tensor, share: Tensor | float) -> Tensor:
        rows = chunk_rows(len(targets), len(weight), hidden.device.type, self._compiled)
        # DDP reduces a weight once autograd has given it a gradient, which for a tied one the lookup does.
        return chunked_loss(hidden, weight, targets, share, rows, self.softmax, into_grad=self._tied)

    def softmax(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """bf16 has fp32's range, so there the target's logit serves as the shift.

        No pass then has to find the maximum. Only a token whose loss is above CAP is approximate.
        """
        index = targets[:, None]
        picked = logits.gather(-1, index).to(torch.promote_types(logits.dtype, torch.float32))
        shift = picked if logits.dtype == torch.bfloat16 else logits.amax(-1, keepdim=True)
        gradient, total, log_total = self._exponentials(logits, shift)
        with _without_sorting():
            gradient.scatter_(-1, index, ((picked - shift).exp() - total).to(logits.dtype))
        return gradient, (log_total + shift - picked)[:, 0], total[:, 0]


class FlexKernels(CudaKernels):
    """With torch's flex_attention, which skips the blocks that a document mask hides whole."""

    def document_mask(self, ends: Tensor) -> Any:
        documents = ends.cumsum(1) - ends.long()

        def attends(row: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
            return (key <= query) & (documents[row, query] == documents[row, key])

        batch, time = ends.shape
        with _without_sorting():
            return create_block_mask(attends, batch, None, time, time, device=ends.device)

    def attend(self, q: Tensor, k: Tensor, v: Tensor, mask: Any) -> Tensor:
        return cast(Tensor, flex_attention(q, k, v, block_mask=mask, enable_gqa=q.shape[1] > k.shape[1]))


class TritonKernels(CudaKernels):
    """With our own attention."""

    def __init__(self, config: ModelConfig) -> None:
        from lrplan.models.kernels.triton_attention import RotaryAttention

        super().__init__(config)
        self._attention = RotaryAttention

    def document_mask(self, ends: Tensor) -> Any:
        """The first and the last position of each token's document."""
        at = torch.arange(ends.shape[1], device=ends.device, dtype=torch.int32)
        firsts = torch.where(ends, at + 1, 0).roll(1, 1).masked_fill(at == 0, 0).cummax(1).values
        return firsts, torch.where(ends, at, len(at) - 1).flip(1).cummin(1).values.flip(1)

    def attention(self, qkv: Tensor, cos: Tensor, sin: Tensor, heads: Sequence[int], mask: Any) -> Tensor:
        return self._attention.apply(qkv, cos, sin, heads[0], *(mask or (None, None)))


def try_attention(f: Formulas, config: ModelConfig, qkv: Tensor) -> tuple[Tensor, Tensor]:
    """Attention over `qkv` in documents of 100 tokens, if the model masks them, and a gradient of it."""
    qkv, (batch, time, *_) = qkv.detach().requires_grad_(), qkv.shape
    ends = (torch.arange(time, device=qkv.device) % 100 == 99).repeat(batch, 1)
    mask = None if config.document_end is None else f.document_mask(ends)
    heads = (config.heads, config.key_heads, config.key_heads)
    out = f.attention(qkv, *rotary_angles(time, config, qkv.device), heads, mask)
    return out.detach(), torch.autograd.grad(out.float().square().sum(), qkv)[0]


def triton_obstacle(config: ModelConfig, device: torch.device, seq_len: int) -> str | None:
    """Why our attention does not build or launch on this GPU, if it does not."""
    shape = 1, seq_len, config.heads + 2 * config.key_heads, config.head_size
    try:
        try_attention(TritonKernels(config), config, torch.zeros(shape, dtype=torch.bfloat16, device=device))
    except Exception as error:  # Triton and its compilers have many kinds
        return f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"
    return None
