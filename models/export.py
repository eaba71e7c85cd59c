"""Write a model as transformers' `LlamaForCausalLM`."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from lrplan.models.llama import Llama
from lrplan.models.transformers_layout import transformers_settings, transformers_tensors


def write_model(
    model: Llama,
    folder: Path,
    *,
    context: int,
    token_ids: int,
    eot_id: int,
    start_id: int | None = None,
    dtype: torch.dtype,
    own_ids: Mapping[str, Any] = {},
    own_generation: Mapping[str, Any] = {},
) -> None:
    """`context` is the length that it trained on, and `token_ids` the size of the tokenizer's vocabulary.

    `own_ids` and `own_generation` are the special tokens of a published model that it began from.
    The settings are plain JSON under the names that transformers 4 and 5 both read. config.json comes last,
    so a folder that was cut short does not load.
    """
    tensors = transformers_tensors(model.state_dict(), model.config)
    weights = {name: tensor.to(dtype, copy=True) for name, tensor in tensors.items()}
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})

    # Without a start token, each document follows an end-of-text token in training.
    ends = {"bos_token_id": eot_id if start_id is None else start_id, "eos_token_id": eot_id}
    # The rows that pad the vocabulary stay, or the loss would change. They stand for no text.
    padding = list(range(token_ids, model.config.vocab_size))
    generation = ends | {"pad_token_id": eot_id} | ({"suppress_tokens": padding} if padding else {})
    _write_json(folder / "generation_config.json", {**generation, **own_generation})
    # safetensors makes its file for the owner alone, whatever the umask.
    shutil.copymode(folder / "generation_config.json", folder / "model.safetensors")
    settings = {
        "architectures": ["LlamaForCausalLM"],
        "model_type": "llama",
        **transformers_settings(model.config),
        "hidden_act": "silu",
        "max_position_embeddings": context,
        "torch_dtype": str(dtype).removeprefix("torch."),
    }
    _write_json(folder / "config.json", {**settings, **ends, **own_ids})


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
