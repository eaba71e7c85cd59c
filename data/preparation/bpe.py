"""Training a sentencepiece BPE that encodes any text without loss."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from lrplan.data.errors import DataError
from lrplan.data.store.tokenizer import Tokenizer, with_config

EOT, EOT_ID = "<|endoftext|>", 1
RESERVED_IDS = 258  # 256 bytes and two special tokens
MIN_SIZE, MAX_SIZE = 300, 1_000_000
DOCUMENT_CHARS = 2**15  # of each document, for the sample
SENTENCE_CHARS = 2**12


def requested_size(name: str) -> int | None:
    """The SIZE of "bpe:SIZE"; None for any other tokenizer."""
    if name != "bpe" and not name.startswith("bpe:"):
        return None
    size = name.removeprefix("bpe:")
    if not size.isdecimal() or not MIN_SIZE <= int(size) <= MAX_SIZE:
        raise DataError(f"--tokenizer {name} needs a size from {MIN_SIZE} to {MAX_SIZE:,}, such as bpe:8192.")
    return int(size)


def train_bpe(texts: Iterable[str], size: int) -> Tokenizer:
    """Train on the first of `texts`: 1,000 characters for each id, at least 2 and at most 100 million.

    A text with too few different pieces for `size` ids gets as many as it has, if that is half or more.
    """
    sentences = list(_sample(texts, min(max(1000 * size, 2_000_000), 100_000_000)))
    tokenizer = with_config(f"bpe:{size}", convert(train_model(sentences, size)), EOT, EOT_ID)
    if 2 * tokenizer.info.vocab_size < size:
        raise DataError(
            f"Cannot train bpe:{size}: the text is too short for so many ids. "
            f"Give --tokenizer bpe:{max(tokenizer.info.vocab_size, MIN_SIZE)} or less, or more text."
        )
    return tokenizer


def train_model(sentences: list[str], size: int) -> bytes:
    import sentencepiece

    model = io.BytesIO()
    try:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(sentences),
            model_writer=model,
            model_type="bpe",
            vocab_size=size,
            hard_vocab_limit=False,
            normalization_rule_name="identity",
            remove_extra_whitespaces=False,
            add_dummy_prefix=False,
            byte_fallback=True,
            allow_whitespace_only_pieces=True,
            max_sentence_length=4 * SENTENCE_CHARS,
            bos_id=-1,
            eos_id=EOT_ID,
            eos_piece=EOT,
            minloglevel=2,
        )
    except (RuntimeError, ValueError) as error:
        if "required_chars" in str(error):  # the characters alone need more ids than there are
            return train_model(_with_common_characters(sentences, (size - RESERVED_IDS) * 2 // 3), size)
        why = error if sentences else "every document went to validation"
        raise DataError(f"Cannot train bpe:{size}: {why}. Give more text, or another --tokenizer.") from error
    return model.getvalue()


def _with_common_characters(sentences: list[str], characters: int) -> list[str]:
    """The runs of the most common characters. The other characters are left to byte fallback."""
    counts = Counter(character for sentence in sentences for character in sentence)
    common = re.compile(f"[{''.join(re.escape(c) for c, _ in counts.most_common(characters))}]+")
    return [part for sentence in sentences for part in common.findall(sentence)]


def convert(model: bytes) -> str:
    """The model as a tokenizer.json, which is what `AutoTokenizer` runs.

    sentencepiece writes a space as U+2581, and so cannot tell the two apart. Here a space stays a space.
    """
    import sentencepiece
    from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers

    trained = sentencepiece.SentencePieceProcessor(model_proto=model)
    vocabulary = {trained.id_to_piece(i).replace("▁", " "): i for i in range(trained.get_piece_size())}
    merges = [  # ids are in the order in which pieces were learned
        (piece[:at], piece[at:])
        for piece, i in vocabulary.items()
        if not (trained.is_byte(i) or trained.is_control(i) or trained.is_unknown(i))
        for at in range(1, len(piece))
        if piece[:at] in vocabulary and piece[at:] in vocabulary
    ]
    tokenizer = Tokenizer(models.BPE(vocabulary, merges, unk_token="<unk>", byte_fallback=True))
    # No piece has a space after another character, so cutting there changes nothing and lets words be cached.
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(" *[^ ]+| +"), "isolated")
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    tokenizer.add_special_tokens([EOT])
    return tokenizer.to_str()


def _sample(texts: Iterable[str], chars: int) -> Iterator[str]:
    for text in texts:
        for at in range(0, min(len(text), DOCUMENT_CHARS), SENTENCE_CHARS):
            yield text[at : at + SENTENCE_CHARS]
        chars -= min(len(text), DOCUMENT_CHARS)
        if chars <= 0:
            return
