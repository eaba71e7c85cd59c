"""As much of the GPU path as a CPU reaches: with a stand-in for nvidia-smi, and on the meta device."""

import contextlib
import json
import os
import sys
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from training import RECIPE, assert_identical, history, rows, tensors

from lrplan.models import ModelConfig
from lrplan.models.kernels.cuda import TritonKernels
from lrplan.train.engine import cuda_graphs, micro_batch
from lrplan.train.jobs.errors import OutOfMemory
from lrplan.train.jobs.job import train_job
from lrplan.train.loop import Loop
from lrplan.train.machine import hardware, nvidia
from lrplan.train.machine.distributed import World, join_world
from lrplan.train.machine.memory import Room, tensor_bytes
from lrplan.train.machine.signals import StopRequest
from lrplan.train.settings.config import TrainConfig


@pytest.fixture
def old_driver(tmp_path, monkeypatch):
    """An H100 whose driver is too old for the default wheel."""
    program = tmp_path / "nvidia-smi"
    program.write_text('#!/bin/sh\necho "NVIDIA H100, 550.54.15"\n')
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
    ("driver", "wheel", "cause"),
    [
        ("580.65", None, "built without CUDA"),
        ("570.86", "13.0", "driver 570.86 is too old"),
        ("570.86", "12.8", "nvidia-fabricmanager"),
        ("580.65", "13.0", "nvidia-fabricmanager"),
        ("", "13.0", "Have the driver repaired"),
    ],
)
def test_the_advice_fits_the_driver_and_names_the_installed_release(driver, wheel, cause):
    advice = nvidia.why_unusable(nvidia.Gpu("GPU", driver), "2.11.0+x", wheel, "")
    assert cause in advice
    assert advice.endswith("torch==2.11.0+cu126") == bool(driver)


