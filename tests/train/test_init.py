"""`train --init`, held against transformers."""

import hashlib
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import tokenizers
import torch
from safetensors.torch import load_file, save_file
from training import (
    as_words,
    assert_identical,
    column,
    init_words,
    printed_command,
    rows,
    tensors,
    write_corpus,
    write_llama,
)
from transformers import AutoModelForCausalLM, AutoTokenizer

from lrplan.analysis import read_curve
from lrplan.data import Batches, DataError, DataOrder, TokenStore, prepare
from lrplan.models import Llama
from lrplan.records import Run
from lrplan.train.engine.pretrained_weights import InitWeights
from lrplan.train.jobs.command_line import resume_command
from lrplan.train.jobs.pretrained import PretrainedModel, download
from lrplan.train.sweep.grid import config_at

LLAMA3 = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
SMOL = "HuggingFaceTB/SmolLM2-135M"


def edit(file, **changes):
    content = json.loads(file.read_text()) | changes
    file.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))


def edit_weights(folder, change):
    weights = change(load_file(folder / "model.safetensors"))
    save_file({name: x.clone() for name, x in weights.items() if x is not None}, folder / "new")
    (folder / "new").replace(folder / "model.safetensors")


def loaded(name, store):
    published = PretrainedModel(str(name))
    with torch.device("meta"):
        model = Llama(published.shape)
    weights = InitWeights(published.record([TokenStore.open(store)], 16), published.shape)
    weights.fill(dict(model.to_empty(device="cpu").named_parameters()))
    return model


def batch(run, step):
    order = DataOrder.from_dict(Run.open(run).data)
    rows = range(Run.open(run).config["batch_size"])
    return torch.tensor(Batches(order, TokenStore.open(order.path)).train(step, rows).tolist())


@pytest.fixture
def llama(store, tmp_path):
    write_llama(tmp_path / "llama", store)
    return tmp_path / "llama"


@pytest.mark.parametrize("layout", [4, 5])
@pytest.mark.parametrize("scaling", [None, LLAMA3])
def test_the_rotary_settings_are_read_from_either_layout_and_exported(cli, store, llama, layout, scaling):
    rope = {"rope_parameters": None, "rope_theta": 300.0, "rope_scaling": scaling}
    if layout == 5:
        rope = {"rope_parameters": (scaling or {"rope_type": "default"}) | {"rope_theta": 300.0}}
    edit(llama / "config.json", **rope)
    reference, tokens = AutoModelForCausalLM.from_pretrained(llama), torch.randint(350, (1, 600))
    assert reference.config.rope_parameters["rope_theta"] == 300
    expected = reference(tokens).logits
    torch.testing.assert_close(loaded(llama, store)(tokens), expected, atol=1e-4, rtol=0)

    run, out = llama.with_name("run"), llama.with_name("export")
    assert cli(*init_words(store, run, llama, lr=1e-12, stop_at=1)).code == 0
    assert cli("export", run, "--out", out, "--dtype", "fp32").code == 0
    settings = json.loads((out / "config.json").read_text())
    assert (settings["rope_theta"], settings.get("rope_scaling")) == (
        300,
        scaling,
    )  # transformers 4 reads these
    found = AutoModelForCausalLM.from_pretrained(out)(tokens).logits
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("tied", [True, False])
def test_a_run_begins_at_the_models_loss_and_resumes_without_it(cli, store, tmp_path, tied, monkeypatch):
    monkeypatch.setattr("lrplan.train.engine.pretrained_weights.ROWS", 7)
    monkeypatch.chdir(tmp_path)
    reference = write_llama(Path("llama"), store, shard="20KB", tie_word_embeddings=tied)
    assert len(list(Path("llama").glob("*.safetensors"))) > 2
    run, unbroken, flags = Path("run"), Path("unbroken"), {"steps": 20, "eval_every": 1, "kv_heads": 2}
    flags["eval_sequences"] = 999
    done = cli(*init_words(store, unbroken, "llama", **flags))
    assert done.code == 0
    tokens = TokenStore.open(store)
    held_out = torch.tensor(tokens.read("val", 0, tokens.val_tokens).tolist()).unfold(0, 17, 16).contiguous()
    before = float(done.err.partition("Before training, its validation loss is ")[2].split()[0].rstrip("."))
    assert before == pytest.approx(reference(held_out, labels=held_out).loss.item(), abs=1e-4)
    assert cli(*init_words(store, run, "llama/config.json", stop_at=3, **flags)).code == 0
    shutil.rmtree("llama")
    assert cli(*init_words(store, run, "llama", stop_at=5, **flags)).code == 0
    assert cli(*printed_command(f"  {resume_command(Run.open(run))}")).code == 0
    assert_identical(run, unbroken)
    assert ("model.output.weight" in tensors(run)) != tied
    first = batch(run, 0)
    assert column(run, "train_loss")[0] == pytest.approx(reference(first, labels=first).loss.item(), abs=1e-5)
    assert column(run, "val_loss")[-1] < column(run, "val_loss")[0] - 0.3

    assert "no longer holds" in cli("branch", run, "--from-step", 0, "--out", "anew").err
    assert not Path("anew").exists()
    assert cli("extend", run, "--to-steps", 22, "--out", "longer").code == 0
    assert cli("export", "longer", "--out", "export").code == 0
    card = Path("export/README.md").read_text()
    assert "from llama (revision" in card and "from scratch" not in card and str(tmp_path) not in card
    exported = AutoModelForCausalLM.from_pretrained("export")
    assert exported.config.max_position_embeddings == reference.config.max_position_embeddings > 16
    assert (exported.lm_head.weight is exported.model.embed_tokens.weight) == tied
    assert exported.generate(first[:1, :3], min_new_tokens=5, max_new_tokens=5).shape == (1, 8)
    assert cli(*init_words(store, "again", "export", stop_at=1)).code == 0


