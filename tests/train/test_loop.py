import json
import time

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from training import FACTORS, assert_identical, column, history, rows, saved_steps, status, tensors

from lrplan.analysis.logs.health import Health
from lrplan.data import Batches, DataOrder, TokenStore
from lrplan.models import Llama, ModelConfig
from lrplan.train.engine import checkpoint


def test_training_is_the_recipe_written_as_a_plain_torch_loop(train, store, tmp_path):
    assert train(tmp_path, clip=0.5, micro_batch_size=4, betas="0.8,0.9", weight_decay=0.3, seed=3).code == 0

    tokens = TokenStore.open(store)
    batches = Batches(DataOrder.begin(tokens, seed=3, batch_size=6, seq_len=16), tokens)
    torch.manual_seed(3)
    model = Llama(ModelConfig(layers=2, width=16, heads=2, vocab_size=384))
    named = dict(model.named_parameters())
    groups = [
        {"params": [p], "weight_decay": 0 if "norm" in n or "embed" in n else 0.3} for n, p in named.items()
    ]
    optimizer = torch.optim.AdamW(groups, lr=1e-2, betas=(0.8, 0.9), foreach=False)

    def loss_of(batch):
        batch = torch.from_numpy(batch)
        return F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())

    expected = []
    for step, factor in enumerate(FACTORS):
        for group in optimizer.param_groups:
            group["lr"] = 1e-2 * factor
        optimizer.zero_grad()
        loss = loss_of(batches.train(step, range(6)))
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        expected.append([step + 1, 1e-2 * factor, loss.item(), norm.item(), (step + 1) * 96])

    assert max(row[3] for row in expected) > 0.5  # so the clipping was in force
    np.testing.assert_allclose(history(tmp_path), expected, rtol=1e-4)
    saved = tensors(tmp_path)
    torch.testing.assert_close({n: saved[f"model.{n}"] for n in named}, named, atol=1e-4, rtol=0)
    last = rows(tmp_path)[-1]
    assert batches.val_sequences > 7
    for key, count in (("val_loss", 7), ("full_val_loss", batches.val_sequences)):
        assert last[key] == pytest.approx(loss_of(batches.validation(range(count))).item(), abs=1e-4)


def test_a_run_stopped_after_every_update_is_identical_to_an_unbroken_one(train, tmp_path):
    train(tmp_path / "unbroken")
    for step in range(1, 10):
        assert train(tmp_path / "broken", stop_at=step, eval_every=1 + step % 3).code == 0
        assert status(tmp_path / "broken") == ("interrupted", step)
    assert "Resuming" in train(tmp_path / "broken").err
    assert status(tmp_path / "broken") == ("finished", 10)
    assert_identical(tmp_path / "broken", tmp_path / "unbroken")
    assert column(tmp_path / "broken", "elapsed_s") == sorted(column(tmp_path / "broken", "elapsed_s"))


def test_a_longer_run_begins_with_the_same_updates(train, tmp_path):
    for steps in (100, 200):
        train(tmp_path / str(steps), steps=steps, schedule="constant", cooldown=None)
    assert history(tmp_path / "100") == history(tmp_path / "200")[:100]


