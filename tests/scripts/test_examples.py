"""The examples of other trainers, judged by the rates that their optimisers really used."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim.optimizer import register_optimizer_step_pre_hook

from lrplan.scheduler import extend, linear, wsd

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"
TEN = [1e-3 * factor for factor in (0.01, 0.505, 1, 1, 1, 1, 1, 0.75, 0.5, 0.25)]


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def exactly(rates):
    return pytest.approx(rates, rel=1e-12, abs=0)


@pytest.fixture
def used():
    """The rate of every update that torch makes, in any optimiser of this process."""
    rates = []

    def record(optimizer, args, kwargs):
        (rate,) = {group["lr"] for group in optimizer.param_groups}
        rates.append(rate)

    with register_optimizer_step_pre_hook(record):
        yield rates


@pytest.mark.parametrize("name", ["plain_loop", "lightning_module", "accelerate_loop"])
def test_a_run_and_its_extension_use_the_planned_rates_and_repeat_no_batch(name, used, tmp_path):
    batches = []
    with register_module_forward_pre_hook(lambda _, inputs: batches.append(inputs[0].sum().item())):
        example(name)["main"](tmp_path)
    each = len(batches) // 24
    assert len(set(batches[: 6 * each] + batches[10 * each :])) == 20 * each > 0
    level = 1e-3 * extend(wsd(10, 2, 0.4), 20).rho
    assert level < 0.7e-3  # the checkpoint's optimiser holds 1e-3, so a stale rate would show
    assert used == exactly(TEN + [level] * 6 + [level * left / 8 for left in range(8, 0, -1)])


def test_trainer_resumes_in_the_cooldown_and_extends_from_before_it(used, tmp_path):
    names = example("transformers_trainer")
    names["run_and_resume"](tmp_path / "first")
    names["extend_a_run"](tmp_path / "first", tmp_path / "longer")
    assert used == exactly([*TEN, 5e-4, 2.5e-4, *(1e-3 * extend(wsd(10, 2, 0.4), 20).schedule.factors()[6:])])


def test_trainer_extends_a_checkpoint_of_its_default_schedule_whose_stored_rate_is_zero(used, tmp_path):
    example("transformers_trainer")["extend_a_default_run"](tmp_path)
    stored = torch.load(tmp_path / "default" / "checkpoint-10" / "optimizer.pt", weights_only=True)
    assert stored["param_groups"][0]["lr"] == 0

    default = [0, 5e-4] + [1e-3 * left / 8 for left in range(8, 0, -1)]
    level = 1e-3 * extend(linear(10, 2), 20, ramp=2).rho
    ramp = [default[-1], (default[-1] + level) / 2]
    assert used == exactly(default + ramp + [level] * 4 + [level * left / 4 for left in (4, 3, 2, 1)])


def test_trainer_refuses_a_length_that_is_not_the_schedules(used, tmp_path):
    names = example("transformers_trainer")
    trainer = names["ScheduledTrainer"](**names["settings"](tmp_path, steps=12), schedule=wsd(10))
    with pytest.raises(ValueError, match="10, not 12"):
        trainer.train()
    assert used == []


WATCH = """
import json, os, runpy, sys, warnings
from pathlib import Path
from torch.optim.optimizer import register_optimizer_step_pre_hook

out, source = sys.argv.pop(), sys.argv.pop()
rates, weights = [], []

def record(optimizer, args, kwargs):
    rates.append(optimizer.param_groups[0]["lr"])
    weights[:] = optimizer.param_groups[0]["params"][0].flatten().tolist()

register_optimizer_step_pre_hook(record)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    runpy.run_path(source, run_name="__main__")
said = [str(warning.message) for warning in caught if "ScheduleLR" in str(warning.message)]
Path(out, f"rank-{os.environ['RANK']}.json").write_text(json.dumps([rates, weights, said]))
"""

PREPARED = """
import torch
from accelerate import Accelerator
from lrplan.scheduler import ScheduleLR, wsd

accelerator = Accelerator(cpu=True)
optimizer = torch.optim.SGD(torch.nn.Linear(1, 1).parameters(), lr=1e-3)
optimizer, scheduler = accelerator.prepare(optimizer, ScheduleLR(optimizer, wsd(10, 2, 0.4)))
for _ in range(10):
    optimizer.step()
    scheduler.step()
accelerator.end_training()
"""


def torchrun(source, processes, folder):
    """For each rank: the rates used, the weights before the last update, and our warnings."""
    (folder / "watch.py").write_text(WATCH)
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    words = [sys.executable, *launch, f"--nproc-per-node={processes}", folder / "watch.py", source, folder]
    on_cpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, cwd=folder, env=on_cpu)
    assert done.returncode == 0, done.stderr
    return [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(processes)]


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_accelerate_uses_the_same_rates_on_any_number_of_processes(processes, tmp_path):
    ranks = torchrun(EXAMPLES / "accelerate_loop.py", processes, tmp_path)
    for rates, weights, warnings in ranks:
        assert rates == exactly([*TEN, *(1e-3 * extend(wsd(10, 2, 0.4), 20).schedule.factors()[6:])])
        assert weights == ranks[0][1]
        assert warnings == []


@pytest.mark.slow
def test_a_scheduler_that_accelerate_prepared_runs_out_halfway_and_warns_once(tmp_path):
    (tmp_path / "prepared.py").write_text(PREPARED)
    for rates, _, warnings in torchrun(tmp_path / "prepared.py", 2, tmp_path):
        assert rates == exactly(TEN[::2] + [0] * 5)
        assert len(warnings) == 1 and "past the end" in warnings[0]