def test_the_start_token_is_asked_for_and_the_export_keeps_the_special_tokens(cli, store, tmp_path):
    llama, own = tmp_path / "llama", {"bos_token_id": 350, "eos_token_id": [0, 351], "pad_token_id": 352}
    write_llama(llama, store, **own)
    tokenizer = AutoTokenizer.from_pretrained(llama, split_special_tokens=False, model_max_length=99)
    for name, token in (("bos_token", "<s>"), ("extra_special_tokens", ["<turn>"]), ("pad_token", "<pad>")):
        tokenizer.add_special_tokens({name: token})
    tokenizer.add_bos_token, tokenizer.chat_template = True, "{{ messages[0].content }}<turn>"
    tokenizer.save_pretrained(llama)
    source = write_corpus(tmp_path)

    refused = cli(*init_words(store, tmp_path / "run", llama))
    assert refused.code == 2 and "which is not that of" in refused.err and not (tmp_path / "run").exists()
    swap = {"SOURCE": source, "NEW_STORE": tmp_path / "with"}
    assert cli(*(swap.get(word, word) for word in printed_command(refused.err))).code == 0
    prepare([str(source)], tmp_path / "without", tokenizer=str(llama))
    for name in ("with", "without"):
        run, out = tmp_path / f"run-{name}", tmp_path / f"export-{name}"
        said = cli(*init_words(tmp_path / name, run, llama, stop_at=1)).err
        assert ("expects the start token 350" in said) == (name == "without")
        assert cli("export", run, "--out", out).code == 0
        for file in ("config.json", "generation_config.json"):
            assert json.loads((out / file).read_text()).items() >= own.items()
        exported, chat = AutoTokenizer.from_pretrained(out), [{"role": "user", "content": "Hi"}]
        assert set(exported.all_special_tokens) == set(tokenizer.all_special_tokens)
        assert exported.model_max_length == 99
        assert exported.special_tokens_map == tokenizer.special_tokens_map
        assert (
            exported.encode("a<turn>") == tokenizer.encode("a<turn>") == [350, *exported.encode("a")[1:], 351]
        )
        assert exported.apply_chat_template(chat) == tokenizer.apply_chat_template(chat)
    for name in ("with", "without"):
        said = cli("eval", run, "--data", tmp_path / name).err
        assert ("without --start-token" in said) == (name == "with")


