"""`lrplan eval --text` against transformers' Llama, and `lrplan sample` against ours."""

import gzip
import json
import math
from pathlib import Path
from unittest import mock

import pytest
import torch
import training
from tokenizers import Tokenizer, normalizers, processors

from lrplan.cli import main
from lrplan.data import TokenStore, prepare
from lrplan.train.export.trained import Trained

CONTEXT, VOCABULARY = 16, 350
SHORT = "é <s>"
LONG = "def main():\n\treturn '２🙂'  # <|endoftext|> and <s> are only text\n\nparser.add_argument('-x')\n"


def trained_on(store, out, **flags):
    assert main(training.train_words(store, out, lr=0.1, **flags)) == 0
    return out


def tokenizer_of(store):
    tokenizer = Tokenizer.from_str(TokenStore.open(store).tokenizer_files()["tokenizer.json"].decode())
    tokenizer.encode_special_tokens = True
    return tokenizer


@pytest.fixture(scope="module")
def run(store, tmp_path_factory):
    return trained_on(store, tmp_path_factory.mktemp("text") / "run")


@pytest.fixture(scope="module", params=["<|endoftext|>", "<s>"])
def begun(request, store, tmp_path_factory):
    """A run whose tokenizer adds <s> by itself, that tokenizer, and the id before each of its documents."""
    folder, tokenizer = tmp_path_factory.mktemp("begun"), tokenizer_of(store)
    tokenizer.add_special_tokens(["<s>"])
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", VOCABULARY)])
    tokenizer.normalizer = normalizers.Replace("ß", "ss")
    tokenizer.save(str(folder / "tokenizer.json"))
    options = {"tokenizer": str(folder / "tokenizer.json"), "start_token": request.param == "<s>"}
    made = prepare([str(training.write_corpus(folder))], folder / "store", val_fraction=0.02, **options)
    return trained_on(made.path, folder / "run"), tokenizer, tokenizer.token_to_id(request.param)


