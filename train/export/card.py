"""The model card of an export. It is made to be published, so it names folders and never their paths."""

import re
from contextlib import suppress
from pathlib import Path

from lrplan.data import TokenStore
from lrplan.data.sampling.stage import DataStage
from lrplan.data.store.tokenizer import ALIASES
from lrplan.records import Run
from lrplan.records.run import BRANCH_METHOD, SWEEP_METHOD
from lrplan.records.stages import describe_changes, describe_value
from lrplan.scheduler.extension import FINISH
from lrplan.train.export.trained import Trained
from lrplan.train.jobs.pretrained import TOKENIZER_FILES

METHODS = {
    FINISH: "a cooldown",
    BRANCH_METHOD: "a branch",
    SWEEP_METHOD: "a branch of a sweep, the same as a run from step 0",
}


def model_card(trained: Trained, store: TokenStore, name: str) -> str:
    run, step, model, last = trained.run, trained.steps[-1], trained.run.shape, trained.run.stages[-1]
    origin = "pretrained from scratch with lrplan, with no tuning for instructions or for safety."
    if run.init:
        origin = (
            f"trained further with lrplan from {_public_name(run.init.name)} (revision "
            f"{run.init.revision[:12]}), whose licence and training data this card does not cover."
        )
    heads = f"{model.heads} heads" + f", {model.key_heads} key and value heads" * (
        model.key_heads < model.heads
    )
    mask = "" if model.document_end is None else "; attention stopped at the end of each document"
    data = (_data(store, stage) for stage in trained.order.stages if stage.first_step < step)
    tokenizer = _tokenizer_name(store.manifest.tokenizer.name)
    optim = "Muon and AdamW" if run.settings.optimizer == "muon" else "AdamW"
    return f"""\
---
library_name: transformers
pipeline_tag: text-generation
tags: [llama, lrplan]
---

# {_text(name)}

A Llama language model of {model.parameters:,} parameters, including the embedding. It was {origin}
The weights are {" ".join([f"{trained.describe()}.", *trained.notes()])}

```python
from transformers import pipeline

generate = pipeline("text-generation", model={name!r})
print(generate("Once", max_new_tokens={min(32, last.seq_len // 2)})[0]["generated_text"])
```

## Training

| Setting | Value |
|---|---|
| Model | {model.layers} layers, width {model.width}, {heads} |
| Embeddings | {"tied" if model.tie_embeddings else "untied"} |
| Context | {last.seq_len:,} tokens{mask} |
| Data | {"; then ".join(dict.fromkeys(data))} |
| Tokenizer | {tokenizer}, {store.vocab_size:,} ids; documents end with id {store.eot_id} |
| Tokens | {run.tokens_at(step):,}, in {step:,} updates of {last.batch_size:,} sequences |
| Optimiser | {optim}, betas {run.settings.betas}, weight decay {last.weight_decay} |
| Clipping | {last.clip} |
| Schedule | At a base learning rate of {run.lr:g}: {run.schedule.describe(run.lr)}. |
| Seed | {run.settings.seed} |
| Validation loss | {_logged_loss(trained)} |

## Lineage

| Run | Id | Steps | How it began |
|---|---|---|---|
{_lineage(run, step)}"""


def _data(store: TokenStore, stage: DataStage) -> str:
    if len(stage.legs) > 1:
        return f"a mixture of {_text(describe_value(stage.shares))}"
    if not store.contains("train", stage.legs[0].fingerprint):
        return f"the token store {_text(Path(stage.legs[0].path).name)}"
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


def _lineage(run: Run, last_step: int) -> str:
    """The table's rows from the first run to `run`, as far as their folders can still be found."""
    origin, first = run.parent, min(run.first_step, last_step)
    began, earlier = f"from {_public_name(run.init.name) if run.init else 'scratch'}", ""
    if origin:
        began = METHODS.get(origin.method) or (
            f"extended by the method {origin.method}, at {origin.rho:.4g} of the base learning rate"
        )
        name = _text(Path(origin.path).name)
        lost = f"| {name} | {origin.id} | up to {first:,} | its folder was not found |\n"
        earlier = _lineage(parent, first) if (parent := run.find_parent()) else lost
    if changes := run.changes:
        began += f"; {_text(describe_changes(changes))}"
    return (
        f"{earlier}| {_text(run.path.resolve().name)} | {run.id} | {first:,} to {last_step:,} | {began} |\n"
    )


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
