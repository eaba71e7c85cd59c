"""The model card of an export. It is made to be published, so it names folders and never their paths."""

import re
from contextlib import suppress
from pathlib import Path

from lrplan.data import TokenStore
from lrplan.data.store.tokenizer import ALIASES
from lrplan.records import Parent, Run
from lrplan.records.run import BRANCH_METHOD, SWEEP_METHOD
from lrplan.records.stages import describe_changes, describe_value
from lrplan.scheduler.extension import FINISH
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.pretrained import TOKENIZER_FILES

CARD = """\
---
library_name: transformers
pipeline_tag: text-generation
tags:
- llama
- lrplan
---

# {name}

A Llama language model of {model.parameters:,} parameters, including the embedding. It was {origin}
The weights are {weights}.{notes}

```python
from transformers import pipeline

generate = pipeline("text-generation", model={literal})
print(generate("Once", max_new_tokens={new_tokens})[0]["generated_text"])
```

## Training

| Setting | Value |
|---|---|
| Model | {model.layers} layers, width {model.width}, {model.heads} heads, {shape} |
| Context | {config[seq_len]:,} tokens{mask} |
| Data | {data} |
| Tokenizer | {tokenizer}, {store.vocab_size:,} ids; documents end with id {store.eot_id} |
| Tokens | {tokens:,}, in {step:,} updates of {config[batch_size]:,} sequences |
| Optimiser | {optim}, betas {config[betas]}, weight decay {config[weight_decay]}, clipping {config[clip]} |
| Seed | {config[seed]} |
| Validation loss | {loss} |

## Schedule

At a base learning rate of {lr:g}: {schedule}.

## Lineage

| Run | Id | Steps | How it began |
|---|---|---|---|
{lineage}
"""


def model_card(trained: Trained, store: TokenStore, name: str) -> str:
    run, step, model = trained.run, trained.steps[-1], trained.run.shape
    origin = "pretrained from scratch with lrplan, with no tuning for instructions or for safety."
    if run.init:
        origin = (
            f"trained further with lrplan from {_public_name(run.init.name)} (revision "
            f"{run.init.revision[:12]}), whose licence and training data this card does not cover."
        )
    return CARD.format(
        name=_text(name),
        literal=repr(name),
        new_tokens=min(32, run.config["seq_len"] // 2),
        model=model,
        origin=origin,
        shape=(f"{model.key_heads} key and value heads, " if model.key_heads < model.heads else "")
        + f"{'tied' if model.tie_embeddings else 'untied'} embeddings",
        mask="" if model.document_end is None else "; attention stopped at the end of each document",
        weights=trained.describe(),
        notes="".join(f" {note}" for note in trained.notes()),
        config=run.config,
        optim="Muon and AdamW" if run.config.get("optimizer") == "muon" else "AdamW",
        data="; then ".join(
            dict.fromkeys(
                f"a mixture of {_text(describe_value(stage.shares))}"
                if len(stage.legs) > 1
                else _sources(store, stage.legs[0].fingerprint, stage.legs[0].path)
                for stage in trained.order.stages
                if stage.first_step < step
            )
        ),
        tokenizer=_tokenizer_name(store.manifest.tokenizer.name),
        store=store,
        tokens=run.tokens_at(step),
        step=step,
        loss=_logged_loss(trained),
        lr=run.lr,
        schedule=run.schedule.describe(run.lr),
        lineage="\n".join(f"| {' | '.join(row)} |" for row in reversed(_lineage(run, step))),
    )


def _sources(store: TokenStore, fingerprint: str, path: str) -> str:
    if not store.contains("train", fingerprint):
        return f"the token store {_text(Path(path).name)}"
    names = [_public_name(source) for source in store.manifest.reading.recipe.sources]
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def _logged_loss(trained: Trained) -> str:
    rows = trained.run.metrics() if len(trained.steps) == 1 else []
    row = next((row for row in rows if row["step"] == trained.steps[-1]), {})
    if "full_val_loss" in row:
        return f"{row['full_val_loss']:.4f} nats per token, on the full split"
    if "val_loss" in row:
        return f"{row['val_loss']:.4f} nats per token, on a fixed sample of the split"
    return "not measured for these weights"


def _lineage(run: Run, last_step: int) -> list[tuple[str, str, str, str]]:
    """From `run` back to the first run, or as far as their folders can still be found."""
    origin = run.parent
    first = min(origin.step, last_step) if origin else 0
    source = _public_name(run.init.name) if run.init else "scratch"
    began = _beginning(origin) if origin else f"from {source}"
    if changes := run.changes:
        began += f"; {_text(describe_changes(changes))}"
    rows = [(_text(run.path.resolve().name), run.id, f"{first:,} to {last_step:,}", began)]
    if origin is None:
        return rows
    if parent := run.find_parent():
        return rows + _lineage(parent, first)
    name = _text(Path(origin.path).name)
    return [*rows, (name, origin.id, f"up to {first:,}", "not known: its folder was not found")]


def _beginning(origin: Parent) -> str:
    if origin.method == FINISH:
        return "a cooldown"
    if origin.method == BRANCH_METHOD:
        return "a branch"
    if origin.method == SWEEP_METHOD:
        return "a branch of a sweep, the same as a run from step 0"
    ramp = f", reached over {origin.ramp:,} steps" if origin.ramp else ""
    return f"extended by the method {origin.method}, at {origin.rho:.4g} of the base learning rate{ramp}"


def _tokenizer_name(name: str) -> str:
    """A relative path looks like a name on the Hub. Only one that was fetched is in the Hub's cache."""
    from huggingface_hub import try_to_load_from_cache

    if name in ALIASES or re.fullmatch(r"bpe:\d+", name):
        return _text(name)
    with suppress(ValueError):  # no name that the Hub would take
        if any(isinstance(try_to_load_from_cache(name, file), str) for file in TOKENIZER_FILES):
            return _text(name)
    return "the one in this folder"


def _public_name(source: str) -> str:
    """A name on the Hub as it is, and of a path only its last part."""
    return _text(source if re.fullmatch(r"\w[\w.-]*/[\w.@-]+", source) else Path(source).name)


def _text(words: str) -> str:
    """Escaped, so that a name can be no link, tag or table cell."""
    return re.sub(r"([\\`*_\[\]<>|&~#$!])", r"\\\1", "".join(filter(str.isprintable, words)))
