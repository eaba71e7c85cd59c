import argparse
import inspect
import json

import pytest
import sentencepiece
import tokenizers
from hypothesis import example, given
from hypothesis import strategies as st
from tokenizers import models, normalizers, pre_tokenizers, trainers

from lrplan.data.preparation import bpe
from lrplan.data.store import tokenizer
from lrplan.data.store.tokenizer import load_tokenizer, with_config

CODE = inspect.getsource(argparse)
AWKWARD = "a\n\n\tb  c ２…🙂 "


def encode(tokenizer, texts):
    return tokenizer.encode_cut([list(tokenizer.pieces(text)) for text in texts])


@pytest.fixture(scope="module")
def trained():
    return bpe.train_bpe([CODE[:30_000], CODE[30_000:60_000]], 600)


def backend(of):
    return tokenizers.Tokenizer.from_str(of.files["tokenizer.json"].decode())


@given(st.text())
@example(AWKWARD)
@example(" \r\n▁ <unk> <0x41> <|endoftext|>\0")
def test_a_trained_tokenizer_encodes_any_text_without_loss(trained, text):
    *ids, last = encode(trained, [text])[0].tolist()
    assert backend(trained).decode(ids) == text
    assert last == trained.info.eot_id not in ids


def test_a_trained_tokenizer_gives_sentencepieces_own_ids():
    model = bpe.train_model([CODE[at : at + 3000] for at in range(0, 60_000, 3000)], 600)
    text = CODE[60_000:] + AWKWARD
    ours = tokenizers.Tokenizer.from_str(bpe.convert(model)).encode(text).ids
    assert ours == sentencepiece.SentencePieceProcessor(model_proto=model).encode(text)


def test_auto_tokenizer_loads_a_stores_tokenizer_with_the_same_ids(shop):
    from transformers import AutoTokenizer

    texts = [CODE[:20_000], AWKWARD, " x <|endoftext|> y"]
    store = shop.prepare(shop.jsonl("a.jsonl", texts), tokenizer="bpe:400", val_fraction=0)
    for name, content in store.tokenizer_files().items():
        shop.file(f"export/{name}", content)
    loaded = AutoTokenizer.from_pretrained(shop.folder / "export")
    expected = [i for text in texts for i in (*loaded.encode(text), loaded.eos_token_id)]
    assert store.read("train", 0, store.train_tokens).tolist() == expected
    assert loaded.decode(loaded.encode(AWKWARD)) == AWKWARD
    assert len(loaded) == store.vocab_size == 400
    for out, name in {"by-folder": shop.folder / "export", "by-store": store.path}.items():
        again = shop.prepare(shop.folder / "a.jsonl", out, tokenizer=name, val_fraction=0)
        assert again.fingerprint == store.fingerprint
        assert again.manifest.tokenizer.fingerprint == store.manifest.tokenizer.fingerprint


def test_training_gives_the_same_tokenizer_whatever_max_tokens_is(shop):
    small = shop.prepare(shop.corpus(), "small", tokenizer="bpe:330", max_tokens=500)
    large = shop.prepare(shop.corpus(), "large", tokenizer="bpe:330")
    assert small.tokenizer_files() == large.tokenizer_files()
    assert large.contains("train", small.fingerprint)


def test_an_id_above_65535_reads_back(shop):
    words = tokenizers.Tokenizer(models.WordLevel({f"w{i}": i for i in range(70_001)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.add_special_tokens(["</s>"])
    words.enable_truncation(2)
    words.enable_padding(length=9)
    path = shop.file("words.json", words.to_str())
    store = shop.prepare(shop.file("a.txt", "w70000 w65536 w3"), tokenizer=path, val_fraction=0)
    assert store.read("train", 0, store.train_tokens).tolist() == [70_000, 65_536, 3, 70_001]


def like(kind):
    made = tokenizers.Tokenizer(models.BPE())
    if kind == "gpt2":
        made.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    else:
        made.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    trainer = trainers.BpeTrainer(vocab_size=500, special_tokens=["</s>"], show_progress=False)
    made.train_from_iterator(CODE.split("\n\n"), trainer)
    return with_config(kind, made.to_str(), "</s>", 0)


@pytest.mark.parametrize("kind", ["gpt2", "llama", "trained"])
def test_a_long_document_is_encoded_in_pieces_to_the_ids_of_the_uncut_text(trained, monkeypatch, kind):
    ours = trained if kind == "trained" else like(kind)
    monkeypatch.setattr(tokenizer, "PIECE_CHARS", 2048)
    monkeypatch.setattr(tokenizer, "BATCH_CHARS", 10_000)
    text = CODE + "a" * 5000 + json.dumps(list(range(2000)))
    assert len(list(ours.pieces(text))) > 20
    assert [ids[:-1].tolist() for ids in encode(ours, ["a", text])] == [
        backend(ours).encode(t).ids for t in ("a", text)
    ]


def test_gpt2_is_the_default_and_gives_its_known_ids(shop, gpt2):
    store = shop.prepare(shop.file("a.txt", "Hello world\n<|endoftext|>"), tokenizer=None, val_fraction=0)
    assert store.read("train", 0, store.train_tokens).tolist() == [
        15496,
        995,
        50256,
        27,
        91,
        437,
        1659,
        5239,
        91,
        29,
        50256,
    ]
    assert store.vocab_size == load_tokenizer(str(store.path)).info.vocab_size == 50257


@pytest.mark.parametrize("size", [300, 512])
def test_a_small_vocabulary_is_trained_on_more_characters_than_it_has_ids(size):
    texts = ["".join(map(chr, range(0x4E00 + n, 0x5200, 7))) + " the ^cat] s-a\\t" * 20 for n in range(7)]
    small = bpe.train_bpe(texts, size)
    assert small.info.vocab_size == size
    assert [backend(small).decode(ids[:-1].tolist()) for ids in encode(small, texts)] == texts
    assert len(encode(small, [" the"])[0]) == 2


def test_a_short_text_gets_the_ids_that_it_can_fill_and_the_store_is_recognised_again(shop):
    source = shop.file("a.txt", "the cat\nthe mat")
    store = shop.prepare(source, tokenizer="bpe:512", val_fraction=0)
    assert 258 < store.vocab_size < 512
    assert shop.prepare(source, tokenizer="bpe:512", val_fraction=0).fingerprint == store.fingerprint


def test_a_published_tokenizer_keeps_the_steps_that_its_class_lacks(tmp_path):
    steps = tokenizers.pre_tokenizers
    vocab = {token: n for n, token in enumerate(["<|endoftext|>", "1", "2", "12"])}
    published = tokenizers.Tokenizer(tokenizers.models.BPE(vocab, [("1", "2")]))
    published.pre_tokenizer = steps.Sequence([steps.Digits(True), steps.ByteLevel(add_prefix_space=False)])
    published.save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "GPT2Tokenizer"}')
    assert encode(load_tokenizer(str(tmp_path)), ["12"])[0].tolist() == [1, 2, 0]


def test_a_folder_that_holds_only_a_tokenizer_json_is_a_tokenizer(shop, byte_tokenizer):
    folder = shop.file("bare/tokenizer.json", byte_tokenizer.read_bytes()).parent
    assert shop.read(shop.file("a.txt", "naïve"), tokenizer=folder) == ["naïve"]