def test_without_a_compiler_training_says_so_and_goes_on(train, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    result = train(tmp_path, compile=True, stop_at=1)
    assert result.code == 0
    assert "without torch.compile" in result.err and "no-such-compiler" in result.err
    assert "compiled" not in result.err


@pytest.mark.parametrize("fault", ["no Triton", "no build"])
def test_where_our_attention_fails_training_says_so_and_goes_on_with_torchs(
    train, tmp_path, monkeypatch, fault
):
    name = "lrplan.models.kernels.triton_attention"
    if fault == "no Triton":
        monkeypatch.setitem(sys.modules, name, None)
    else:
        monkeypatch.setattr(f"{name}.attend", mock.Mock(side_effect=RuntimeError("out of resource")))
    monkeypatch.setattr("lrplan.models.kernels.choice.triton_suits", lambda *_: True)
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    result = train(tmp_path, compile=True, stop_at=1)
    assert result.code == 0
    assert "Training with torch's instead" in result.err and "Triton attention" not in result.err
    assert ("out of resource" in result.err) == (fault == "no build")


@pytest.mark.parametrize("words", [[], ["--no-deterministic"]])
def test_the_compiler_is_told_to_keep_one_order_of_sums(train, tmp_path, monkeypatch, words):
    compiler = mock.Mock(side_effect=lambda function, **_: function)
    monkeypatch.setattr(torch, "compile", compiler)
    assert train(tmp_path, *words, compile=True, stop_at=1).code == 0
    assert [call.kwargs["options"] for call in compiler.mock_calls] == [{"deterministic": not words}] * 3


def test_missing_headers_are_named(tmp_path, monkeypatch):
    assert hardware.compile_obstacle(torch.device("cpu")) is None
    monkeypatch.setattr("sysconfig.get_path", lambda *_, **__: str(tmp_path))
    assert "-dev" in hardware.compile_obstacle(torch.device("cpu"))


def test_out_of_memory_names_only_the_flags_that_are_left():
    assert "--micro-batch-size 25 (or auto), or with --activation" in str(
        OutOfMemory(TrainConfig(micro_batch_size=50), 1, True)
    )
    frugal = TrainConfig(micro_batch_size=1, activation_checkpointing=True, parallel="fsdp")
    assert "again with more processes." in str(OutOfMemory(frugal, 2, False))


def test_the_watchdogs_key_is_gone_before_the_process_group_starts(monkeypatch):
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, timeout=timedelta(seconds=30))
    store.set("exception_dump", "1")
    launch = {"RANK": 0, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port}
    for name, value in (launch | {"TORCHELASTIC_USE_AGENT_STORE": True}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("lrplan.train.machine.distributed._fresh_prefix", lambda *_: "prefix")
    monkeypatch.setattr(dist, "init_process_group", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError), join_world():
        pass
    assert not store.check(["exception_dump"])


H100 = Room.on_gpu(78 << 30, bf16=True, compiled=True)


@pytest.mark.parametrize(
    ("preset", "shape", "batch", "micro", "seq_len", "gigabytes"),
    [
        ("124m", {}, 200, 50, 512, 14.3),
        ("124m", {}, 200, 100, 512, 23.6),
        ("124m", {}, 200, 200, 512, 41.4),
        ("124m", {}, 25, 25, 512, 9.2),
        ("210m", {}, 200, 100, 512, 43.1),
        ("33m", {}, 25, 25, 512, 5.0),
        ("33m", {"layers": 6, "vocab_size": 8192}, 32, 32, 256, 1.4),
        ("1b", {}, 200, 50, 512, 55.7),
    ],
)
def test_the_estimate_is_near_the_peaks_of_an_h100(preset, shape, batch, micro, seq_len, gigabytes):
    config = TrainConfig(batch_size=batch, micro_batch_size=micro, seq_len=seq_len)
    found = tensor_bytes(config, ModelConfig.preset(preset, **shape), 1, H100)
    assert found / 1e9 == pytest.approx(gigabytes, rel=0.07)


def test_auto_takes_the_largest_even_split_that_fits():
    model, config = ModelConfig.preset("124m"), TrainConfig()
    of_40 = tensor_bytes(TrainConfig(micro_batch_size=40), model, 1, H100)
    sizes = [micro_batch.largest(config, model, 1, H100._replace(size=n)) for n in (0, of_40 - 1, of_40)]
    assert sizes == [1, 34, 40]
    by_preset = [micro_batch.largest(config, ModelConfig.preset(n), 1, H100) for n in ("124m", "210m", "1b")]
    assert by_preset == [200, 100, 50]
    assert micro_batch.largest(config, model, 1, Room.on_cpu()._replace(size=1e15)) == 50


def test_a_resume_keeps_autos_size_until_it_no_longer_fits(train, store, tmp_path, monkeypatch):
    cpu = Room.on_cpu()

    def room_for(size, times=1):
        job = train_job(store, tmp_path / "none", RECIPE | {"micro_batch_size": size})
        room = cpu._replace(size=times * tensor_bytes(job.config, job.model, 1, cpu))
        monkeypatch.setattr(Room, "on_cpu", lambda: room)

    train(tmp_path / "fixed", micro_batch_size=2, stop_at=4)
    room_for(2)
    assert train(tmp_path / "auto", "--dry-run", "--json").json["micro_batch_size"] == 2
    assert "micro-batch size 2, gradient accumulation 3" in train(tmp_path / "auto", stop_at=2).err
    room_for(6, times=100)
    assert "micro-batch size 2, gradient accumulation 3" in train(tmp_path / "auto", stop_at=4).err
    assert_identical(tmp_path / "auto", tmp_path / "fixed")
    stopped = train_job(store, tmp_path / "auto", RECIPE)
    assert "--micro-batch-size 6 would fit" in micro_batch.fit(stopped, 1, H100).notes[0]
    room_for(1)
    assert "micro-batch size is 1, not 2" in train(tmp_path / "auto", stop_at=5).err
    assert json.loads((tmp_path / "auto" / "run.json").read_text())["config"]["micro_batch_size"] == "auto"


@pytest.mark.parametrize(
    ("preset", "processes", "settings", "used"),
    [
        ("124m", 1, {}, True),
        ("124m", 1, {"cuda_graphs": False}, False),
        ("124m", 8, {}, False),  # a layer takes the GPU longer than the host
        ("124m", 8, {"cuda_graphs": True}, True),
        ("124m", 40, {}, True),
        ("33m", 8, {}, True),
        ("33m", 8, {"parallel": "fsdp"}, False),
    ],
)
def test_graphs_are_used_alone_and_where_the_host_is_the_slower(
    preset, processes, settings, used, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "NVIDIA H100 80GB HBM3")
    monkeypatch.setattr(World, "any", lambda _, condition: condition)
    world, config = World(0, processes, torch.device("cuda")), TrainConfig(**settings)
    assert cuda_graphs.uses_graphs(ModelConfig.preset(preset), config, world) == used


def test_a_recorded_step_takes_nothing_from_the_host(store, tmp_path):
    """A graph replays its first launch, so every later step must be the same calls with the same numbers."""
    settings = RECIPE | {"optimizer": "muon", "skip_spikes": 5, "cuda_graphs": True}
    loop = Loop(train_job(store, tmp_path, settings), World(0, 1, torch.device("cpu")), 0)
    learner, launches = loop.learner, []

    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            plain = [each for each in tree_leaves((args, kwargs)) if not isinstance(each, torch.Tensor)]
            launches[-1].append((func, plain))
            return func(*args, **(kwargs or {}))

    def watched(step=learner._graphs.step):
        launches.append([])
        with Calls():
            step()

    def addresses():
        held = [*vars(learner).values(), *vars(learner.spikes).values(), *learner.tensors().values()]
        held += [p.grad for p in learner.parameters.values()]
        return [each.data_ptr() for each in held if isinstance(each, torch.Tensor)]

    learner._graphs.step, before = watched, addresses()
    for lr, batch in zip((0.01, 0.02, 0.03), loop.loader.training(range(3)), strict=True):
        learner.update(batch, lr)
    assert len(launches[0]) > 100
    assert launches == [launches[0]] * 3
    assert addresses() == before


def test_the_fixed_buffers_of_a_graph_train_like_plain_passes(train, tmp_path):
    flags = {"batch_size": 7, "micro_batch_size": 4, "clip": 0.5, "eval_every": 2}  # the second is padded
    train(tmp_path / "plain", **flags)
    train(tmp_path / "graph", cuda_graphs=True, stop_at=5, **flags)
    assert "records nothing" in train(tmp_path / "graph", **flags).err
    np.testing.assert_allclose(history(tmp_path / "graph"), history(tmp_path / "plain"), rtol=1e-4)
    ends = [rows(tmp_path / name)[-1]["full_val_loss"] for name in ("graph", "plain")]
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)
    torch.testing.assert_close(tensors(tmp_path / "graph"), tensors(tmp_path / "plain"), atol=1e-4, rtol=0)
    sharded = train(tmp_path / "sharded", "--dry-run", cuda_graphs=True, parallel="fsdp", processes=2)
    assert "--parallel ddp" in sharded.err


