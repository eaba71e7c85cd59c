"""`prepare --start-token`."""

import json
import shutil

import numpy as np
import pytest
import training
from tokenizers import Tokenizer, processors

from lrplan.data import DataError, DataOrder, TokenStore
from lrplan.data.sampling.mixture import Mixture

EOT, START, OTHER = 256, 257, 258


def with_start(shop, *, adds=None, bos_token=None):
    """The tokenizer of bytes, with the special tokens <s> and <go>."""
    backend = Tokenizer.from_file(str(shop.tokenizer))
    backend.add_special_tokens(["<s>", "<go>"])
    if adds:
        backend.post_processor = processors.TemplateProcessing(
            f"{adds} $A", special_tokens=[(adds, backend.token_to_id(adds))]
        )
    shop.tokenizer = shop.file("model/tokenizer.json", backend.to_str())
    if bos_token:
        config = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<|endoftext|>"}
        shop.file("model/tokenizer_config.json", json.dumps(config | {"bos_token": bos_token}))


@pytest.mark.parametrize(
    ("how", "start"), [({}, START), ({"adds": "<go>"}, OTHER), ({"bos_token": "<go>"}, OTHER)]
)
def test_each_document_gets_one_start_token_however_long_it_is(shop, how, start):
    with_start(shop, **how)
    texts = ["ab", "<s> is text", "many words " * 7000]
    store = shop.prepare(shop.jsonl("a.jsonl", texts), val_fraction=0, start_token=True)
    expected = [number for text in texts for number in (start, *text.encode(), EOT)]
    assert store.read("train", 0, store.train_tokens).tolist() == expected
    assert TokenStore.open(store.path).start_id == start


def test_a_store_grows_with_its_start_token_and_one_without_is_as_before(shop):
    with_start(shop, adds="<s>")
    text = shop.corpus()
    shop.prepare(text, max_tokens=1000, start_token=True)
    grown, plain = shop.prepare(text), shop.prepare(text, "plain")
    for split, size in (("train", "train_tokens"), ("val", "val_tokens")):
        ours, theirs = (store.read(split, 0, getattr(store, size)) for store in (grown, plain))
        assert np.array_equal(ours, np.insert(theirs, [0, *np.flatnonzero(theirs[:-1] == EOT) + 1], START))
    assert plain.start_id is None
    assert "start_id" not in (plain.path / "manifest.json").read_text()
    with pytest.raises(DataError, match="prepared without --start-token"):
        shop.prepare(text, "plain", start_token=True)


def test_a_start_token_that_cannot_be_written_is_refused(shop):
    text, tokens = shop.corpus(), shop.file("a.bin", np.array([1, 2, EOT], "<u2").tobytes())
    with pytest.raises(DataError, match="has no start token"):
        shop.prepare(text, start_token=True)
    with pytest.raises(DataError, match="has no start token"):
        shop.prepare(text, start_token=True, tokenizer="bpe:300")
    with_start(shop, adds="<|endoftext|>")
    with pytest.raises(DataError, match="is its end-of-text token"):
        shop.prepare(text, start_token=True)
    with pytest.raises(DataError, match="copied as they are"):
        shop.prepare(tokens, start_token=True)
    assert not (shop.folder / "store").exists()


def test_the_export_adds_the_start_token_that_the_model_was_trained_with(shop, cli):
    from transformers import AutoConfig, AutoTokenizer

    with_start(shop)
    store, run, out = (shop.folder / name for name in ("store", "run", "out"))
    flags = ["--tokenizer", shop.tokenizer, "--start-token", "--val-fraction", 0.1]
    assert "starts with id 257" in cli("prepare", shop.corpus(), "--out", store, *flags).out
    cli(*training.train_words(store, run))
    cli("export", run, "--out", out)
    tokenizer = AutoTokenizer.from_pretrained(out)
    assert tokenizer("ab").input_ids == [START, 97, 98]
    assert tokenizer.bos_token_id == AutoConfig.from_pretrained(out).bos_token_id == START


def test_a_mixture_and_a_branch_refuse_a_store_with_another_start(shop):
    with_start(shop, adds="<s>")
    started = shop.prepare(shop.corpus(), start_token=True)
    plain = shop.prepare(shop.jsonl("b.jsonl", [f"other text {n}" for n in range(200)]), "plain")
    with pytest.raises(DataError, match=r"no start token.*the start token 257.*with --start-token"):
        Mixture.open({str(started.path): 1, str(plain.path): 1})
    with pytest.raises(DataError, match="without --start-token"):
        DataOrder.begin(plain, seed=0, batch_size=2, seq_len=8).change(1, Mixture.of(started), 2, 8)
    with pytest.raises(DataError, match=r"prepare MORE_TEXT .* --start-token"):
        DataOrder.begin(started, seed=0, batch_size=2, seq_len=8).require(10**6, False)


def test_a_run_knows_its_start_token_once_its_store_is_gone(shop, cli):
    with_start(shop)
    started, run = shop.prepare(shop.corpus(), start_token=True), shop.folder / "run"
    plain = shop.prepare(shop.corpus("other"), "plain")
    assert cli(*training.train_words(started.path, run)).code == 0
    shutil.rmtree(started.path)
    for words in (["export", run], ["extend", run, "--to-steps", 20]):
        done = cli(*words, "--data", plain.path, "--out", shop.folder / "new")
        assert done.code == 2 and "with --start-token" in done.err
