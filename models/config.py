"""The shape of a model."""

from dataclasses import dataclass, fields
from typing import Any

# layers, width, heads. All but tiny are from Schaipp et al. (2025), arXiv 2501.18965.
PRESETS = {
    "tiny": (2, 96, 3),
    "33m": (8, 384, 6),
    "53m": (8, 512, 8),
    "60m": (10, 512, 8),
    "93m": (12, 640, 10),
    "124m": (12, 768, 12),
    "166m": (12, 896, 14),
    "210m": (24, 768, 12),
    "360m": (24, 1024, 16),
}


class ModelError(ValueError):
    """A model of this shape cannot be built."""


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def heads_for(width: int, head_size: float) -> int:
    """The number of heads, of an even size, that comes nearest to `head_size`.

    >>> heads_for(256, 64), heads_for(80, 32)
    (4, 2)
    """
    sizes = [size for size in range(2, min(width, 1024) + 1, 2) if width % size == 0] or [width]
    return width // min(sizes, key=lambda size: max(size / head_size, head_size / size))


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    layers: int
    width: int
    heads: int
    vocab_size: int = 50_304  # GPT-2's 50,257, rounded up to a multiple of 64
    norm_eps: float = 1e-5
    rope_theta: float = 10_000.0
    init_std: float = 0.02

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            kind, allowed = ("integer", (int,)) if field.type is int else ("number", (int, float))
            if type(value) not in allowed or not 0 < value < float("inf"):
                raise ModelError(f"{field.name} is {value!r}. Give a positive {kind}.")
        if self.width % (2 * self.heads):
            raise ModelError(
                f"A width of {self.width} does not split into {self.heads} heads of an even size, which "
                f"rotary positions need. Make the width a multiple of {2 * self.heads}, or change heads."
            )

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "ModelConfig":
        """A named shape, with any fields replaced.

        >>> ModelConfig.preset("124m").parameters
        123587328
        """
        if name not in PRESETS:
            raise ModelError(f"There is no preset {name!r}. Choose one of: {', '.join(PRESETS)}.")
        known = [field.name for field in fields(cls)]
        if unknown := sorted(overrides.keys() - known):
            raise ModelError(f"A model has no setting {unknown[0]!r}. Choose from: {', '.join(known)}.")
        layers, width, heads = PRESETS[name]
        return cls(**{"layers": layers, "width": width, "heads": heads, **overrides})

    @property
    def head_size(self) -> int:
        return self.width // self.heads

    @property
    def hidden_size(self) -> int:
        """Of the SwiGLU layer: 8/3 of the width, rounded up to a multiple of 256."""
        return round_up(8 * self.width // 3, 256)

    @property
    def block_matrices(self) -> dict[str, tuple[tuple[int, ...], int]]:
        """The rows and the columns of each matrix in a block. A fused one has the rows of each part."""
        width, hidden = self.width, self.hidden_size
        return {
            "qkv": ((width, width, width), width),
            "attention_out": ((width,), width),
            "gate_up": ((hidden, hidden), width),
            "down": ((width,), hidden),
        }

    @property
    def matrix_parameters(self) -> int:
        """In the matrices of all blocks."""
        return self.layers * sum(sum(rows) * columns for rows, columns in self.block_matrices.values())

    @property
    def body_parameters(self) -> int:
        """Without the embedding, as scaling laws count."""
        return self.matrix_parameters + (2 * self.layers + 1) * self.width

    @property
    def parameters(self) -> int:
        return self.body_parameters + self.width * self.vocab_size

    def flops_per_token(self, seq_len: int) -> int:
        """Of a forward and backward pass, counting attention in full, as PaLM's definition of MFU does."""
        return 6 * self.parameters + 12 * self.layers * self.width * seq_len
