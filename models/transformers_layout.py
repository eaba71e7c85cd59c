"""Our model's settings and tensors under the names of transformers' `LlamaForCausalLM`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lrplan.models.config import ModelConfig

# A fused tensor holds its parts one above the other, in this order.
_BLOCK_PARTS = {
    "attention_norm": ["input_layernorm"],
    "qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "attention_out": ["self_attn.o_proj"],
    "mlp_norm": ["post_attention_layernorm"],
    "gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "down": ["mlp.down_proj"],
}


def transformers_settings(config: ModelConfig) -> dict[str, Any]:
    """The arguments of `LlamaConfig`."""
    return {
        "vocab_size": config.vocab_size,
        "hidden_size": config.width,
        "intermediate_size": config.hidden_size,
        "num_hidden_layers": config.layers,
        "num_attention_heads": config.heads,
        "rms_norm_eps": config.norm_eps,
        "rope_theta": config.rope_theta,
        "tie_word_embeddings": True,
    }


def transformers_tensors(tensors: Mapping[str, Tensor], config: ModelConfig) -> dict[str, Tensor]:
    """Rename and unfuse a state dict, or its gradients. The tied output layer is left out."""
    renamed = {
        "model.embed_tokens.weight": tensors["embedding.weight"],
        "model.norm.weight": tensors["norm.weight"],
    }
    for layer in range(config.layers):
        for ours, theirs in _BLOCK_PARTS.items():
            parts = tensors[f"blocks.{layer}.{ours}.weight"].chunk(len(theirs))
            for name, part in zip(theirs, parts, strict=True):
                renamed[f"model.layers.{layer}.{name}.weight"] = part
    return renamed
