"""What only a GPU can show. `make test-gpu` runs these."""

import os
import subprocess

import numpy as np
import pytest
import torch
from training import (
    LRPLAN,
    RECIPE,
    assert_identical,
    before_update,
    column,
    init_words,
    status,
    tensors,
    train_words,
    two_nodes,
    write_llama,
)

from lrplan.data import prepare
from lrplan.train.doctor import trials
from lrplan.train.engine.learner import Learner

pytestmark = pytest.mark.cuda
DEVICE = "cuda"
SHAPE = {"width": 128, "seq_len": 64, "batch_size": 8, "micro_batch_size": 2, "lr": 2e-3, "eval_every": 4}
BF16 = 0.03  # nats
# Long and wide enough that sums with no fixed order would show.
LARGE = SHAPE | {"width": 768, "heads": 12, "seq_len": 1024, "allow_repeat": True, "eval_sequences": 1}
LARGE |= {"batch_size": 16, "micro_batch_size": 16}
GPT2_SIZED = {
    "layers": 12,
    "width": 768,
    "heads": 12,
    "seq_len": 512,
    "eval_sequences": 1,
    "allow_repeat": True,
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Enough text for the large shapes."""
    folder = tmp_path_factory.mktemp("store")
    return prepare(["stdlib"], folder, tokenizer="bpe:350", max_tokens=500_000, val_fraction=0.05).path


@pytest.fixture
def reference(train, tmp_path):
    assert train(tmp_path / "cpu", device="cpu", precision="fp32", **SHAPE).code == 0
    return tmp_path / "cpu"


def assert_follows(run, reference, nats):
    assert status(run) == status(reference)
    assert column(run, "lr") == column(reference, "lr")
    np.testing.assert_allclose(column(run, "train_loss"), column(reference, "train_loss"), atol=nats, rtol=0)
    np.testing.assert_allclose(column(run, "grad_norm"), column(reference, "grad_norm"), rtol=10 * nats)


@pytest.mark.parametrize(
    ("words", "nats"),
    [
        (["--precision", "fp32", "--no-compile"], 1e-3),
        ([], BF16),
        (["--activation-checkpointing"], BF16),
        (["--no-cuda-graphs"], BF16),
        (["--no-compile"], BF16),
        (["--no-deterministic"], BF16),
    ],
)
def test_a_run_with_a_stop_in_it_follows_the_cpus(train, tmp_path, reference, words, nats):
    for stop_at in (5, None):
        result = train(tmp_path / "gpu", *words, device=DEVICE, stop_at=stop_at, **SHAPE)
        assert result.code == 0, result.err
        assert f"on {DEVICE}" in result.err and "without torch.compile" not in result.err
    assert_follows(tmp_path / "gpu", reference, nats)


@pytest.mark.parametrize("mask", [None, True])
@pytest.mark.parametrize("words", [[], ["--no-compile"], ["--no-cuda-graphs"]])
def test_a_published_model_with_grouped_queries_follows_the_cpu(cli, store, tmp_path, words, mask):
    write_llama(tmp_path / "llama", store, hidden_size=96, head_dim=32, initializer_range=0.05)
    flags = SHAPE | {"width": None, "document_mask": mask}
    assert cli(*init_words(store, tmp_path / "cpu", tmp_path / "llama", device="cpu", **flags)).code == 0
    result = cli(*init_words(store, tmp_path / "gpu", tmp_path / "llama", device=DEVICE, **flags), *words)
    assert result.code == 0, result.err
    assert_follows(tmp_path / "gpu", tmp_path / "cpu", BF16)


def test_a_checkpoint_of_the_cpus_is_extended_on_the_gpu(cli, tmp_path, reference):
    for name, device in (("a", "cpu"), ("b", DEVICE)):
        words = "--to-steps", 16, "--precision", "auto", "--device", device, "--out", tmp_path / name
        assert cli("extend", reference, *words).code == 0
    assert_follows(tmp_path / "b", tmp_path / "a", BF16)


def test_our_attention_is_torchs():
    finding = trials.attention(torch.device(DEVICE))
    assert finding.status == "ok", finding.text


@pytest.mark.parametrize(
    "shape",
    [
        {"heads": 16, "kv_heads": 4, "head_dim": 128},
        {"heads": 16, "seq_len": 128},
        {"heads": 1, "seq_len": 128},
    ],
)
def test_a_document_mask_trains_at_shapes_that_our_attention_does_not_take(train, tmp_path, shape):
    flags = SHAPE | {"document_mask": True, "allow_repeat": True, "eval_sequences": 2} | shape
    assert train(tmp_path / "cpu", device="cpu", precision="fp32", **flags).code == 0
    result = train(tmp_path / "gpu", device=DEVICE, **flags)
    assert result.code == 0, result.err
    assert_follows(tmp_path / "gpu", tmp_path / "cpu", BF16)


@pytest.mark.parametrize("batch_size", [25, 400])
def test_with_no_flag_the_fast_path_fits_the_memory_as_estimated(train, tmp_path, batch_size):
    flags = GPT2_SIZED | {"batch_size": batch_size, "device": DEVICE, "stop_at": 2, "eval_every": 1}
    estimate = train(tmp_path, "--dry-run", "--json", **flags).json["memory_bytes"]
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    result = train(tmp_path, **flags)
    assert result.code == 0, result.err
    assert "bf16, compiled, Triton attention, CUDA graphs" in result.err
    assert torch.cuda.max_memory_allocated() - before == pytest.approx(estimate, rel=0.15)


def test_a_recorded_step_skips_a_spike_and_stops_at_a_nan(train, tmp_path, monkeypatch):
    backward, learners = Learner.backward, []

    def poisoned(learner, batch):
        loss = backward(learner, batch)
        learner.model.norm.weight.grad *= {19: 1e6, 22: torch.nan}.get(learner.good_updates() + 1, 1)
        return loss

    monkeypatch.setattr(Learner, "backward", poisoned)
    before_update(monkeypatch, 1, learners.append)
    flags = SHAPE | {"steps": 25, "skip_spikes": 20, "keep_steps": "18,19,21", "allow_repeat": True}
    result = train(tmp_path, optimizer="muon", device=DEVICE, **flags)
    assert "CUDA graphs" in result.err and "Skipped the update of step 19" in result.err
    assert status(tmp_path) == ("failed", 21)
    torch.testing.assert_close(tensors(tmp_path, 19), tensors(tmp_path, 18), atol=0, rtol=0)
    torch.testing.assert_close(learners[0].tensors(), tensors(tmp_path), atol=0, rtol=0, check_device=False)


@pytest.mark.parametrize(
    "flags",
    [{}, {"heads": 6}, {"heads": 6, "document_mask": True}, {"optimizer": "muon", "document_mask": True}],
)
def test_a_resume_is_exact_whatever_the_compiler_has_cached(store, tmp_path, flags):
    for start, (name, stop_at) in enumerate([("unbroken", None), ("resumed", 4), ("resumed", None)]):
        words = train_words(store, tmp_path / name, device=DEVICE, stop_at=stop_at, **LARGE | flags)
        cache = {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path / f"cache-{start}")}
        subprocess.run([*LRPLAN, *words], env=os.environ | cache, check=True)
    assert_identical(tmp_path / "resumed", tmp_path / "unbroken")


def test_a_python_call_leaves_torchs_settings_as_they_were(store, tmp_path):
    from lrplan.train import train

    def found():
        fills = torch.utils.deterministic.fill_uninitialized_memory
        return torch.are_deterministic_algorithms_enabled(), fills, torch.get_float32_matmul_precision()

    torch.use_deterministic_algorithms(False)
    torch.utils.deterministic.fill_uninitialized_memory = True
    before = found()
    train(data=store, out=tmp_path, device=DEVICE, compile=False, **RECIPE | SHAPE)
    assert found() == before


@pytest.mark.parametrize("words", [[], ["--no-cuda-graphs"], ["--optimizer", "muon", "--skip-spikes", 5]])
def test_a_quiet_update_never_waits_for_the_device(train, tmp_path, monkeypatch, words):
    update, calls = Learner.update, []

    def strict(*args):
        calls.append(1)
        torch.cuda.set_sync_debug_mode("error" if len(calls) > 2 else "default")  # compiling may wait
        try:
            return update(*args)
        finally:
            torch.cuda.set_sync_debug_mode("default")

    monkeypatch.setattr(Learner, "update", strict)
    assert train(tmp_path, *words, device=DEVICE, **SHAPE).code == 0
    assert len(calls) == 10


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
@pytest.mark.parametrize(
    "words",
    [
        [],
        ["--no-cuda-graphs", "--activation-checkpointing"],
        ["--parallel", "fsdp"],
        ["--parallel", "fsdp", "--fsdp-bf16", "--activation-checkpointing"],
    ],
)
def test_two_processes_follow_the_cpu_and_resume_exactly(train, store, tmp_path, words, optimizer):
    recipe = SHAPE | {"optimizer": optimizer, "layers": 3}  # so Muon's stacks are uneven
    assert train(tmp_path / "cpu", device="cpu", precision="fp32", **recipe).code == 0
    for name, stop_at in (("unbroken", None), ("resumed", 5), ("resumed", None)):
        said = two_nodes(
            *train_words(store, tmp_path / name, device=DEVICE, stop_at=stop_at, **recipe), *words
        )
        assert ("CUDA graphs" in said) == (not words)
    assert_follows(tmp_path / "resumed", tmp_path / "cpu", BF16)
    assert_identical(tmp_path / "resumed", tmp_path / "unbroken")
