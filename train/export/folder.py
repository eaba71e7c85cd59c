"""Trained weights, their tokenizer and a model card, as a folder that transformers loads."""

import json
from pathlib import Path

from lrplan.data import TokenStore
from lrplan.data.tokenizer import with_config
from lrplan.records import RunError
from lrplan.train.export.card import model_card
from lrplan.train.export.trained import Trained
from lrplan.train.tracking.progress import say


def export_model(trained: Trained, out: Path, data: Path | None, dtype: str) -> None:
    say(" ".join([f"Exporting {trained.run.path}: {trained.describe()}.", *trained.notes()]))
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        cause = "is not empty" if out.is_dir() else "is a file"
        raise RunError(f"{out} {cause}, and an export overwrites nothing. Give --out a new or empty folder.")
    store = trained.store(data)
    files = _tokenizer_files(store) | {"README.md": model_card(trained, store, out.resolve().name).encode()}

    import torch
    from safetensors import SafetensorError

    from lrplan.models.export import write_model

    model = trained.load()
    out.mkdir(parents=True, exist_ok=True)
    try:
        for name, content in files.items():
            (out / name).write_bytes(content)
        write_model(
            model,
            out,
            context=trained.order.seq_len,
            token_ids=store.vocab_size,
            eot_id=store.eot_id,
            dtype=torch.bfloat16 if dtype == "bf16" else torch.float32,
        )
    except BaseException as error:
        for name in (*files, "model.safetensors", "generation_config.json", "config.json"):
            (out / name).unlink(missing_ok=True)  # so that the same command can be given again
        if isinstance(error, SafetensorError):
            raise RunError(f"Could not write the weights in {out}: {error}. Check the free space.") from None
        raise


def _tokenizer_files(store: TokenStore) -> dict[str, bytes]:
    """The tokenizer as `prepare` ran it. Its own config may add a start token that the model never saw."""
    from tokenizers import Tokenizer

    spec = json.loads(store.tokenizer_files()["tokenizer.json"])
    spec |= {"truncation": None, "padding": None}
    if (spec.get("post_processor") or {}).get("type") != "ByteLevel":  # which only trims offsets
        spec["post_processor"] = None
    if spec["model"].get("dropout"):
        spec["model"]["dropout"] = None
    text = json.dumps(spec, ensure_ascii=False)
    eot = Tokenizer.from_str(text).id_to_token(store.eot_id)
    assert eot is not None
    return with_config(store.manifest.tokenizer.name, text, eot, store.eot_id).files
