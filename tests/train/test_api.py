"""The Python functions, against the commands."""

import inspect
import json
import signal
from dataclasses import asdict

import numpy as np
import pytest
import torch
from training import (
    RECIPE,
    as_words,
    assert_identical,
    column,
    rows,
    saved_steps,
    statistics,
    status,
    tensors,
    torchrun,
    train_words,
)

import lrplan.train as api
from lrplan.cli.app import build_app
from lrplan.data import DataError
from lrplan.records import Run, RunError
from lrplan.scheduler import cosine
from lrplan.train.api import OPTIONS
from lrplan.train.machine import hardware
from lrplan.train.settings.config import SETTINGS_OF
from lrplan.train.settings.declare import flag, keys_of


@pytest.fixture
def call(store, tmp_path):
    return lambda **settings: api.train(**{"data": store, "out": tmp_path / "python"} | RECIPE | settings)


def assert_same_run(result, run):
    assert_identical(result.path, run)
    assert statistics(result.path) == statistics(run)
    assert Run.open(result).config == Run.open(run).config
    assert (result.state, result.step, result.metrics) == (*status(run), Run.open(result).metrics())


def test_each_function_makes_the_run_that_its_command_makes(call, train, cli, tmp_path):
    (file := tmp_path / "settings.toml").write_text("keep_last = 2\nclip = 0.5")
    train(tmp_path / "run", config=file, betas="0.8,0.9", keep_steps="3,4")
    seen, settings = [], {"config": file, "betas": (0.8, 0.9), "keep_steps": range(3, 5), "seed": np.int64(0)}
    assert call(stop_at=4, callback=seen.append, **settings).state == "interrupted"
    result = call(callback=seen.append, **settings)
    assert_same_run(result, tmp_path / "run")
    assert seen == rows(result.path) == call(**settings).metrics

    branches = {
        "extend": {"to_steps": 14},
        "cooldown": {"from_step": 4, "to_steps": 7},
        "branch": {"from_step": 4, "batch_size": 2, "lr": 5e-3},
    }
    for name, flags in branches.items():
        cli(name, tmp_path / "run", *as_words(out=tmp_path / name, **flags))
        assert_same_run(getattr(api, name)(result, out=tmp_path / f"{name}-2", **flags), tmp_path / name)


@pytest.mark.parametrize("name", SETTINGS_OF)
def test_a_function_takes_every_flag_of_its_command(name):
    """A new group of settings belongs in `SETTINGS_OF` too."""
    flags = {argument.name for argument in build_app(name)[name].assemble_argument_collection()}
    keys = [*inspect.signature(getattr(api, name)).parameters, *sum(map(keys_of, SETTINGS_OF[name]), OPTIONS)]
    assert {each for each in flags if each.startswith("--")} - set(map(flag, keys)) == {"--json"}


def test_a_schedule_object_and_a_dry_run(call, store, tmp_path, cli):
    dry = call(dry_run=True, processes=2)
    assert not dry.path.exists() and (dry.state, dry.metrics) == ("dry_run", [])
    printed = cli(*train_words(store, dry.path, dry_run=True, processes=2, json=True)).json
    assert asdict(dry.estimate) | {"disk_free_bytes": 0} == printed | {"disk_free_bytes": 0}
    result = call(schedule=cosine(5, 2), steps=None, warmup=None, cooldown=None)
    assert column(result.path, "lr") == pytest.approx(RECIPE["lr"] * cosine(5, 2).factors())


def test_a_run_in_bf16_equals_the_commands_even_inside_autocast(call, train, tmp_path, monkeypatch):
    monkeypatch.setattr(hardware, "has_bf16", lambda _: True)
    train(tmp_path / "run", precision="bf16")
    assert_same_run(call(precision="bf16"), tmp_path / "run")
    with torch.autocast("cpu"):
        assert_same_run(call(precision="bf16", out=tmp_path / "inside"), tmp_path / "run")


def test_a_program_may_have_chosen_tf32_in_torchs_newer_way(call):
    matmul, seen = torch.backends.cuda.matmul, []
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        call(callback=lambda _: seen.append(torch.get_float32_matmul_precision()))
        assert set(seen) == {"highest"} and matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


