"""Our model's settings and tensors under the names of transformers' `LlamaForCausalLM`."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any

from lrplan.models.config import ModelConfig, ModelError, RopeScaling

if TYPE_CHECKING:
    from torch import Tensor

EMBEDDING, OUTPUT = "model.embed_tokens.weight", "lm_head.weight"

# A fused tensor holds its parts one above the other, in this order.
_BLOCK_PARTS = {
    "attention_norm": ["input_layernorm"],
    "qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "attention_out": ["self_attn.o_proj"],
    "mlp_norm": ["post_attention_layernorm"],
    "gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "down": ["mlp.down_proj"],
}
_SIZES = {
    "vocab_size": "vocab_size",
    "width": "hidden_size",
    "mlp_size": "intermediate_size",
    "layers": "num_hidden_layers",
    "heads": "num_attention_heads",
}
_NAMES = _SIZES | {
    "kv_heads": "num_key_value_heads",
    "head_dim": "head_dim",
    "tie_embeddings": "tie_word_embeddings",
    "norm_eps": "rms_norm_eps",
    "rope_theta": "rope_theta",
}
_DEFAULTS: dict[str, Any] = {"num_key_value_heads": None, "head_dim": None, "tie_word_embeddings": False}
_DEFAULTS |= {"rms_norm_eps": 1e-6, "rope_theta": 10_000.0}
# What our Llama computes. A config.json that leaves one out means the same.
_ONLY = {
    "hidden_act": "silu",
    "is_causal": True,
    "sliding_window": None,
    "attention_chunk_size": None,
    "attention_bias": False,
    "mlp_bias": False,
    "attention_dropout": 0,
    "partial_rotary_factor": 1,
    "quantization_config": None,
    "auto_map": None,  # a model with code of its own
}


def transformers_settings(config: ModelConfig) -> dict[str, Any]:
    """The arguments of `LlamaConfig`, in the layout that transformers 4 and 5 both read."""
    whole = replace(config, mlp_size=config.hidden_size, kv_heads=config.key_heads, head_dim=config.head_size)
    settings = {theirs: getattr(whole, ours) for ours, theirs in _NAMES.items()}
    if config.rope_scaling:
        settings["rope_scaling"] = {"rope_type": "llama3", **asdict(config.rope_scaling)}
    return settings


def from_transformers_settings(settings: Mapping[str, Any]) -> ModelConfig:
    """The shape in a config.json of transformers 4 or 5. What we would compute otherwise is refused."""
    if (kind := settings.get("model_type")) != "llama":
        raise ModelError(f"model_type is {kind!r}, and lrplan has only 'llama'.")
    rope = settings.get("rope_scaling") or settings.get("rope_parameters") or {}
    if not isinstance(rope, dict):
        raise ModelError(f"The rotary settings are {rope!r}, and not a table.")
    given = {key: value for key, value in (*settings.items(), *rope.items()) if value is not None}
    for key, only in _ONLY.items():
        if given.get(key, only) != only:
            has = f"only {only!r}" if only else "none"
            raise ModelError(f"{key} is {given[key]!r:.80}, and lrplan has {has}.")
    if (kind := rope.get("rope_type", rope.get("type", "default"))) not in ("default", "llama3"):
        raise ModelError(f"rope_type is {kind!r}, and lrplan has only 'default' and 'llama3'.")
    scaling = [each.name for each in fields(RopeScaling)] if kind == "llama3" else []
    if missing := [key for key in (*_SIZES.values(), *scaling) if key not in given]:
        raise ModelError(f"{missing[0]} is missing.")
    try:
        config = ModelConfig(
            **{ours: (_DEFAULTS | given)[theirs] for ours, theirs in _NAMES.items()},
            rope_scaling=RopeScaling(**{key: given[key] for key in scaling}) if scaling else None,
        )
    except ModelError as error:  # under their name for the setting, and without our fix
        first, _, rest = str(error).partition(". ")[0].partition(" ")
        raise ModelError(f"{_NAMES.get(first, first)} {rest}.") from None
    return replace(config, head_dim=None) if config.head_size * config.heads == config.width else config


def transformers_parts(config: ModelConfig) -> dict[str, dict[str, tuple[int, ...]]]:
    """For each of our tensors, the names and shapes of theirs that it holds, from the top down."""
    table, norm = (config.vocab_size, config.width), (config.width,)
    parts: dict[str, dict[str, tuple[int, ...]]] = {
        "embedding.weight": {EMBEDDING: table},
        "norm.weight": {"model.norm.weight": norm},
    }
    if not config.tie_embeddings:
        parts["output.weight"] = {OUTPUT: table}
    shapes = {name: [(n, columns) for n in rows] for name, (rows, columns) in config.block_matrices.items()}
    for layer in range(config.layers):
        for ours, theirs in _BLOCK_PARTS.items():
            names = [f"model.layers.{layer}.{name}.weight" for name in theirs]
            parts[f"blocks.{layer}.{ours}.weight"] = dict(zip(names, shapes.get(ours, [norm]), strict=True))
    return parts


def transformers_tensors(tensors: Mapping[str, "Tensor"], config: ModelConfig) -> dict[str, "Tensor"]:
    """Rename and unfuse a state dict, or its gradients. A tied output layer is left out."""
    return {
        name: part
        for ours, theirs in transformers_parts(config).items()
        for name, part in zip(
            theirs, tensors[ours].split([shape[0] for shape in theirs.values()]), strict=True
        )
    }
