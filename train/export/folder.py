"""Trained weights, their tokenizer and a model card, as a folder that transformers loads."""

import json
import shutil
from pathlib import Path

from lrplan.data import TokenStore
from lrplan.data.store.tokenizer import Tokenizer, with_config
from lrplan.models.transformers_layout import transformers_settings, transformers_tensors
from lrplan.records import RunError
from lrplan.records.outputs import new_folder, require_new_folder
from lrplan.records.run import Init
from lrplan.train.export.card import model_card
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.pretrained import CONFIG, GENERATION, WEIGHTS
from lrplan.train.tracking.progress import say

# config.json comes last: without it, transformers loads nothing.
FILES = ("README.md", "tokenizer.json", "tokenizer_config.json", WEIGHTS, GENERATION, CONFIG)


def export_model(trained: Trained, out: Path, data: Path | None, dtype: str) -> None:
    say(" ".join([f"Exporting {trained.run.path}: {trained.describe()}.", *trained.notes()]))
    require_new_folder(out, FILES)
    store, init = trained.store(data), trained.run.init
    files = _tokenizer_files(store, init) | _config_files(trained, store, dtype)
    files["README.md"] = model_card(trained, store, out.resolve().name).encode()

    from safetensors import SafetensorError
    from safetensors.torch import save_file

    tensors = transformers_tensors(trained.load().state_dict(), trained.run.shape)
    weights = {name: each.bfloat16() if dtype == "bf16" else each.clone() for name, each in tensors.items()}
    try:
        with new_folder(out, FILES) as hidden:
            for name, content in files.items():
                (hidden / name).write_bytes(content)
            save_file(weights, hidden / WEIGHTS, metadata={"format": "pt"})
            shutil.copymode(hidden / CONFIG, hidden / WEIGHTS)  # safetensors ignores the umask
    except SafetensorError as error:
        raise RunError(f"Could not write {out / WEIGHTS}: {error}. Check the free space.") from None


def _config_files(trained: Trained, store: TokenStore, dtype: str) -> dict[str, bytes]:
    """Plain JSON, under the names that transformers 4 and 5 both read."""
    shape, init, eot_id = trained.run.shape, trained.run.init, store.eot_id
    # Without a start token, each document follows an end-of-text token in training.
    ends = {"bos_token_id": eot_id if store.start_id is None else store.start_id, "eos_token_id": eot_id}
    # The rows that pad the vocabulary stay, or the loss would change. They stand for no text.
    padding = list(range(store.vocab_size, shape.vocab_size))
    generation = ends | {"pad_token_id": eot_id} | ({"suppress_tokens": padding} if padding else {})
    settings = {
        "architectures": ["LlamaForCausalLM"],
        "model_type": "llama",
        **transformers_settings(shape),
        "hidden_act": "silu",
        "max_position_embeddings": max(trained.order.seq_len, init.context if init else 0),
        "torch_dtype": "bfloat16" if dtype == "bf16" else "float32",
        **ends,
    }
    if init:  # a published model keeps its own special tokens
        settings, generation = settings | init.token_ids, generation | init.generation
    files = {CONFIG: settings, GENERATION: generation}
    return {name: f"{json.dumps(content, indent=2)}\n".encode() for name, content in files.items()}


def _tokenizer_files(store: TokenStore, init: Init | None) -> dict[str, bytes]:
    """The tokenizer as `prepare` ran it. Its own config may add a start token that the model never saw.

    A published model has seen its own special tokens, so they stay, and its chat template can spell them.
    """
    from tokenizers import processors

    backend, start = Tokenizer.of_store(store.path, store.manifest).backend, None
    eot = backend.id_to_token(store.eot_id)
    assert eot is not None
    start_id = init.start_id if init and store.start_id is None else store.start_id
    if start_id is not None:
        start = backend.id_to_token(start_id)
        backend.post_processor = processors.TemplateProcessing(
            [start, "$A"], [start, "$A", start, "$B"], [(start, start_id)]
        )
    elif not isinstance(backend.post_processor, processors.ByteLevel):  # which only trims offsets
        backend.post_processor = None
    own = init.tokenizer | {"split_special_tokens": False} if init else {}
    return with_config(store.manifest.tokenizer.name, backend.to_str(), eot, store.eot_id, start, **own).files
