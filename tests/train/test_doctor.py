"""`lrplan doctor` passes a sound machine, and each fault that is planted fails its own check."""

import json
import threading

import pytest
import torch
from training import drive

from lrplan.train.doctor import machine, runner, trials
from lrplan.train.doctor.runner import CheckRunner, Finding, merge
from lrplan.train.engine.learner import Learner
from lrplan.train.machine.distributed import World

ALONE = World(0, 1, torch.device("cpu"))


def test_two_processes_print_one_object_and_leave_nothing(tmp_path):
    (tmp_path / "runs").mkdir()
    found = json.loads(drive(2, tmp_path, [["doctor", "--json", "--out", tmp_path / "runs" / "a"]]).stdout)
    assert (found["ready"], found["device"], found["processes"]) == (True, "cpu", 2)
    for name in ("all-reduce", "locking", "training", "resume", "fsdp"):
        assert found["checks"][name]["status"] == "ok"
    assert found["checks"]["all-reduce"]["figures"]["bus_bytes_per_s"] > 0
    assert not any((tmp_path / "runs").iterdir())


def test_a_failure_has_its_fix_and_skips_what_depends_on_it(cli, tmp_path):
    result = cli("doctor", "--device", "cuda", "--out", tmp_path)
    assert result.code == 1
    assert result.out.startswith("Not ready: device failed.")
    assert "Fix: Check `nvidia-smi -L`" in result.out
    assert "skipped  training    needs device" in result.out
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("factor", [1.001, float("nan")])
def test_a_wrong_gradient_is_found_and_named(monkeypatch, factor):
    backward = Learner.backward

    def wrong(self, batch):
        loss = backward(self, batch)
        self.model.blocks[1].down.weight.grad *= factor
        return loss

    monkeypatch.setattr(Learner, "backward", wrong)
    finding = trials.agreement(ALONE, precision="fp32")
    assert finding.status == "failed"
    assert "blocks.1.down.weight" in finding.text


def test_an_optimiser_that_does_nothing_is_found(monkeypatch):
    update = Learner.update
    monkeypatch.setattr(Learner, "update", lambda self, batch, lr: update(self, batch, 0.0))
    assert trials.agreement(ALONE, precision="fp32").status == "failed"


def test_a_resume_that_loses_the_moments_is_found(store, tmp_path, monkeypatch):
    set_step = Learner.set_step

    def forgetting(self, *args):
        set_step(self, *args)
        for name, tensor in self.tensors().items():
            if name.startswith("optimizer."):
                tensor.zero_()

    monkeypatch.setattr(Learner, "set_step", forgetting)
    monkeypatch.setattr(trials, "_make_store", lambda folder, _: (folder / "store").symlink_to(store))
    finding = trials.resume(ALONE, tmp_path, "fp32")
    assert finding.status == "failed"
    assert "the checkpoint differs" in finding.text


def test_a_resume_that_is_off_by_one_bit_is_found(store, tmp_path, monkeypatch):
    set_step = Learner.set_step

    def rounding(self, *args):
        set_step(self, *args)
        self.tensors()["model.norm.weight"].view(torch.int32)[0] += 1

    monkeypatch.setattr(Learner, "set_step", rounding)
    monkeypatch.setattr(trials, "_make_store", lambda folder, _: (folder / "store").symlink_to(store))
    assert trials.resume(ALONE, tmp_path, "fp32").status == "failed"


@pytest.mark.parametrize(("factor", "status"), [(1, "ok"), (1.05, "failed")])
def test_attention_is_compared_with_torchs(monkeypatch, factor, status):
    from lrplan.models.kernels import triton_attention

    backward = triton_attention.attend_backward
    monkeypatch.setattr(triton_attention, "attend_backward", lambda *inputs: factor * backward(*inputs))
    monkeypatch.setattr(trials, "triton_obstacle", lambda *_: None)  # the interpreter has no bf16
    monkeypatch.setattr(trials, "MICRO", 1)
    assert trials.attention(ALONE.device, torch.float32, seq_len=64).status == status


def test_a_lock_that_keeps_nobody_out_gets_a_warning(tmp_path):
    assert machine.locking(tmp_path).status == "warning"


def test_a_slow_disk_has_its_fix(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "SLOW_WRITE_S", 0)
    monkeypatch.setattr(machine, "PROBE_BYTES", 1 << 20)
    assert "Raise its --shutdown-timeout (from torch 2.12 on)" in machine.disk(tmp_path).fix


def test_a_check_that_hangs_fails_with_its_fix(monkeypatch):
    monkeypatch.setattr(runner, "LIMIT_S", 0.1)
    checks, never = CheckRunner({"network": "Mend the network."}), threading.Event()
    checks.check("network", never.wait)
    never.set()
    finding = checks.findings["network"]
    assert (finding.status, finding.fix, checks.hung) == ("failed", "Mend the network.", True)


def test_what_only_some_processes_find_names_them():
    ok, bad = Finding("ok", "fine"), Finding("failed", "broken")
    assert merge([ok, ok, bad, bad], ["a", "a", "b", "b"]).text == "Ranks 2, 3 on b: broken"
    assert "rank 1 has 2.12" in machine.versions([{"torch": "2.13"}, {"torch": "2.12"}]).text
