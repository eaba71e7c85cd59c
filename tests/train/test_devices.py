"""As much of the GPU path as a CPU reaches: with a stand-in for nvidia-smi, and on the meta device."""

import contextlib
import json
import os
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from training import RECIPE, assert_identical, history, tensors

from lrplan.models import ModelConfig
from lrplan.train import hardware, micro_batch, nvidia
from lrplan.train.config import TrainConfig
from lrplan.train.failures import OutOfMemory
from lrplan.train.job import train_job
from lrplan.train.loop import Loop
from lrplan.train.memory import tensor_bytes
from lrplan.train.stopping import StopRequest
from lrplan.train.world import World, join_world


@pytest.fixture
def old_driver(tmp_path, monkeypatch):
    """An H100 whose driver is too old for the default wheel."""
    program = tmp_path / "nvidia-smi"
    program.write_text('#!/bin/sh\ncase $1 in *name*) echo "NVIDIA H100, 550.54.15";; *) echo 9.0;; esac\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")


@pytest.mark.parametrize("words", [[], ["--dry-run"]])
def test_a_gpu_that_torch_cannot_use_stops_the_run_before_any_write(train, tmp_path, old_driver, words):
    result = train(tmp_path / "run", *words)
    assert result.code == 2
    for part in ("550.54.15", "CUDA 13.0", "--torch-backend cu126 torch==", "--device cpu"):
        assert part in result.err
    assert not (tmp_path / "run").exists()


def test_the_cpu_can_be_chosen_beside_such_a_gpu(train, tmp_path, old_driver, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "on cpu" in train(tmp_path / "run", device="cpu", stop_at=1).err
    assert train(tmp_path / "run", stop_at=2).code == 2  # the flag is not remembered
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "on cpu" in train(tmp_path / "run", stop_at=2).err
    assert "has no GPU" in train(tmp_path / "run", device="cuda").err


@pytest.mark.parametrize(
    ("driver", "capability", "wheel", "advice"),
    [
        ("580.65", 9.0, None, "torch==2.13.0+cu130"),
        ("580.65", 7.0, "13.0", "torch==2.13.0+cu126"),  # a V100, which CUDA 13 has dropped
        ("570.86", 10.0, "13.0", "torch==2.13.0+cu129"),
        ("470.82", 8.0, "13.0", "No build of torch fits"),
        ("580.65", 9.0, "13.0", "nvidia-fabricmanager"),
        ("", 9.0, "13.0", "Have the driver repaired"),
    ],
)
def test_the_advice_fits_the_driver_and_the_gpu(driver, capability, wheel, advice):
    assert advice in nvidia.why_unusable(nvidia.Gpu("GPU", driver, capability), "2.13.0+x", wheel, "")


@pytest.mark.parametrize(
    ("release", "wheel", "advice"),
    [
        ("2.11.0", "13.0", "torch==2.11.0+cu128"),
        ("2.11.0", "12.8", "These fit"),
        ("2.12.0", "13.0", "at least driver 580"),
    ],
)
def test_the_advice_names_only_builds_of_the_installed_release(release, wheel, advice):
    assert advice in nvidia.why_unusable(nvidia.Gpu("B200", "570.86", 10.0), f"{release}+x", wheel, "")


def test_without_a_compiler_training_says_so_and_goes_on(train, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    result = train(tmp_path, compile=True, stop_at=1)
    assert result.code == 0
    assert "without torch.compile" in result.err and "no-such-compiler" in result.err
    assert "compiled" not in result.err


def test_missing_headers_are_named(tmp_path, monkeypatch):
    assert hardware.compile_obstacle(torch.device("cpu")) is None
    monkeypatch.setattr("sysconfig.get_path", lambda *_, **__: str(tmp_path))
    assert "-dev" in hardware.compile_obstacle(torch.device("cpu"))


def test_out_of_memory_names_only_the_flags_that_are_left():
    assert "--micro-batch-size 25 (or auto), or with --activation" in str(OutOfMemory(TrainConfig(), 1))
    frugal = TrainConfig(micro_batch_size=1, activation_checkpointing=True, parallel="fsdp")
    assert "again with more processes." in str(OutOfMemory(frugal, 2))


def test_the_watchdogs_key_is_gone_before_the_process_group_starts(monkeypatch):
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, timeout=timedelta(seconds=30))
    store.set("exception_dump", "1")
    launch = {"RANK": 0, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port}
    for name, value in (launch | {"TORCHELASTIC_USE_AGENT_STORE": True}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("lrplan.train.world._fresh_prefix", lambda *_: "prefix")
    monkeypatch.setattr(dist, "init_process_group", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError), join_world():
        pass
    assert not store.check(["exception_dump"])


def test_auto_takes_the_largest_even_split_that_fits():
    model, config = ModelConfig.preset("124m"), TrainConfig(micro_batch_size="auto")
    of_40 = tensor_bytes(TrainConfig(micro_batch_size=40), model, 1)
    sizes = [micro_batch.largest(config, model, 1, True, room) for room in (0, of_40 - 1, of_40, 1e15)]
    assert sizes == [1, 34, 40, 200]


def test_a_resume_keeps_autos_size_until_it_no_longer_fits(train, store, tmp_path, monkeypatch):
    def room_for(size):
        job = train_job(store, tmp_path / "none", RECIPE | {"micro_batch_size": size})
        monkeypatch.setattr(micro_batch, "budget", lambda _: tensor_bytes(job.config, job.model, 1, False))

    train(tmp_path / "fixed", micro_batch_size=2, stop_at=4)
    room_for(2)
    assert "3 × 2 sequences" in train(tmp_path / "auto", micro_batch_size="auto", stop_at=2).err
    room_for(3)
    assert "3 × 2 sequences" in train(tmp_path / "auto", stop_at=4).err
    assert_identical(tmp_path / "auto", tmp_path / "fixed")
    room_for(1)
    assert "1 sequences, not 2" in train(tmp_path / "auto", stop_at=5).err
    assert json.loads((tmp_path / "auto" / "run.json").read_text())["config"]["micro_batch_size"] == "auto"


def test_the_fixed_buffers_of_a_graph_train_like_plain_passes(train, tmp_path):
    flags = {"batch_size": 7, "micro_batch_size": 4, "clip": 0.5, "eval_every": 2}  # the second is padded
    train(tmp_path / "plain", **flags)
    train(tmp_path / "graph", cuda_graphs=True, stop_at=5, **flags)
    assert "records nothing" in train(tmp_path / "graph", **flags).err
    np.testing.assert_allclose(history(tmp_path / "graph"), history(tmp_path / "plain"), rtol=1e-4)
    torch.testing.assert_close(tensors(tmp_path / "graph"), tensors(tmp_path / "plain"), atol=1e-4, rtol=0)
    sharded = train(tmp_path / "sharded", "--dry-run", cuda_graphs=True, parallel="fsdp", processes=2)
    assert "--parallel ddp" in sharded.err


class HostWaits(TorchDispatchMode):
    """Notes the steps at which a GPU would make the host wait. A read of a meta tensor gets 99."""

    def __init__(self, loop):
        super().__init__()
        self.loop, self.steps, self.seen = loop, set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, aten = kwargs or {}, torch.ops.aten
        self.seen.add(func.overloadpacket)
        if func is aten._local_scalar_dense.default and args[0].is_meta:
            self.steps.add(self.loop.step)
            return 99
        if func is aten._to_copy.default and kwargs.get("device", args[0].device) != args[0].device:
            if args[0].is_meta or not kwargs.get("non_blocking"):
                self.steps.add(self.loop.step)
            if args[0].is_meta:
                return torch.full(args[0].shape, 99, dtype=args[0].dtype)
        return func(*args, **kwargs)


@pytest.mark.parametrize(
    ("settings", "peeks"),
    [
        ({}, False),
        ({"activation_checkpointing": True}, False),
        ({"cuda_graphs": True}, False),
        ({"optimizer": "muon", "skip_spikes": 5}, False),
        ({}, True),
    ],
)
def test_off_the_cpu_the_host_waits_only_at_logged_steps(store, tmp_path, monkeypatch, settings, peeks):
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())  # meta has none
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: True)
    monkeypatch.setattr(torch, "get_autocast_dtype", lambda _: torch.bfloat16)
    monkeypatch.setattr(torch, "set_float32_matmul_precision", lambda _: None)
    saver = mock.Mock(has_failed=lambda: False, save=lambda *_: None)
    monkeypatch.setattr("lrplan.train.loop.Saver", lambda *_: saver)
    recipe = RECIPE | {"layers": 1, "steps": 4, "warmup": 0, "log_every": 3, "micro_batch_size": 4}
    recipe["cooldown"] = 0.25  # its start is saved, so put it on a logged step
    loop = Loop(train_job(store, tmp_path, recipe | settings), World(0, 1, torch.device("meta")), 0)
    if peeks:  # to show that a read would be noticed
        fused = loop.learner.optimizers[0].fused
        fused.register_step_pre_hook(lambda *_: loop.learner.good_updates() and None)
    with HostWaits(loop) as waits:
        loop.train(StopRequest(None), logbook=None)
    assert waits.steps == ({0, 1, 2, 3, 4} if peeks else {3, 4})
    assert torch.ops.aten._fused_adamw_ in waits.seen
