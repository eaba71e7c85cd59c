"""`lrplan eval` and `lrplan export`, held against the trainer's log and against transformers."""

import json
import math
import os
import shutil
import textwrap
from pathlib import Path

import pytest
import torch
import training
from safetensors.torch import load_file

from lrplan.cli import main
from lrplan.data import TokenStore, prepare
from lrplan.models import Llama, ModelConfig
from lrplan.records import Run

TEXTS = [
    "def f(x):\n\treturn  x ２…🙂 ",
    " <|endoftext|> and <s> are only text here</s>",
    "plain words " * 40,
]


@pytest.fixture(scope="module")
def run(store, tmp_path_factory):
    """Trained at a learning rate that makes the weights large, so that positions matter."""
    out = tmp_path_factory.mktemp("trained") / "run"
    assert main(training.train_words(store, out, lr=0.1, keep_every=2)) == 0
    return out


@pytest.fixture(scope="module")
def exported(run):
    assert main(["export", str(run), "--out", str(run.parent / "model")]) == 0
    return run.parent / "model"


def load(folder, **options):
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(folder, **options)


@torch.no_grad()
def loss_by_transformers(folder, store):
    store = TokenStore.open(store)
    sequences = torch.tensor(store.read("val", 0, store.val_tokens).astype(int)).unfold(0, 17, 16)
    return load(folder)(sequences, labels=sequences).loss.item()


def test_eval_gives_the_loss_that_the_trainer_logged_and_writes_nothing(cli, run):
    before = training.snapshot(run)
    result = cli("eval", run, "--json").json
    assert result["loss"] == pytest.approx(training.rows(run)[-1]["full_val_loss"], abs=1e-9)
    assert result["perplexity"] == pytest.approx(math.exp(result["loss"]))
    assert f"loss {result['loss']:.4f}" in cli("eval", run, "--micro-batch-size", 5).out
    assert training.snapshot(run) == before


def test_the_export_loads_with_no_key_missing_or_unexpected_and_stays_tied(exported):
    model, report = load(exported, output_loading_info=True)
    assert not any(report.values())
    assert model.lm_head.weight is model.model.embed_tokens.weight
    assert len({path.stat().st_mode for path in exported.iterdir()}) == 1


def test_the_exports_validation_loss_is_the_trainers(run, exported, store):
    logged = training.rows(run)[-1]["full_val_loss"]
    assert loss_by_transformers(exported, store) == pytest.approx(logged, abs=1e-4)


@torch.no_grad()
def test_logits_agree_and_would_not_with_the_other_layout_of_rotary_positions(run, exported):
    ours, theirs = Llama(ModelConfig(**Run.open(run).model)), load(exported)
    saved = training.tensors(run)
    ours.load_state_dict({name: saved[f"model.{name}"] for name in ours.state_dict()})
    tokens = torch.randint(350, (4, 16), generator=torch.Generator().manual_seed(0))
    assert (ours(tokens) - theirs(tokens).logits).abs().max() < 1e-4
    for layer in theirs.model.layers:
        for weight in (layer.self_attn.q_proj.weight, layer.self_attn.k_proj.weight):
            weight.copy_(weight.view(2, 2, 4, 16).transpose(1, 2).reshape(16, 16))
    assert (ours(tokens) - theirs(tokens).logits).abs().max() > 1e-2


def test_the_cards_own_snippet_generates_text(exported, monkeypatch, capsys):
    monkeypatch.chdir(exported.parent)
    torch.manual_seed(0)
    exec((exported / "README.md").read_text().split("```")[1].removeprefix("python"))
    text = capsys.readouterr().out.removesuffix("\n")
    assert text.startswith("Once") and len(text) > len("Once")


def test_sampling_never_gives_an_id_that_only_pads_the_vocabulary(exported):
    torch.manual_seed(0)
    options = {"do_sample": True, "temperature": 100.0, "top_k": 0, "max_new_tokens": 10}
    model, start = load(exported), torch.full((40, 1), 5)
    assert model.generate(start, **options).max() < 350
    assert model.generate(start, suppress_tokens=[], **options).max() >= 350