def test_the_programs_settings_neither_change_the_run_nor_are_changed(call, train, tmp_path, monkeypatch):
    def found():
        handlers = [signal.getsignal(number) for number in signal.valid_signals()]
        modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.get_default_dtype()
        modes += torch.get_float32_matmul_precision(), torch._dynamo.config.recompile_limit
        modes += torch.are_deterministic_algorithms_enabled(), torch._inductor.config.deterministic
        modes += (torch.utils.deterministic.fill_uninitialized_memory,)
        return handlers, modes, torch.get_rng_state().tolist()

    def as_on_a_gpu(row):
        torch._dynamo.config.recompile_limit = 777
        torch.use_deterministic_algorithms(True)
        torch.utils.deterministic.fill_uninitialized_memory = False

    train(tmp_path / "run")
    monkeypatch.setattr(hardware.ctypes, "CDLL", lambda _: pytest.fail("the allocator was tuned"))
    try:
        torch.manual_seed(5)
        torch.set_default_dtype(torch.float64)
        torch.set_float32_matmul_precision("medium")
        with torch.inference_mode(), torch.autocast("cpu"):
            before = found()
            result = call(callback=as_on_a_gpu)
            with pytest.raises(api.Diverged):
                call(out=tmp_path / "diverged", lr=1e30)
            model = api.load_model(result)
            assert found() == before
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
    assert_same_run(result, tmp_path / "run")
    weights = {f"model.{name}": weight for name, weight in model.named_parameters()}
    saved = {name: each for name, each in tensors(result.path).items() if name.startswith("model.")}
    torch.testing.assert_close(weights, saved, atol=0, rtol=0)


def test_an_error_in_the_callback_or_a_signal_comes_after_the_save(call, tmp_path):
    def at(step, action):
        return lambda row: row["step"] == step and action()

    out = tmp_path / "python"
    with pytest.raises(ZeroDivisionError):
        call(callback=at(2, lambda: 1 / 0))
    assert (status(out), saved_steps(out)) == (("interrupted", 2), [2])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            call(callback=at(3, lambda: signal.raise_signal(signal.SIGINT)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert status(out) == ("interrupted", 3)
    result = call(callback=at(5, lambda: signal.raise_signal(signal.SIGTERM)))
    assert (result.state, result.step) == ("interrupted", 5)


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"batchsize": 4}, api.ConfigError, "Did you mean 'batch_size'"),
        ({"fork_steps": [3]}, api.ConfigError, "is not a setting"),
        ({"lr": -1}, api.ConfigError, "--lr is -1"),
        ({"out": ""}, api.ConfigError, "Give a path"),
        ({"callback": "print"}, api.ConfigError, "Give a function"),
        ({"data": "/no/such/store"}, DataError, "/no/such/store"),
        ({"out": __file__}, RunError, "is a file"),
    ],
)
def test_a_mistake_is_a_typed_error_and_writes_nothing(call, tmp_path, settings, kind, words):
    with pytest.raises(kind, match=words):
        call(**settings)
    assert not any(tmp_path.iterdir())


SCRIPT = """
import json, os, sys
import torch.distributed as dist
from lrplan.cli import main
from lrplan.train import train

folder, words, settings = json.loads(sys.argv[1])
assert main(words) == 0
seen, out = [], f"{folder}/python"
try:
    assert train(out=out, callback=lambda row: row["step"] < 3 or 1 / 0, **settings).step == 3
except ZeroDivisionError:
    seen.append("error")
assert not dist.is_initialized()
dist.init_process_group("gloo")
result = train(out=out, callback=lambda row: seen.append(row["step"]), **settings)
dist.barrier()
dist.destroy_process_group()
with open(f"{folder}/{os.environ['RANK']}.json", "w") as file:
    json.dump([seen, result.state, result.metrics], file)
"""


def test_under_torchrun_with_and_without_the_programs_own_process_group(store, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    given = [str(tmp_path), train_words(store, tmp_path / "run"), RECIPE | {"data": str(store)}]
    done = torchrun(2, script, json.dumps(given))
    assert done.returncode == 0, done.stderr
    assert_identical(tmp_path / "python", tmp_path / "run")
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == [["error", *range(4, 11)], "finished", rows(tmp_path / "python")]
    assert second == [[], *first[1:]]