@pytest.fixture
def score(cli, tmp_path):
    def evaluate(run, content, *flags, name="a.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("eval", run, "--text", tmp_path / name, "--json", *flags)

    return evaluate


@torch.no_grad()
def log_likelihood(logits_of, ids):
    """One token at a time, each after the start of its window. The last window reaches back to be full."""
    total = 0.0
    for at in range(1, len(ids)):
        start = max(0, min((at - 1) // CONTEXT * CONTEXT, len(ids) - 1 - CONTEXT))
        total += logits_of(torch.tensor([ids[start:at]]))[0, -1].double().log_softmax(0)[ids[at]].item()
    return total


def test_a_text_gets_one_start_token_and_the_log_likelihood_summed_by_hand(cli, score, begun, tmp_path):
    from transformers import AutoModelForCausalLM

    run, tokenizer, first = begun
    assert cli("export", run, "--out", tmp_path / "model").code == 0
    theirs = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    for text in (SHORT, "\1" * CONTEXT, "\1" * (CONTEXT + 1), LONG):
        added, *ids = tokenizer.encode(text).ids
        assert added == VOCABULARY and first not in ids
        expected = -log_likelihood(lambda tokens: theirs(tokens).logits, [first, *ids])
        result = score(run, text, "--micro-batch-size", 2).json
        assert (result["tokens"], result["bytes"]) == (len(ids), len(text.encode()))
        assert result["loss"] * len(ids) == pytest.approx(expected, rel=1e-5)
        assert result["bits_per_byte"] == pytest.approx(expected / math.log(2) / result["bytes"], rel=1e-5)
    assert len(ids) > 3 * CONTEXT and len(ids) % CONTEXT


def test_a_tokenizer_that_changes_the_text_gets_a_warning(score, begun):
    assert "do not compare" in score(begun[0], "Straße").err
    assert "do not compare" not in score(begun[0], LONG).err


def test_processes_share_the_windows_and_score_each_token_once():
    import numpy as np

    from lrplan.train.engine.scoring import _share
    from lrplan.train.export.evaluation import _read
    from lrplan.train.machine.distributed import World

    for tokens in (1, 4, 5, 30):
        codec = mock.Mock(encode=lambda _, tokens=tokens: np.arange(tokens + 1))
        windows, _ = _read(Path(__file__), codec, 4)
        lengths = [len(ids) for ids, _ in windows]
        shares = [_share(lengths, 8, World(rank, 3, torch.device("cpu"))) for rank in range(3)]
        taken = [windows[at] for share in shares for batch in share for at in batch]
        assert sorted(each for ids, scored in taken for each in ids[-scored:]) == list(range(1, tokens + 1))
        assert sum(scored for _, scored in taken) == tokens
        assert len({len(share) for share in shares}) == 1


def test_a_file_scores_the_same_however_it_was_saved(cli, score, run, tmp_path):
    clean = score(run, LONG).json
    assert cli("eval", run, "--text", tmp_path / "a.txt").out.startswith(f"{clean['bits_per_byte']:.4f} bits")
    assert score(run, LONG.replace("\n", "\r\n").encode("utf-8-sig")).json == clean
    assert score(run, LONG.encode("utf-16"), name="notes").json == clean
    assert score(run, gzip.compress(LONG.encode()), name="a.txt.gz").json == clean


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b"", "has no text"),
        ("a.txt", b"\xef\xbb\xbf \r\n", "has no text"),
        ("a.txt", "café".encode("latin-1"), "character 4 of its text is not valid UTF-8"),
        ("a.txt", "text".encode("utf-16-le"), "it is not UTF-8 text"),
        ("a.txt", gzip.compress(b"text"), "compressed with gzip"),
        ("a.txt.gz", gzip.compress(b"text")[:-4], "ended before"),
        ("a.jsonl", b'{"text": "a"}', "is in the jsonl format"),
    ],
    ids=["empty", "blank", "latin-1", "no mark", "disguised", "cut", "rows"],
)
def test_a_file_that_is_not_plain_text_is_refused(score, run, name, content, message):
    result = score(run, content, name=name)
    assert (result.code, result.out) == (2, "") and message in result.err and name in result.err


def with_weights(monkeypatch, change):
    load = Trained.load

    def changed(self):
        change(model := load(self))
        return model

    monkeypatch.setattr(Trained, "load", changed)


def scramble(model):
    """So that the likeliest token depends on all of the context, as it does not after ten steps."""
    generator = torch.Generator().manual_seed(0)
    for weight in model.parameters():
        weight.normal_(std=0.5, generator=generator) if weight.ndim == 2 else weight.fill_(1)


def greedy(run, ids, count, vocabulary=VOCABULARY):
    """By our own model, which reads its whole window again for each token."""
    model, ids, start = Trained.open(run).load(), list(ids), 0
    for _ in range(count):
        start = len(ids) - CONTEXT // 2 if len(ids) - start > CONTEXT else start
        ids.append(model(torch.tensor([ids[start:]]))[0, -1, :vocabulary].argmax().item())
    return ids[-count:]


def sampled(cli, run, prompt="", **flags):
    result = cli("sample", run, "--prompt", prompt, "--json", *training.as_words(**flags))
    assert result.code == 0, result.err
    return result.json


@pytest.mark.parametrize("prompt", ["", SHORT, LONG], ids=["empty", "short", "past the context"])
def test_greedy_text_is_our_own_models_within_the_context_and_past_it(cli, begun, monkeypatch, prompt):
    run, tokenizer, first = begun
    with_weights(monkeypatch, scramble)
    ids = tokenizer.encode(prompt).ids[1:]
    result = cli("sample", run, "--prompt", prompt, "--temperature", 0, "--max-new-tokens", 30, "--json")
    expected = greedy(run, [first, *ids], 30, VOCABULARY + 1)
    assert (result.json["ids"], result.json["ended"]) == (expected, False)
    assert result.json["text"] == tokenizer.decode(expected, skip_special_tokens=False)
    assert ("reads only the last 8" in result.err) == (prompt == LONG)
    assert (expected == greedy(run, [first, first, *ids], 30, VOCABULARY + 1)) == (prompt == LONG)


