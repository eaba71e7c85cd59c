"""The shape of a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

# layers, width, heads. All but tiny and 1b are from Schaipp et al. (2025), arXiv 2501.18965.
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
    "1b": (20, 2048, 16),
}
PRESET_KV_HEADS = {"1b": 4}
GPU_LOGITS = 650e6  # that a GPU holds at once: 1.3 GB, and as much again for their exponentials
# The fields that a run's settings have too.
SHAPE = ("layers", "width", "heads", "kv_heads", "head_dim", "mlp_size", "tie_embeddings")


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


def _require_positive(settings: Any) -> None:
    for field in fields(settings):
        value = getattr(settings, field.name)
        optional_size = field.name in SHAPE and field.default is None
        if field.type in (int, float) or (optional_size and value is not None):
            kind, allowed = ("number", (int, float)) if field.type is float else ("integer", (int,))
            if type(value) not in allowed or not 0 < value < float("inf"):
                raise ModelError(f"{field.name} is {value!r}. Give a positive {kind}.")


@dataclass(frozen=True, kw_only=True)
class RopeScaling:
    """Llama 3's, under transformers' names.

    A frequency that turns fewer than `low_freq_factor` times in the original context is divided by `factor`.
    One that turns more than `high_freq_factor` times stays, and those between are blended.
    """

    factor: float
    low_freq_factor: float
    high_freq_factor: float
    original_max_position_embeddings: int

    def __post_init__(self) -> None:
        _require_positive(self)
        if self.high_freq_factor <= self.low_freq_factor:
            raise ModelError(f"high_freq_factor is {self.high_freq_factor}. Make it above low_freq_factor.")


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    layers: int
    width: int
    heads: int
    vocab_size: int = 50_304  # GPT-2's 50,257, rounded up to a multiple of 64
    norm_eps: float = 1e-5
    rope_theta: float = 10_000.0
    init_std: float = 0.02
    # Where these three are None, they follow from the rest. Read key_heads, head_size and hidden_size.
    kv_heads: int | None = None
    head_dim: int | None = None
    mlp_size: int | None = None
    tie_embeddings: bool = True
    rope_scaling: RopeScaling | None = None
    document_end: int | None = None  # a token id. What follows it attends neither to it nor to what precedes

    def __post_init__(self) -> None:
        _require_positive(self)
        if isinstance(self.rope_scaling, Mapping):  # as it is stored
            object.__setattr__(self, "rope_scaling", RopeScaling(**self.rope_scaling))
        if type(self.tie_embeddings) is not bool:
            raise ModelError(f"tie_embeddings is {self.tie_embeddings!r}. Give true or false.")
        # Rotary positions need heads of an even size, and transformers a width that the heads divide.
        if self.width % (multiple := self.heads if self.head_dim else 2 * self.heads):
            raise ModelError(
                f"A width of {self.width} does not split into {self.heads} heads. "
                f"Make the width a multiple of {multiple}, or change heads."
            )
        if self.head_size % 2:
            raise ModelError(f"head_dim is {self.head_dim}. Give an even size, which rotary positions need.")
        if self.heads % self.key_heads:
            counts = [str(n) for n in range(1, min(self.heads, 256) + 1) if self.heads % n == 0]
            raise ModelError(
                f"{self.heads} heads do not split into {self.kv_heads} equal groups. "
                f"Make kv_heads one of {', '.join(counts)}, or change heads."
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
        shape: dict[str, Any] = {"layers": layers, "width": width, "heads": heads}
        shape["kv_heads"] = PRESET_KV_HEADS.get(name)
        return cls(**shape | overrides)

    def resized(self, layers: int, width: int) -> "ModelConfig":
        """With the size of a head, the size of a group and the MLP's ratio as near as they can be."""
        if width == self.width:
            return replace(self, layers=layers)
        heads = heads_for(width, self.width / self.heads)
        groups = [size for size in range(1, min(heads, 256) + 1) if heads % size == 0]
        group = min(groups, key=lambda size: abs(math.log(size * self.key_heads / self.heads)))
        kv_heads = self.kv_heads and heads // group
        mlp_size = self.mlp_size and round_up(math.ceil(self.mlp_size * width / self.width), 64)
        return replace(self, layers=layers, width=width, heads=heads, kv_heads=kv_heads, mlp_size=mlp_size)

    @property
    def key_heads(self) -> int:
        return self.kv_heads or self.heads

    @property
    def head_size(self) -> int:
        return self.head_dim or self.width // self.heads

    @property
    def hidden_size(self) -> int:
        """Of the SwiGLU layer. By default 8/3 of the width, rounded up to a multiple of 256."""
        return self.mlp_size or round_up(8 * self.width // 3, 256)

    def sizes_at_default(self) -> set[str]:
        """Those of kv_heads, head_dim and mlp_size that would be the same if they were not given."""
        plain = replace(self, mlp_size=None).hidden_size
        defaults = {"kv_heads": self.heads, "head_dim": self.width // self.heads, "mlp_size": plain}
        return {name for name, size in defaults.items() if getattr(self, name) in (None, size)}

    @property
    def block_matrices(self) -> dict[str, tuple[tuple[int, ...], int]]:
        """The rows and the columns of each matrix in a block. A fused one has the rows of each part."""
        width, hidden = self.width, self.hidden_size
        queries, keys = self.heads * self.head_size, self.key_heads * self.head_size
        return {
            "qkv": ((queries, keys, keys), width),
            "attention_out": ((width,), queries),
            "gate_up": ((hidden, hidden), width),
            "down": ((width,), hidden),
        }

    @property
    def matrix_parameters(self) -> int:
        """In the matrices of all blocks."""
        return self.layers * sum(sum(rows) * columns for rows, columns in self.block_matrices.values())

    @property
    def body_parameters(self) -> int:
        """Without the embedding and the output layer, as scaling laws count."""
        return self.matrix_parameters + (2 * self.layers + 1) * self.width

    @property
    def parameters(self) -> int:
        return self.body_parameters + self.width * self.vocab_size * (1 if self.tie_embeddings else 2)

    def flops_per_token(self, seq_len: int) -> int:
        """Of a forward and backward pass, counting attention in full, as PaLM's definition of MFU does."""
        multiplied = self.body_parameters + self.width * self.vocab_size  # an embedding is only looked up
        return 6 * multiplied + 12 * self.layers * self.heads * self.head_size * seq_len
