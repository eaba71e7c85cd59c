"""Muon against torch's, and through all that a run goes through. test_processes.py has DDP and FSDP."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from training import FACTORS, assert_identical, before_update, column, status, tensors

from lrplan.data import Batches, DataOrder, TokenStore
from lrplan.models import Llama, ModelConfig
from lrplan.train.engine.muon import Muon, orthogonalize
from lrplan.train.machine.distributed import World

PARTS, COLUMNS = (12, 4, 4), 8  # a tall matrix and two wide ones, as with grouped queries
LR, GO, SKIP = torch.tensor(0.02), torch.tensor(False), torch.tensor(True)


def fused(dtype):
    torch.manual_seed(0)
    weight = torch.nn.Parameter(torch.randn(sum(PARTS), COLUMNS))
    return weight, Muon({"w": weight}, {"w": PARTS}, 0.9, 0.3, World(0, 1, torch.device("cpu")), dtype)


def torchs(parts, **settings):
    return torch.optim.Muon(parts, adjust_lr_fn="match_rms_adamw", **settings)


@pytest.mark.parametrize(("dtype", "error"), [(torch.bfloat16, 1e-4), (torch.float32, 0.05)])
def test_a_fused_matrix_gets_torchs_update_of_each_part_and_keeps_its_momentum(dtype, error):
    """torch always rounds to bf16, so that is all that separates it from our fp32."""
    weight, ours = fused(dtype)
    parts = [part.clone().requires_grad_() for part in weight.detach().split(PARTS)]
    theirs, momentum = torchs(parts, lr=0.02, momentum=0.9, weight_decay=0.3), 0
    for divisor in (1.0, 4.0, 2.0):
        before, their_before = weight.detach().clone(), torch.cat(parts).detach()
        weight.grad = torch.randn_like(weight)
        momentum = 0.9 * momentum + 0.1 * weight.grad / divisor
        for part, grad in zip(parts, weight.grad.split(PARTS), strict=True):
            part.grad = grad / divisor
        ours.step(LR, torch.tensor(divisor), GO)
        theirs.step()
        right = torch.cat(parts) - their_before
        assert (weight - before - right).norm() < error * right.norm()
        torch.testing.assert_close(ours.tensors()["w.momentum_buffer"], momentum)


@pytest.mark.parametrize("shape", [(6, 10), (10, 6)])
def test_the_iteration_in_fp32_applies_the_polynomial_to_the_singular_values(shape):
    matrix = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0))
    matrix[1] *= 100  # each of a stack is taken alone
    u, s, v = torch.linalg.svd(matrix.double(), full_matrices=False)
    s = s / s.norm(dim=1, keepdim=True)
    for _ in range(5):
        s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
    torch.testing.assert_close(orthogonalize(matrix), (u * s[:, None] @ v).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("bad", [float("nan"), float("inf"), 1e30])
def test_a_skipped_update_changes_neither_weights_nor_momentum(dtype, bad):
    weight, muon = fused(dtype)
    weight.grad = torch.zeros_like(weight)
    muon.step(LR, None, GO)  # a direction of zeros has no norm to divide by
    weight.grad = torch.randn_like(weight)
    muon.step(LR, None, GO)
    live = [weight.detach(), *muon.tensors().values()]
    before = [tensor.clone() for tensor in live]
    for divisor in (None, torch.tensor(bad)):
        weight.grad = torch.full_like(weight, bad)
        muon.step(LR, divisor, SKIP)
        torch.testing.assert_close(live, before, atol=0, rtol=0)


def test_training_is_a_plain_loop_with_torchs_muon_and_adamw(train, store, tmp_path, monkeypatch):
    flags = {"clip": 0.5, "micro_batch_size": 4, "betas": "0.8,0.9", "weight_decay": 0.3, "seed": 3}
    shape = {"width": 24, "heads": 6, "kv_heads": 2, "mlp_size": 40}
    assert train(tmp_path, "--no-tie-embeddings", optimizer="muon", **flags | shape).code == 0

    monkeypatch.setattr(torch.Tensor, "bfloat16", torch.Tensor.clone)  # torch's iteration, in fp32
    tokens = TokenStore.open(store)
    batches = Batches(DataOrder.begin(tokens, seed=3, batch_size=6, seq_len=16), tokens)
    torch.manual_seed(3)
    model = Llama(ModelConfig(layers=2, vocab_size=384, tie_embeddings=False, **shape))
    named = dict(model.named_parameters())
    rest = [p for name, p in named.items() if "norm" in name or name in ("embedding.weight", "output.weight")]
    rows = {"qkv": (24, 8, 8), "attention_out": 24, "gate_up": 40, "down": 24}
    matrices = {getattr(b, kind).weight: n for b in model.blocks for kind, n in rows.items()}
    parts = [part for p, n in matrices.items() for part in p.detach().split(n)]  # views of the weights
    optimizers = [
        torchs(parts, momentum=0.8, weight_decay=0.3),
        torch.optim.AdamW(rest, betas=(0.8, 0.9), weight_decay=0),
    ]
    losses = []
    for step, factor in enumerate(FACTORS):
        batch = torch.from_numpy(batches.train(step, range(6)))
        model.zero_grad()
        loss = F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())
        loss.backward()
        losses.append(loss.item())
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        for part, grad in zip(parts, (g for p, n in matrices.items() for g in p.grad.split(n)), strict=True):
            part.grad = grad
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 1e-2 * factor
            optimizer.step()

    assert max(column(tmp_path, "grad_norm")) > 0.5  # so the clipping was in force
    np.testing.assert_allclose(column(tmp_path, "train_loss"), losses, rtol=1e-5)
    saved = tensors(tmp_path)
    torch.testing.assert_close({n: saved[f"model.{n}"] for n in named}, named, atol=1e-4, rtol=0)
    assert sum(tensor.nbytes for tensor in saved.values()) == sum(
        p.nbytes * (2 if p in matrices else 3) for p in named.values()
    )


def test_a_resume_a_branch_and_a_graph_go_on_as_the_unbroken_run(cli, train, tmp_path):
    run = tmp_path / "run"
    train(run, optimizer="muon")
    for stop_at in (3, None):
        assert train(tmp_path / "stopped", optimizer="muon", stop_at=stop_at).code == 0
    assert_identical(tmp_path / "stopped", run)
    assert cli("branch", run, "--from-step", 6, "--out", tmp_path / "branch").code == 0
    assert_identical(tmp_path / "branch", run)
    train(tmp_path / "graph", optimizer="muon", cuda_graphs=True)
    torch.testing.assert_close(tensors(tmp_path / "graph"), tensors(run), atol=1e-4, rtol=0)


def scale_gradients_once(monkeypatch, update, factor):
    def hook(learner):
        def once(grad):
            handle.remove()
            return grad * factor

        handle = learner.parameters["blocks.1.down.weight"].register_hook(once)
        learners.append(learner)

    learners = []
    before_update(monkeypatch, update, hook)
    return learners


def test_a_spike_is_skipped(train, tmp_path, monkeypatch):
    scale_gradients_once(monkeypatch, 19, 1e6)
    result = train(tmp_path, optimizer="muon", steps=20, skip_spikes=20, keep_steps="18,19")
    assert "Skipped the update of step 19" in result.err
    torch.testing.assert_close(tensors(tmp_path, 19), tensors(tmp_path, 18), atol=0, rtol=0)
    name = "model.blocks.0.qkv.weight"
    assert not tensors(tmp_path, 20)[name].equal(tensors(tmp_path, 19)[name])


def test_nothing_changes_after_a_nan_although_the_host_notices_it_later(train, tmp_path, monkeypatch):
    learners = scale_gradients_once(monkeypatch, 3, float("nan"))
    assert train(tmp_path, optimizer="muon", keep_steps=2, log_every=5).code == 1
    assert status(tmp_path) == ("failed", 2)
    torch.testing.assert_close(learners[0].tensors(), tensors(tmp_path, 2), atol=0, rtol=0)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("flags", "nats"), [({"precision": "fp32"}, 1e-3), ({}, 0.03), ({"skip_spikes": 5}, 0.03)]
)
def test_a_gpu_follows_the_cpu_through_a_stop(train, tmp_path, flags, nats):
    recipe = {"optimizer": "muon", "width": 128, "seq_len": 64, "lr": 2e-3}
    assert train(tmp_path / "cpu", device="cpu", precision="fp32", **recipe).code == 0
    for stop_at in (5, None):
        assert train(tmp_path / "gpu", device="cuda", stop_at=stop_at, **recipe | flags).code == 0
    np.testing.assert_allclose(
        *(column(tmp_path / n, "train_loss") for n in ("gpu", "cpu")), atol=nats, rtol=0
    )