def test_with_a_document_mask_a_text_does_not_see_the_token_before_it(
    cli, score, store, tmp_path, monkeypatch
):
    shape = {"width": 24, "heads": 6, "kv_heads": 2, "no_tie_embeddings": True, "mlp_size": 40}
    run = trained_on(store, tmp_path / "run", document_mask=True, **shape)
    with_weights(monkeypatch, scramble)
    end, encode = TokenStore.open(store).eot_id, tokenizer_of(store).encode
    for prompt in ("", "def"):
        expected = greedy(run, [end, *encode(prompt).ids], 12)
        assert sampled(cli, run, prompt, temperature=0, max_new_tokens=12)["ids"] == expected
    result = score(run, LONG).json
    expected = -log_likelihood(Trained.open(run).load(), [end, *encode(LONG).ids])
    assert result["loss"] * result["tokens"] == pytest.approx(expected, rel=1e-5)


def test_the_seed_decides_a_sample_and_top_k_and_top_p_narrow_it(cli, run, monkeypatch):
    with_weights(monkeypatch, scramble)

    def ids(**flags):
        return sampled(cli, run, "def", **{"temperature": 2, "max_new_tokens": 8} | flags)["ids"]

    assert ids(seed=1) == ids(seed=1) != ids(seed=2)
    assert ids(top_k=1) == ids(top_p=1e-6) == ids(temperature=1e-40) == ids(temperature=0) != ids()


def prefers(*ids):
    """Weights under which these are the likeliest tokens after any text, in this order."""

    def change(model):
        for weight in model.parameters():
            weight.fill_(weight.ndim == 1)
        model.embedding.weight.fill_(1)
        for place, token in enumerate(ids):
            model.embedding.weight[token] = 100 - 10 * place

    return change


def test_a_sample_stops_at_the_end_of_the_document_and_never_holds_padding(cli, run, store, monkeypatch):
    with_weights(monkeypatch, prefers(VOCABULARY, TokenStore.open(store).eot_id))
    for temperature in (0, 1):
        result = sampled(cli, run, "def", temperature=temperature)
        assert result == {"prompt": "def", "text": "", "ids": [], "ended": True, "steps": [10]}


def test_control_characters_are_escaped_in_print_and_kept_in_json(cli, run, store, monkeypatch):
    with_weights(monkeypatch, prefers(*tokenizer_of(store).encode("\x1b").ids))
    words = ["sample", run, "--prompt", "[b]\r\n\t\x9b", "--max-new-tokens", 2]
    assert cli(*words).out == "[b]\\x0d\n\t\\x9b\\x1b\\x1b\n"
    printed = cli(*words, "--json").out
    assert "\x1b" not in printed and json.loads(printed)["text"] == "\x1b\x1b"


@pytest.mark.parametrize("prompt", ["~/x", "~ a", "- item", "None", "1,2"])
def test_a_prompt_stays_as_it_was_typed(cli, run, prompt):
    assert sampled(cli, run, prompt, max_new_tokens=1)["prompt"] == prompt


def test_step_and_average_choose_the_weights_for_both_commands(cli, score, run):
    assert sampled(cli, run, max_new_tokens=1, average=2)["steps"] == [6, 10]
    earlier = score(run, LONG, "--step", 6).json
    assert earlier["steps"] == [6] and earlier["loss"] != score(run, LONG).json["loss"]


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--temperature", "nan"),
        ("--temperature", -1),
        ("--top-p", 95),
        ("--top-k", -1),
        ("--max-new-tokens", 0),
        ("--seed", 2**64),
        ("--prompt", "caf\udce9"),
    ],
    ids=ascii,
)
def test_a_bad_value_is_refused_by_its_flag(cli, run, flag, value):
    result = cli("sample", run, flag, value)
    assert result.code == 2 and f"{flag} is " in result.err