def with_a_start_token(folder):
    from tokenizers import Tokenizer, models, pre_tokenizers, processors, trainers

    made = Tokenizer(models.BPE())
    made.pre_tokenizer = pre_tokenizers.ByteLevel()
    trainer = trainers.BpeTrainer(vocab_size=90, special_tokens=["<s>", "</s>"], show_progress=False)
    made.train_from_iterator(TEXTS, trainer)
    made.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    made.enable_truncation(8)
    made.save(str(folder / "theirs.json"))
    return str(folder / "theirs.json")


@pytest.mark.parametrize("kind", ["trained", "with a start token", "gpt2"])
def test_the_exported_tokenizer_gives_the_ids_that_prepare_gave(cli, store, tmp_path, kind, request):
    from transformers import AutoTokenizer

    if kind == "gpt2":
        request.getfixturevalue("gpt2")
    name = {"trained": str(store), "gpt2": "gpt2"}.get(kind) or with_a_start_token(tmp_path)
    texts = [f"{text}{n}" for text in TEXTS for n in range(4)]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    made = prepare([str(tmp_path / "a.jsonl")], tmp_path / "store", tokenizer=name, val_fraction=0.3)
    small = {"steps": 1, "warmup": 0, "cooldown": 0, "seq_len": 4, "width": 4, "layers": 1}
    assert cli(*training.train_words(made.path, tmp_path / "run", **small)).code == 0
    assert cli("export", tmp_path / "run", "--out", tmp_path / "model").code == 0

    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "model")
    stored = [*made.read("train", 0, made.train_tokens), *made.read("val", 0, made.val_tokens)]
    ends = [at for at, token in enumerate(stored) if token == tokenizer.eos_token_id]
    documents = [stored[start + 1 : end] for start, end in zip([-1, *ends], ends, strict=False)]
    assert sorted(documents) == sorted(tokenizer(texts)["input_ids"])
    if kind != "with a start token":
        assert sorted(tokenizer.batch_decode(documents)) == sorted(texts)


def test_an_average_is_the_mean_of_the_last_checkpoints_in_eval_and_export_alike(cli, run, store, tmp_path):
    flags = ("--step", 8, "--average", 3, "--json")
    assert cli("export", run, "--out", tmp_path, *flags).json["steps"] == [4, 6, 8]
    mean = sum(training.tensors(run, step)["model.embedding.weight"] for step in (4, 6, 8)) / 3
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors")["model.embed_tokens.weight"], mean)
    loss = cli("eval", run, *flags).json["loss"]
    assert loss == pytest.approx(loss_by_transformers(tmp_path, store), abs=1e-4)
    card = (tmp_path / "README.md").read_text()
    assert "steps 4, 6, 8" in card and "not measured" in card and "step 8 of a run of 10" in card


def test_a_bf16_export_loads_as_bf16(cli, run, tmp_path):
    cli("export", run, "--out", tmp_path, "--dtype", "bf16")
    assert {tensor.dtype for tensor in load_file(tmp_path / "model.safetensors").values()} == {torch.bfloat16}
    assert load(tmp_path, dtype="auto").dtype == torch.bfloat16


