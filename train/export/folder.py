"""Trained weights, their tokenizer and a model card, as a folder that transformers loads."""

from pathlib import Path

from lrplan.data import TokenStore
from lrplan.data.store.tokenizer import Tokenizer, with_config
from lrplan.records import RunError
from lrplan.records.outputs import new_folder, require_new_folder
from lrplan.records.run import Init
from lrplan.train.export.card import model_card
from lrplan.train.export.trained import Trained
from lrplan.train.tracking.progress import say

# config.json comes last: without it, transformers loads nothing.
FILES = (
    "README.md",
    "tokenizer.json",
    "tokenizer_config.json",
    "model.safetensors",
    "generation_config.json",
    "config.json",
)


def export_model(trained: Trained, out: Path, data: Path | None, dtype: str) -> None:
    say(" ".join([f"Exporting {trained.run.path}: {trained.describe()}.", *trained.notes()]))
    require_new_folder(out, FILES)
    store, init = trained.store(data), trained.run.init
    files = _tokenizer_files(store, init) | {
        "README.md": model_card(trained, store, out.resolve().name).encode()
    }

    import torch
    from safetensors import SafetensorError

    from lrplan.models.export import write_model

    model = trained.load()
    try:
        with new_folder(out, FILES) as hidden:
            for name, content in files.items():
                (hidden / name).write_bytes(content)
            write_model(
                model,
                hidden,
                context=max(trained.order.seq_len, init.context if init else 0),
                token_ids=store.vocab_size,
                eot_id=store.eot_id,
                start_id=store.start_id,
                dtype=torch.bfloat16 if dtype == "bf16" else torch.float32,
                own_ids=init.token_ids if init else {},
                own_generation=init.generation if init else {},
            )
    except SafetensorError as error:
        raise RunError(
            f"Could not write {out / 'model.safetensors'}: {error}. Check the free space."
        ) from None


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