class HostWaits(TorchDispatchMode):
    """Notes the steps at which a GPU would make the host wait. A read of a meta tensor gets 99."""

    def __init__(self, loop):
        super().__init__()
        self.loop, self.steps = loop, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, aten = kwargs or {}, torch.ops.aten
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
        ({"optimizer": "muon", "skip_spikes": 5, "cuda_graphs": True}, False),
        ({"document_mask": True}, False),
        ({}, True),
    ],
)
def test_off_the_cpu_the_host_waits_only_at_logged_steps(store, tmp_path, monkeypatch, settings, peeks):
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())  # meta has none
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: True)
    monkeypatch.setattr(torch, "get_autocast_dtype", lambda _: torch.bfloat16)
    fused = mock.Mock()  # it has no meta kernel for a learning rate in a tensor
    monkeypatch.setattr(torch, "_fused_adamw_", fused)
    monkeypatch.setattr(torch, "set_float32_matmul_precision", lambda _: None)
    saver = mock.Mock(has_failed=lambda: False, save=lambda *_: None)
    monkeypatch.setattr("lrplan.train.loop.Saver", lambda *_: saver)
    recipe = RECIPE | {"layers": 1, "steps": 4, "warmup": 0, "log_every": 3, "micro_batch_size": 4}
    recipe["cooldown"] = 0.25  # its start is saved, so put it on a logged step
    loop = Loop(train_job(store, tmp_path, recipe | settings), World(0, 1, torch.device("meta")), 0)
    if "document_mask" in settings:
        loop.learner.model.formulas = TritonKernels(loop.job.model)
    if peeks:  # to show that a read would be noticed
        loop.learner.model.register_forward_hook(lambda *_: loop.learner.good_updates() and None)
    with HostWaits(loop) as waits:
        loop.train(StopRequest(None), logbook=None)
    assert waits.steps == ({0, 1, 2, 3, 4} if peeks else {3, 4})
    assert fused.call_args.kwargs["lr"].is_meta