def test_the_cooldowns_start_is_saved_and_outlives_pruning(train, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("lrplan.train.jobs.verdict.health_of", lambda _: Health("healthy"))  # it is noisy
    train(tmp_path / "a", steps=100, cooldown=0.2, checkpoint_every=30, keep_last=1)
    assert saved_steps(tmp_path / "a") == [80, 100]
    said = cli("extend", tmp_path / "a", "--to-steps", 120, "--out", tmp_path / "b").err
    assert "from step 80" in said
    assert "does not reuse the last 20 steps" in said


def test_chosen_steps_are_saved_and_kept(train, tmp_path):
    train(tmp_path, checkpoint_every=1, keep_last=2, keep_every=4, keep_steps="1,3")
    assert saved_steps(tmp_path) == [1, 3, 4, 6, 8, 9, 10]


def test_rows_come_at_the_logged_steps_with_the_documented_fields(train, tmp_path):
    result = train(tmp_path, "--json", log_every=4, eval_every=6)
    always = {"step", "lr", "train_loss", "grad_norm", "tokens", "tokens_per_s", "elapsed_s"}
    always |= {"train_loss_mean", "grad_norm_max", "clipped_fraction", "weight_rms"}
    assert {row["step"]: row.keys() ^ always for row in rows(tmp_path)} == {
        4: set(),
        6: {"val_loss"},
        8: set(),
        10: {"val_loss", "full_val_loss"},
    }
    assert result.json == {"run": str(tmp_path), "state": "finished", **rows(tmp_path)[-1]}
    assert all(word in result.err for word in ("loss", "lr", "tok/s", "left"))


def test_steps_that_log_nothing_read_nothing_back_from_the_device(train, tmp_path, monkeypatch):
    from lrplan.train.engine.learner import Learner

    reads, counts = [], []
    for name in ("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__"):
        real = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda *a, real=real, **k: reads.append(1) or real(*a, **k))
    update = Learner.update
    monkeypatch.setattr(Learner, "update", lambda *args: counts.append(len(reads)) or update(*args))
    train(tmp_path, log_every=4, schedule="constant", cooldown=None)
    assert [step for step, added in enumerate(np.diff(counts), start=1) if added] == [4, 8]


@pytest.mark.parametrize("flags", [{"activation_checkpointing": True}, {"profile": True}])
def test_a_run_setting_does_not_change_the_result(train, tmp_path, flags):
    train(tmp_path / "plain")
    train(tmp_path / "other", **flags)
    assert_identical(tmp_path / "other", tmp_path / "plain")
    if "profile" in flags:
        events = json.loads((tmp_path / "other" / "trace-rank0.json").read_text())["traceEvents"]
        assert sum(event["name"] == "aten::_fused_adamw_" for event in events) == 3 * 2  # updates × groups


@pytest.mark.slow
def test_a_compiled_run_resumes_without_compiling_and_the_reverse(train, tmp_path):
    train(tmp_path / "plain")
    for words in (["--compile", "--stop-at", 3], ["--no-compile", "--stop-at", 6], ["--compile"]):
        with torch._dynamo.config.patch(error_on_recompile=True):
            torch.compiler.reset()
            assert train(tmp_path / "mixed", *words, eval_every=2, micro_batch_size=4).code == 0
    np.testing.assert_allclose(history(tmp_path / "mixed"), history(tmp_path / "plain"), rtol=1e-3)
    assert tensors(tmp_path / "mixed", 3).keys() == tensors(tmp_path / "plain").keys()


@pytest.mark.parametrize(
    ("capable", "width", "used"), [(False, 256, "fp32"), (True, 16, "fp32"), (True, 256, "bf16")]
)
def test_bf16_is_used_only_where_the_hardware_has_it(train, tmp_path, monkeypatch, capable, width, used):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": capable})
    assert used in train(tmp_path / "a", width=width, layers=1, stop_at=1).err
    if not capable:
        assert train(tmp_path / "b", precision="bf16").code == 2
        assert not (tmp_path / "b").exists()


def test_mfu_is_logged_where_the_devices_peak_is_known(train, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    monkeypatch.setattr("lrplan.train.machine.hardware.peak_flops", lambda device: 1e8)
    train(tmp_path, precision="bf16", stop_at=2)
    parameters = 384 * 16 + 2 * (4 * 16 * 16 + 3 * 16 * 256 + 2 * 16) + 16
    flops = (6 * parameters + 12 * 2 * 16 * 16) * rows(tmp_path)[-1]["tokens_per_s"]
    assert rows(tmp_path)[-1]["mfu"] == pytest.approx(flops / 1e8, abs=1e-4)


def test_a_large_state_is_saved_without_a_copy_and_before_the_next_update(train, tmp_path, monkeypatch):
    options = {"checkpoint_every": 2, "keep_last": 9}
    train(tmp_path / "copied", **options)
    write = checkpoint.Saver._write
    monkeypatch.setattr(checkpoint, "LARGEST_CPU_COPY", 0)
    monkeypatch.setattr(checkpoint.Saver, "_write", lambda *args: (time.sleep(0.1), write(*args)))
    train(tmp_path / "in place", **options)
    for step in (2, 4):
        found, expected = (tensors(tmp_path / name, step) for name in ("in place", "copied"))
        torch.testing.assert_close(found, expected, atol=0, rtol=0)
