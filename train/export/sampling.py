"""Text from trained weights. transformers' Llama generates it, since ours has no key-value cache."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lrplan.data import TokenStore
from lrplan.train.export.text import Codec
from lrplan.train.export.trained import Trained
from lrplan.train.settings.declare import COUNT, NON_NEGATIVE_INT, ConfigError, Rule
from lrplan.train.tracking.progress import say

GREEDY_BELOW = 1e-6  # a temperature. Logits that are divided by a much lower one overflow
_RULES = {
    "max_new_tokens": COUNT,
    "temperature": Rule("a number from 0 to 1000", float, float, lambda x: 0 <= x <= 1000),
    "top_p": Rule("a number above 0 and up to 1, such as 0.95", float, float, lambda x: 0 < x <= 1),
    "top_k": NON_NEGATIVE_INT,
    "seed": NON_NEGATIVE_INT,
}


@dataclass(frozen=True)
class Decoding:
    max_new_tokens: int
    temperature: float
    top_p: float
    top_k: int  # 0 keeps all, as in transformers
    seed: int

    def __post_init__(self) -> None:
        for name, rule in _RULES.items():
            rule.check(name, getattr(self, name))


class Sample(NamedTuple):
    prompt: str
    text: str  # what follows the prompt
    ids: list[int]  # of that text
    ended: bool  # whether the model ended the document
    steps: tuple[int, ...]  # of the checkpoints


def continue_text(
    trained: Trained, prompt: str, decoding: Decoding, data: Path | None, device: str
) -> Sample:
    """The document that begins with `prompt`. The store, at `data` if it has moved, gives the tokenizer."""
    if prompt.encode(errors="replace").decode() != prompt:
        raise ConfigError("--prompt is not valid UTF-8. Convert it, or set the terminal to UTF-8.")
    store = trained.store(data)
    codec, context = Codec(store.path, store.start_id), trained.order.seq_len
    given = codec.encode(prompt).tolist()
    say(" ".join([f"Sampling from {trained.run.path}: {trained.describe()}.", *trained.notes()]))
    if len(given) > context:
        say(
            f"The prompt has {len(given) - 1:,} tokens, and does not fit the run's context of {context:,}. "
            f"The model reads only the last {_kept(context):,}."
        )
    new = _generate(trained, store, given, decoding, device)
    ended = new[-1] == store.eot_id
    new = new[:-1] if ended else new
    # Decoded alone, the first new token might lose its space.
    text = codec.decode(given[1:] + new)[len(codec.decode(given[1:])) :]
    return Sample(prompt, text, new, ended, trained.steps)


def _kept(context: int) -> int:
    """The tokens from which a text that has outgrown the context goes on, until it is full again."""
    return max(1, context // 2)


def _generate(trained: Trained, store: TokenStore, given: list[int], how: Decoding, wanted: str) -> list[int]:
    """The new ids, up to and including an end-of-text id."""
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM, logging

    from lrplan.models.transformers_layout import transformers_settings, transformers_tensors
    from lrplan.train.machine.distributed import local_device

    device, ours, context = local_device(wanted), trained.load(), trained.order.seq_len
    config, end = ours.config, ours.config.document_end
    logging.disable_progress_bar()
    # The limit on positions changes no logit, but transformers warns of any that looks too low.
    theirs = LlamaConfig(**transformers_settings(config), max_position_embeddings=2**31)
    tensors = transformers_tensors(ours.state_dict(), config)
    model: Any = LlamaForCausalLM.from_pretrained(None, config=theirs, state_dict=tensors)
    model.to(device)
    draws = {"do_sample": True, "temperature": how.temperature, "top_p": how.top_p, "top_k": how.top_k}
    options = {
        **({"do_sample": False} if how.temperature < GREEDY_BELOW else draws),
        "eos_token_id": store.eot_id,
        "pad_token_id": store.eot_id,
        "suppress_tokens": list(range(store.vocab_size, config.vocab_size)) or None,  # they only pad
    }
    torch.manual_seed(how.seed)
    new: list[int] = []
    while len(new) < how.max_new_tokens and store.eot_id not in new[-1:]:
        window = given + new
        window = window if len(window) <= context else window[-_kept(context) :]
        # transformers has no document mask, so what that would hide is left out. The end of a document
        # predicts the first token of the next, and is then hidden too.
        while end is not None and end in window[:-1]:
            window = window[window.index(end) + 1 :]
        count = min(1 if window[-1] == end else context + 1 - len(window), how.max_new_tokens - len(new))
        tokens = torch.tensor([window], device=device)
        grown = model.generate(
            tokens, attention_mask=torch.ones_like(tokens), max_new_tokens=count, **options
        )
        new += grown[0, len(window) :].tolist()
    return new
