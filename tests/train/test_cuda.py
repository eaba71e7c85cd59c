"""What only a GPU can show. `make test-gpu` runs these."""

import numpy as np
import pytest
import torch
from training import column, drive, init_words, status, tensors, train_words, write_llama

from lrplan.train.learner import Learner

pytestmark = pytest.mark.cuda
DEVICE = "cuda"
SHAPE = {"width": 128, "seq_len": 64, "batch_size": 8, "micro_batch_size": 2, "lr": 2e-3, "eval_every": 4}
BF16 = 0.03  # nats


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
        (["--cuda-graphs"], BF16),
        (["--cuda-graphs", "--no-compile"], BF16),
    ],
)
def test_a_run_with_a_stop_in_it_follows_the_cpus(train, tmp_path, reference, words, nats):
    for stop_at in (5, None):
        result = train(tmp_path / "gpu", *words, device=DEVICE, stop_at=stop_at, **SHAPE)
        assert result.code == 0, result.err
        assert f"on {DEVICE}" in result.err and "without torch.compile" not in result.err
    assert_follows(tmp_path / "gpu", reference, nats)


@pytest.mark.parametrize("mask", [None, True])
@pytest.mark.parametrize("words", [[], ["--no-compile"], ["--cuda-graphs"]])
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


def test_auto_fits_the_default_model_into_the_free_memory(train, tmp_path):
    shape = {"layers": 12, "width": 768, "heads": 12, "seq_len": 512, "batch_size": 400, "eval_sequences": 1}
    result = train(tmp_path, "--allow-repeat", micro_batch_size="auto", device=DEVICE, stop_at=2, **shape)
    assert result.code == 0, result.err


@pytest.mark.parametrize("words", [[], ["--cuda-graphs"]])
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
    "flags", [{}, {"cuda_graphs": True}, {"parallel": "fsdp"}, {"parallel": "fsdp", "fsdp_bf16": True}]
)
def test_two_gpus_follow_the_cpu_through_a_stop(train, store, tmp_path, flags, optimizer):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    run, reference = tmp_path / "gpus", tmp_path / "cpu"
    recipe = SHAPE | {"optimizer": optimizer, "layers": 3}  # in Muon's last round, one process is idle
    assert train(reference, device="cpu", precision="fp32", **recipe).code == 0
    starts = [train_words(store, run, device=DEVICE, stop_at=step, **recipe | flags) for step in (5, None)]
    drive(2, tmp_path, starts)
    assert_follows(run, reference, BF16)
    assert tensors(run).keys() == tensors(reference).keys()