def test_the_card_has_the_schedule_and_the_lineage_and_no_path(cli, run, tmp_path):
    longer, last = tmp_path / "<b>|longer", tmp_path / "last"
    cli("extend", run, "--to-steps", 20, "--method", "rho", "--out", longer)
    cli("cooldown", longer, "--from-step", 12, "--to-steps", 14, "--out", last)
    cli("export", last, "--out", tmp_path / "model")
    card = (tmp_path / "model" / "README.md").read_text()
    assert Run.open(last).schedule.describe(0.1) in card
    assert f"{training.rows(last)[-1]['full_val_loss']:.4f}" in card
    how = f"extended by the method rho, at {Run.open(longer).parent.rho:.4g} of the base learning rate"
    assert card.splitlines()[-3:] == [
        f"| run | {Run.open(run).id} | 0 to 6 | from scratch |",
        rf"| \<b\>\|longer | {Run.open(longer).id} | 6 to 12 | {how} |",
        f"| last | {Run.open(last).id} | 12 to 14 | a cooldown |",
    ]
    for file in (tmp_path / "model").iterdir():
        assert str(tmp_path.parent).encode() not in file.read_bytes()

    shutil.rmtree(longer)
    cli("export", last, "--out", tmp_path / "orphan")
    assert "its folder was not found" in (tmp_path / "orphan" / "README.md").read_text()


def test_another_store_gives_its_own_loss_if_it_has_the_same_tokenizer(cli, run, exported, store, tmp_path):
    corpus = [str(training.write_corpus(tmp_path, textwrap))]
    other = prepare(corpus, tmp_path / "other", tokenizer=str(store), val_fraction=0.1).path
    loss = cli("eval", run, "--data", other, "--json").json["loss"]
    assert loss == pytest.approx(loss_by_transformers(exported, other), abs=1e-4)
    foreign = prepare(corpus, tmp_path / "foreign", tokenizer="bpe:360").path
    for command in (["eval"], ["export", "--out", tmp_path / "model"]):
        result = cli(*command, run, "--data", foreign)
        assert result.code == 2 and "another tokenizer" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--average", 6], "only the checkpoints of 2, 4, 6, 8, 10"),
        (["--average", 0], "--average is 0"),
        (["--step", 7], "one of 2, 4, 6, 8, 10"),
    ],
)
def test_checkpoints_that_are_not_there_are_refused(cli, run, tmp_path, flags, message):
    for command in (["eval"], ["export", "--out", tmp_path / "model"]):
        result = cli(*command, run, *flags)
        assert result.code == 2 and message in result.err
    assert not (tmp_path / "model").exists()


def test_a_flipped_bit_in_any_averaged_checkpoint_is_refused(cli, run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    file = next((copy / "checkpoints" / "step-000008").glob("*.safetensors"))
    content = file.read_bytes()
    file.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    result = cli("export", copy, "--out", tmp_path / "model", "--average", 2)
    assert result.code == 2 and "damaged" in result.err and not (tmp_path / "model").exists()


def test_an_export_overwrites_nothing_and_a_failed_one_can_be_given_again(cli, run, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("safetensors.torch.save_file", full)
        assert cli("export", run, "--out", tmp_path).code == 2
    assert cli("export", run, "--out", tmp_path).code == 0
    before = training.snapshot(tmp_path)
    result = cli("export", run, "--out", tmp_path, "--step", 2)
    assert result.code == 2 and "not empty" in result.err and training.snapshot(tmp_path) == before


@pytest.mark.parametrize("exists", [False, True])
def test_an_export_killed_at_any_moment_shows_no_half_written_file_and_can_be_given_again(
    cli, run, exported, tmp_path, monkeypatch, exists
):
    """A kill runs no handler, so the folders are copied as they are before each flush and rename."""
    out, moments = tmp_path / "live" / "model", []
    (out if exists else out.parent).mkdir(parents=True)

    def observed(real):
        def call(*args):
            moments.append(shutil.copytree(out.parent, tmp_path / str(len(moments))) / "model")
            return real(*args)

        return call

    def visible(folder):
        return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", observed(os.fsync))
        patch.setattr(Path, "rename", observed(Path.rename))
        assert cli("export", run, "--out", out).code == 0
    *killed, done = moments
    assert len(killed) > 6 and visible(done) == visible(exported)
    for folder in killed:
        assert visible(folder).items() < visible(exported).items()
        assert not (folder / "config.json").exists()
        assert cli("export", run, "--out", folder).code == 0
        assert visible(folder) == visible(exported) and not any(folder.parent.rglob("*.partial"))