def test_what_is_only_doubtful_gets_a_warning(cli, store, llama):
    edit(llama / "config.json", max_position_embeddings=8, tie_word_embeddings=None)
    tokenizer = AutoTokenizer.from_pretrained(llama)
    tokenizer.bos_token, tokenizer.add_bos_token = tokenizer.eos_token, True  # which each document follows
    tokenizer.save_pretrained(llama)
    done = cli(*init_words(store, llama.with_name("run"), llama, preset="1b", dry_run=True))
    assert done.code == 0 and "expects the start token" not in done.err
    assert "made for up to 8 tokens" in done.err and "--preset 1b has no effect" in done.err


@pytest.fixture
def hub(llama, tmp_path, monkeypatch):
    """A Hub on loopback that has `llama` as org/model."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), ModelHub)
    server.folder, server.requests, server.refusals, server.silent = llama, [], [], threading.Event()
    server.answers = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    settings = {
        "ENDPOINT": endpoint,
        "HUGGINGFACE_CO_URL_TEMPLATE": endpoint + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
    }
    for name, value in settings.items():
        monkeypatch.setattr(f"huggingface_hub.constants.{name}", value)
    monkeypatch.setattr("datasets.config.STREAMING_READ_RATE_LIMIT_RETRY_INTERVAL", 0)
    yield server
    server.silent.set()
    server.shutdown()
    server.server_close()


class ModelHub(BaseHTTPRequestHandler):
    COMMIT = "c" * 40

    def do_GET(self):
        self.server.requests.append(f"{self.command} {self.path}")
        if not self.server.answers:
            return self.server.silent.wait(60)
        file = self.server.folder / self.path.rpartition("/")[2]
        content = file.read_bytes() if file.is_file() else b""
        status = self.server.refusals.pop() if self.server.refusals else 200 if content else 404
        self.send_response(status)
        self.send_header("X-Repo-Commit", self.COMMIT)
        self.send_header("ETag", hashlib.sha1(content).hexdigest())
        self.send_header("Content-Length", len(content) * (status == 200))
        if status == 404:
            self.send_header("X-Error-Code", "EntryNotFound")
        self.end_headers()
        self.wfile.write(content if (self.command, status) == ("GET", 200) else b"")

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


def test_the_hubs_weights_are_those_of_the_recorded_commit_and_then_come_from_the_cache(
    cli, store, hub, tmp_path
):
    def weights():
        return {request for request in hub.requests if request.endswith("/model.safetensors")}

    dry = cli(*init_words(store, tmp_path / "run", "org/model@main", dry_run=True), "--json")
    assert "not checked" in " ".join(dry.json["notes"]) and not weights()
    assert cli(*init_words(store, tmp_path / "run", "org/model@main", stop_at=1)).code == 0
    assert {request.split("/")[-2] for request in weights()} == {ModelHub.COMMIT}
    hub.answers, hub.requests = False, []
    shutil.rmtree(tmp_path / "cache/models--org--model/.no_exist")  # as `hf download` leaves it
    assert cli(*init_words(store, tmp_path / "again", "org/model", stop_at=1)).code == 0
    assert not hub.requests


def test_one_of_many_asks_the_hub_and_waits_out_its_rate_limit(hub):
    hub.refusals = [429]
    with ThreadPoolExecutor(4) as threads:
        assert {each.commit for each in threads.map(PretrainedModel, ["org/model"] * 4)} == {ModelHub.COMMIT}
    assert not hub.refusals
    asked = [request for request in hub.requests if ModelHub.COMMIT in request]
    assert len(asked) == len(set(asked)) > 5


def test_a_hub_that_never_answers_is_given_up(cli, store, hub, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT", 0.05)
    monkeypatch.setattr("huggingface_hub.file_download._ETAG_RETRY_TIMEOUT", 0.05, raising=False)
    monkeypatch.setattr("huggingface_hub.utils._http.time.sleep", lambda seconds: None)
    hub.answers = False
    done = cli(*init_words(store, tmp_path / "run", "org/model"))
    assert done.code == 2 and "hf download org/model" in done.err and hub.requests


@pytest.mark.parametrize("from_hub", [False, True])
def test_the_card_names_a_tokenizer_only_if_it_came_from_the_hub(
    cli, train, store, hub, tmp_path, monkeypatch, from_hub
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(store / "tokenizer", "org/model")
    prepare([write_corpus(tmp_path)], "own", tokenizer="org/model")
    if from_hub:
        download("org/model", None, ["tokenizer.json"])
    assert train("run", data="own").code == cli("export", "run", "--out", "out").code == 0
    assert ("org/model" in Path("out/README.md").read_text()) == from_hub


def setting(**changes):
    return lambda folder: edit(folder / "config.json", **changes)


def weights(**changes):
    return lambda folder: edit_weights(folder, lambda found: found | changes)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (setting(model_type="qwen2"), "model_type is 'qwen2'"),
        (setting(attention_bias=True), "attention_bias"),
        (setting(is_causal=False), "is_causal is False"),
        (setting(sliding_window=8), "sliding_window is 8"),
        (setting(mlp_bias=True), "mlp_bias"),
        (setting(hidden_act="gelu"), "hidden_act is 'gelu'"),
        (setting(attention_dropout=0.1), "attention_dropout"),
        (setting(quantization_config={"bits": 4}), "quantization_config"),
        (setting(auto_map={"AutoModel": "own.Model"}), "auto_map"),
        (setting(rope_scaling={"type": "linear", "factor": 2.0}), "rope_type is 'linear'"),
        (setting(rope_parameters={"rope_type": "yarn"}), "rope_type is 'yarn'"),
        (setting(rope_parameters={"rope_type": "llama3"}), "factor is missing"),
        (setting(rope_parameters={"partial_rotary_factor": 0.5}), "partial_rotary_factor"),
        (setting(hidden_size=None), "hidden_size is missing"),
        (setting(hidden_size="24"), "hidden_size is '24'. Give --init"),
        (lambda folder: (folder / "model.safetensors").rename(folder / "model-1.safetensors"), "index.json"),
        (lambda folder: edit(folder / "tokenizer.json", normalizer={"type": "Lowercase"}), "cuts text"),
        (setting(vocab_size=300), "resize_token_embeddings"),
        (setting(intermediate_size=36), "gate_proj.weight is [35, 24]"),
        (setting(num_hidden_layers=1), "has the tensor model.layers.1."),
        (setting(tie_word_embeddings=True), "is not its embedding"),
        (weights(**{"lm_head.weight": None}), "lacks the tensor lm_head.weight"),
        (weights(**{"model.norm.weight": torch.ones(24, dtype=torch.int8)}), "stored as I8"),
        (lambda folder: (folder / "model.safetensors").rename(folder / "pytorch_model.bin"), "pickle"),
        (lambda folder: (folder / "model.safetensors").write_text("version https://git-lfs"), "git lfs"),
        (lambda folder: (folder / "tokenizer.json").unlink(), "has no tokenizer"),
        (lambda folder: (folder / "config.json").write_text("{"), "not JSON"),
        (shutil.rmtree, "is not a folder"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name_before_any_write(cli, store, llama, spoil, said):
    spoil(llama)
    for dry_run in (True, None):
        done = cli(*init_words(store, llama.with_name("run"), llama, dry_run=dry_run))
        assert done.code == 2 and said in done.err
    assert not llama.with_name("run").exists()


@pytest.mark.parametrize("kept", [["lm_head"], ["lm_head", "model.embed_tokens"]])
def test_a_tied_table_is_found_under_either_name_in_any_float_type(store, tmp_path, kept):
    table = write_llama(tmp_path, store, tie_word_embeddings=True).lm_head.weight.detach().bfloat16()
    old = {"model.embed_tokens.weight": None, "model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(4)}
    edit_weights(tmp_path, lambda found: found | old | {f"{name}.weight": table for name in kept})
    assert loaded(tmp_path, store).embedding.weight.equal(table.float())


def test_another_shape_or_other_weights_are_refused(cli, store, llama):
    run = llama.with_name("run")
    assert "where it is 24" in cli(*init_words(store, run, llama, width=48)).err
    assert cli(*init_words(store, run, llama, stop_at=1)).code == 0
    assert f"started with --init {llama}, not None." in cli(*init_words(store, run, None)).err
    shutil.rmtree(run / "checkpoints")
    (run / "status.json").unlink()
    edit_weights(llama, lambda found: {name: x + 0.01 for name, x in found.items()})
    assert "no longer holds the weights" in cli(*init_words(store, run, llama)).err


def test_every_store_of_a_mixture_is_checked(store, llama, tmp_path):
    edit(
        shutil.copytree(store / "tokenizer", tmp_path / "lower") / "tokenizer.json",
        normalizer={"type": "Lowercase"},
    )
    other = prepare([str(write_corpus(tmp_path))], tmp_path / "other", tokenizer=str(tmp_path / "lower"))
    with pytest.raises(DataError, match=r"other has the tokenizer .* cuts text into other tokens"):
        PretrainedModel(str(llama)).record([TokenStore.open(store), other], 16)


def test_the_widths_of_a_sweep_keep_the_presets_groups():
    runs = [config_at({"preset": "1b"}, {"width": width}) for width in (256, 1024)]
    assert [(run.heads, run.kv_heads) for run in runs] == [(2, 1), (8, 2)]


def test_a_sweep_from_a_published_model_equals_its_single_runs(cli, store, llama, tmp_path):
    words = ["sweep", *init_words(store, tmp_path / "sweep", llama, lr=None, cooldown=None)[1:]]
    for _ in ("start", "resume"):
        assert cli(*words, "--lrs", "0.01", "--cooldowns", "0.2,0.4").code == 0
    cli(*init_words(store, tmp_path / "run", llama))
    assert_identical(next(tmp_path.glob("sweep/wsd0.4-*")), tmp_path / "run")


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (setting(rope_parameters={"rope_theta": 1e6}), "rope_theta was"),
        (setting(rms_norm_eps=0.1), "rms_norm_eps was"),
        (
            lambda folder: edit_weights(folder, lambda found: {k: x + 1 for k, x in found.items()}),
            "revision was",
        ),
    ],
)
def test_a_sweep_refuses_a_model_that_was_edited(cli, store, llama, tmp_path, spoil, said):
    words = ["sweep", *init_words(store, tmp_path / "sweep", llama, lr=None)[1:]]
    assert cli(*words, "--lrs", "0.01").code == 0
    spoil(llama)
    done = cli(*words, "--lrs", "0.01,0.02")
    assert done.code == 2 and said in done.err
    assert len(list(tmp_path.glob("sweep/*/run.json"))) == 1


def test_todays_shapes_train_from_scratch(cli, train, tmp_path):
    shape = {"width": 24, "heads": 6, "kv_heads": 2, "mlp_size": 40, "head_dim": 8, "no_tie_embeddings": True}
    assert train(tmp_path / "new", **shape, document_mask=True, eval_sequences=99).code == 0
    found = tensors(tmp_path / "new")
    assert [found[f"model.{name}.weight"].shape for name in ("blocks.0.qkv", "blocks.0.down", "output")] == [
        (80, 24),
        (24, 40),
        (384, 24),
    ]
    train(tmp_path / "unmasked", **shape)
    assert column(tmp_path / "unmasked", "train_loss") != column(tmp_path / "new", "train_loss")
    scored = cli("eval", tmp_path / "new", "--json").json
    assert scored["loss"] == pytest.approx(
        Run.open(tmp_path / "new").metrics()[-1]["full_val_loss"], abs=1e-5
    )


def test_smollm2_has_transformers_logits_learns_new_text_and_exports(cli, tmp_path):
    try:
        reference = AutoModelForCausalLM.from_pretrained(SMOL, dtype=torch.float32)
    except OSError:
        pytest.skip(f"{SMOL} cannot be downloaded")
    store, run, out = tmp_path / "store", tmp_path / "run", tmp_path / "export"
    prepare([str(write_corpus(tmp_path))], store, tokenizer=SMOL, val_fraction=0.05)
    flags = {"steps": 2, "warmup": 0, "cooldown": 0, "lr": 1e-4, "batch_size": 4, "seq_len": 32}
    flags["eval_sequences"] = 999  # the sample is then the full split, which is measured only once
    assert cli(*init_words(store, run, SMOL, **flags, precision="fp32")).code == 0
    assert cli("export", run, *as_words(out=out, dtype="fp32")).code == 0
    exported, tokenizer = AutoModelForCausalLM.from_pretrained(out), AutoTokenizer.from_pretrained(out)

    with torch.no_grad():
        text = tokenizer(
            Path(__file__).parents[2].joinpath("LICENSE").read_text(), return_tensors="pt"
        ).input_ids
        assert (loaded(SMOL, store)(text) - reference(text).logits).abs().max() < 1e-3
        held_out = torch.tensor(TokenStore.open(store).read("val", 0, 256).tolist()).view(8, 32)
        assert exported(held_out, labels=held_out).loss < reference(held_out, labels=held_out).loss - 0.05
    published, code = tokenizers.Tokenizer.from_pretrained(SMOL), "x = [\n    1,\n    23]"
    assert tokenizer.encode(code) == published.encode(code).ids
    prompt = tokenizer("The capital of France is", return_tensors="pt")
    assert prompt.input_ids.tolist() == [
        AutoTokenizer.from_pretrained(SMOL).encode("The capital of France is")
    ]
    assert exported.generate(**prompt, max_new_tokens=3).shape == (1, 8)


def test_init_asks_for_a_learning_rate_and_prints_the_sweep_that_finds_one(cli, store, tmp_path):
    write_llama(llama := tmp_path / "llama", store)
    refused = cli(*init_words(store, tmp_path / "run", llama, lr=None))
    assert refused.code == 2 and "Give --lr with --init" in refused.err and not (tmp_path / "run").exists()
    sweep = printed_command(refused.err)
    assert {run["steps"] for run in cli(*sweep, "--dry-run", "--json").json["runs"]} == {10}
    no_lrs = ["sweep", *init_words(store, tmp_path / "sweep", llama, lr=None, seeds="0,1")[1:]]
    assert "Give --lrs or --lr with --init" in cli(*no_lrs).err
    assert cli(*init_words(store, tmp_path / "run", llama, lr=4e-3, stop_at=1)).code == 0
    assert (
        cli(*init_words(store, tmp_path / "run", llama, lr=None)).code == 0
    )  # as an earlier release began it


def test_the_loss_before_training_is_logged_and_measured_as_the_last_is(cli, store, tmp_path):
    write_llama(llama := tmp_path / "llama", store)
    run, flags = tmp_path / "run", {"lr": 1e-12, "eval_sequences": 2, "log_every": 2, "eval_every": 2}
    assert cli(*init_words(store, run, llama, stop_at=1, **flags)).code == 0
    shutil.rmtree(run / "checkpoints")  # as after a kill before the first
    Run.open(run).set_status("running", 0)
    for stop in (1, None):
        said = cli(*init_words(store, run, llama, stop_at=stop, **flags)).err
    first, *_, last = rows(run)
    assert [row["step"] for row in rows(run)] == [0, 2, 4, 6, 8, 10]
    for key in ("val_loss", "full_val_loss"):
        assert first[key] == pytest.approx(last[key], abs=1e-5)
    assert abs(first["val_loss"] - first["full_val_loss"]) > 1e-3
    assert f"{last['full_val_loss']:.4f} ({first['full_val_loss']:.4f} before training)" in said
    assert cli("branch", run, "--from-step", 1, "--out", tmp_path / "branch").code == 0
    assert rows(tmp_path / "branch")[0] == first
    copied = shutil.copy(run / "metrics.jsonl", tmp_path / "copied.jsonl")
    assert read_curve(run).steps.tolist() == [2, 4, 6, 8, 10]
    assert read_curve(copied).losses.tolist() == [row["val_loss"] for row in rows(run)]
    assert cli("status", run, "--json").code == cli("report", run, "--out", tmp_path / "a.html").code == 0
