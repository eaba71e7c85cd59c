"""The real Trainer and the real Lightning: train with pruning, ask `lrplan plan`, and extend as it says."""

import json
import re
import shlex
import shutil
import textwrap
import warnings
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch.optim.optimizer import register_optimizer_step_pre_hook
from transformers import Trainer, TrainingArguments

from lrplan.analysis import read_curve
from lrplan.scheduler import Schedule, ScheduleError, ScheduleLR, extend, wsd
from lrplan.scheduler.integrations import SavedRun
from lrplan.scheduler.integrations.lightning import BranchCheckpoint
from lrplan.scheduler.integrations.transformers import ScheduledTrainer

LR, FIRST, SHORT = 0.01, wsd(200, 10, cooldown=0.2), wsd(20, 2, cooldown=0.35)
INPUTS = torch.randn(3200, 9, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def used(tmp_path, monkeypatch):
    """The learning rate of every update."""
    monkeypatch.chdir(tmp_path)
    lrs = []
    with register_optimizer_step_pre_hook(lambda optimizer, *_: lrs.append(optimizer.param_groups[0]["lr"])):
        yield lrs


class Line(torch.nn.Linear):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(8, 1)

    def forward(self, x, labels=None):
        return {"loss": 2 + (super().forward(x[:, :8])[:, 0] - 0.3 * x.sum(1)).square().mean()}


def exactly(schedule, start=0):
    return pytest.approx((LR * schedule.factors()[start:]).tolist(), rel=1e-12, abs=0)


def advice(cli, folder):
    """Follow `plan` to its schedule and its lines of Python, which have `...` for the user's arguments."""
    result = cli("plan", folder, "--to-steps", 400)
    assert result.code == 0 and "From the checkpoint of step 160" in " ".join(result.out.split())
    assert "Skipped" not in result.out + result.err
    said = cli(*shlex.split(re.search(r"^    lrplan (plan .*)", result.out, re.M)[1])).out
    lines = textwrap.dedent("\n".join(re.findall(r"^    (?:from|schedule|trainer)\b.*", said, re.M)))
    assert len(said.splitlines()) <= 12, said
    schedule = Schedule.from_json(Path("out/auto-400.json").read_text())
    assert schedule.factors()[:160].tolist() == FIRST.factors()[:160].tolist()
    assert schedule(160) == float(re.search(r"\((\S+)\s+times\s+the\s+base", result.out)[1]) != 1
    return schedule, lines


def settings(out, steps, **arguments):
    quiet = {"report_to": [], "use_cpu": True, "disable_tqdm": True, "per_device_eval_batch_size": 50}
    usual = {"save_steps": 25, "save_total_limit": 3, "logging_steps": 10, "weight_decay": 0.1}
    args = TrainingArguments(out, max_steps=steps, learning_rate=LR, **quiet, **(usual | arguments))
    rows = [{"x": x, "labels": 0} for x in INPUTS]
    return {"model": Line(), "args": args, "train_dataset": rows, "eval_dataset": rows[:50]}


def scheduled(out, schedule, **arguments):
    return ScheduledTrainer(**settings(out, schedule.steps, **arguments), schedule=schedule)


def saved(folder):
    return sorted(int(path.name.partition("-")[2]) for path in Path(folder).glob("checkpoint-*"))


def test_trainer_keeps_its_branch_step_and_is_extended_as_plan_says(cli, used):
    scheduled("first", FIRST).train()
    assert used == exactly(FIRST) and saved("first") == [150, 160, 175, 200]
    for step in saved("first"):
        assert Schedule.from_json(Path(f"first/checkpoint-{step}/schedule.json").read_text()) == FIRST
    assert torch.load("first/checkpoint-200/training_args.bin", weights_only=False).save_total_limit == 3
    curve = read_curve("first")
    assert (curve.schedule, curve.base_lr, curve.weight_decay) == (FIRST, LR, 0.1)

    schedule, lines = advice(cli, "first")
    used.clear()
    exec(lines.replace("...", "**mine"), names := {"mine": settings("longer", 400)})
    assert used == exactly(schedule, 160)
    assert schedule.branch_step in SavedRun.open("longer").checkpoints
    assert read_curve("longer").schedule == schedule

    (unbroken := scheduled("unbroken", schedule, save_steps=400)).train()  # so the batches were right too
    assert torch.equal(unbroken.model.weight, names["trainer"].model.weight)


BEST = {"eval_strategy": "steps", "eval_steps": 1, "metric_for_best_model": "loss", "greater_is_better": True}


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        ({"save_strategy": "no"}, [13]),
        ({"save_steps": 1, "save_total_limit": 1}, [13, 20]),
        ({"save_steps": 5, "save_total_limit": None}, [5, 10, 13, 15, 20]),
        ({"save_steps": 5, "save_only_model": True}, [10, 13, 15, 20]),
        (BEST | {"save_steps": 1, "save_total_limit": 1}, [1, 13, 20]),
        (BEST | {"save_strategy": "best", "save_total_limit": 1}, [1, 13]),
    ],
)
def test_no_way_of_saving_loses_the_branch_step(arguments, kept):
    scheduled("run", SHORT, **arguments).train()
    assert saved("run") == kept and Path("run/checkpoint-13/optimizer.pt").exists()


def test_a_resume_from_the_wrong_step_or_into_the_parents_folder_does_not_pass_in_silence(used):
    scheduled("first", SHORT, save_steps=5, logging_steps=1).train()
    plan = extend(SHORT, 30)
    used.clear()
    with pytest.raises(ScheduleError, match=r"checkpoint-15 was trained under another.*another output_dir"):
        scheduled("first", plan.schedule).train("first/checkpoint-13")
    assert used == []
    with pytest.warns(UserWarning, match="state of step 20 was not trained under this schedule"):
        scheduled("first", plan.schedule, save_total_limit=1).train(True)
    assert saved("first") == [10, 13, 15, 20, 30]  # it prunes only its own
    curve = read_curve("first")
    assert curve.schedule is None and any("does not follow the schedule" in note for note in curve.notes)


def test_a_plan_that_cools_down_at_once_still_branches_in_its_parents_folder():
    scheduled("first", SHORT, save_steps=5).train()
    cooled = extend(SHORT, 26, "same", cooldown=0.5).schedule
    scheduled("second", cooled, save_steps=5).train(Path("first/checkpoint-13"))
    scheduled("second", cooled, save_steps=5).train("second/checkpoint-20")
    run = SavedRun.open("second")
    assert run.checkpoint(cooled.branch_step) == "first/checkpoint-13"
    with pytest.raises(ScheduleError, match=r"no checkpoint of step 14.*13, 20, 25, 26"):
        run.checkpoint(14)


def test_the_schedule_follows_trainers_step_past_skipped_updates_and_a_missing_state(used, monkeypatch):
    monkeypatch.setattr(
        "accelerate.Accelerator.optimizer_step_was_skipped", property(lambda _: len(used) == 4)
    )
    scheduled("run", SHORT, save_steps=5, save_only_model=True).train()
    assert used == exactly(SHORT)
    used.clear()
    with pytest.warns(UserWarning, match="step 15 has no optimiser state"):
        scheduled("run", SHORT).train("run/checkpoint-15")
    assert used == exactly(SHORT, 15)


def test_trainer_refuses_another_scheduler():
    given = settings("run", 20)
    optimizer = torch.optim.SGD(given["model"].parameters())
    optimizers = optimizer, torch.optim.lr_scheduler.ConstantLR(optimizer)
    with pytest.raises(ScheduleError, match="ConstantLR would set the learning rate"):
        ScheduledTrainer(**given, optimizers=optimizers, schedule=SHORT).train()


def test_a_plain_trainers_folder_is_extended_as_plan_says_without_a_warning(cli, used):
    Trainer(**settings("plain", 100, warmup_steps=10, logging_steps=2)).train()
    said = cli("plan", "plain", "--to-steps", 150, "--method", "auto", "--save-schedule", "new.json").out
    lines = textwrap.dedent("\n".join(re.findall(r"^    (?:from|schedule|trainer)\b.*", said, re.M)))
    assert len(said.splitlines()) <= 12, said
    used.clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The state")
        exec(lines.replace("...", "**mine"), names := {"mine": settings("longer", 150)})
    assert used == exactly(names["schedule"], 100)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 2}, "format version 2"), ({"base_lr": "x"}, "base_lr"), (None, "cannot be read")],
)
def test_damaged_facts_are_named(change, cause):
    facts = {"format_version": 1, "trainer": "lightning", "base_lr": 0.1}
    facts |= {"weight_decay": None, "branch_checkpoint": None}
    with pytest.raises(ScheduleError, match=r"has no schedule\.json"):
        SavedRun.open(".")
    Path("schedule.json").write_text(SHORT.to_json())
    Path("lrplan.json").write_text(json.dumps(facts, indent=1), "utf-8-sig", newline="\r\n")
    assert SavedRun.open(".").base_lr == 0.1
    Path("lrplan.json").write_text(json.dumps(facts | change) if change else "[")
    with pytest.raises(ScheduleError, match=cause):
        SavedRun.open(".")


class Module(lightning.LightningModule):
    def __init__(self, schedule, interval="step"):
        super().__init__()
        self.schedule, self.interval, self.line = schedule, interval, Line()

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=LR)
        return [optimizer], [{"scheduler": ScheduleLR(optimizer, self.schedule), "interval": self.interval}]

    def training_step(self, _batch, _index):
        self.log("train_loss", loss := self.line(INPUTS[7 * self.global_step :][:64])["loss"])
        return loss


def fitter(*callbacks, every=25, **arguments):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    usual = {"logger": CSVLogger("."), "log_every_n_steps": 5}
    pruning = ModelCheckpoint(every_n_train_steps=every)
    return lightning.Trainer(callbacks=[pruning, *callbacks], **quiet, **(usual | arguments))


def files(version):
    return sorted(path.name for path in Path(f"lightning_logs/version_{version}/checkpoints").iterdir())


@pytest.mark.parametrize(
    ("logger", "monitors"), [(CSVLogger, []), (TensorBoardLogger, [LearningRateMonitor])]
)
def test_lightning_keeps_its_branch_step_and_is_extended_as_plan_says(cli, used, logger, monitors):
    def trainer(max_steps, callbacks):
        callbacks = [*(monitor() for monitor in monitors), *callbacks]
        return fitter(*callbacks, max_steps=max_steps, logger=logger("."))

    trainer(200, [BranchCheckpoint(FIRST)]).fit(Module(FIRST), range(1000))
    assert used == exactly(FIRST) and files(0) == ["checkpoint-160.ckpt", "epoch=0-step=200.ckpt"]
    for file in Path().glob("lightning_logs/version_0/checkpoints/*"):
        assert Schedule.from_json(torch.load(file, weights_only=True)["lrplan"]["schedule"]) == FIRST

    schedule, lines = advice(cli, "lightning_logs/version_0")
    used.clear()
    lines = lines.replace("fit(...", "fit(Module(schedule), range(1000)").replace("..., ", "")
    exec(lines, {"Trainer": trainer, "Module": Module})
    assert used == exactly(schedule, 160)
    assert schedule.branch_step in SavedRun.open("lightning_logs/version_1").checkpoints
    assert read_curve("lightning_logs/version_1").schedule == schedule


def test_a_lightning_resume_remembers_the_branch_checkpoint_and_a_moved_folder_finds_it():
    fitter(BranchCheckpoint(SHORT), every=15, max_steps=20).fit(Module(SHORT), range(99))
    late = "lightning_logs/version_0/checkpoints/epoch=0-step=15.ckpt"
    fitter(BranchCheckpoint(SHORT), max_steps=20).fit(Module(SHORT), range(99), ckpt_path=late)
    longer = extend(SHORT, 30).schedule
    with pytest.warns(UserWarning, match="state of step 15 was not trained under"):
        fitter(max_steps=16).fit(Module(longer), range(99), ckpt_path=late)
    shutil.move("lightning_logs", "moved")
    assert SavedRun.open("moved/version_1").checkpoints == {
        13: "moved/version_0/checkpoints/checkpoint-13.ckpt"
    }


def test_lightning_runs_that_share_a_folder_do_not_overwrite_each_other():
    for _ in range(2):
        fitter(BranchCheckpoint(SHORT, "shared"), max_steps=20, logger=False).fit(Module(SHORT), range(13))
    assert SavedRun.open("shared").checkpoint(13) == "shared/checkpoint-13-v1.ckpt"
    assert Path("shared/checkpoint-13.ckpt").exists()


@pytest.mark.parametrize(
    ("schedule", "interval", "steps", "cause"),
    [
        (FIRST, "step", 20, "no optimiser follows"),
        (SHORT, "epoch", 20, "interval"),
        (SHORT, "step", 25, "max_steps"),
    ],
)
def test_lightning_refuses_what_would_not_follow_the_schedule(used, schedule, interval, steps, cause):
    with pytest.raises(ScheduleError, match=cause):
        fitter(BranchCheckpoint(SHORT), max_steps=steps).fit(Module(schedule, interval), range(99))
    assert used == []


class Zero:
    """As DeepSpeed's ZeRO: no torch optimizer itself, and between Accelerate's wrapper and the real one."""

    def __init__(self, optimizer):
        self.optimizer = optimizer

    def __getattr__(self, name):
        if name in ("param_groups", "step", "zero_grad", "state_dict", "load_state_dict"):
            return getattr(self.optimizer, name)
        raise AttributeError(name)


@pytest.mark.parametrize(
    "wrap", [Zero, lambda optimizer: Zero(Zero(optimizer))], ids=["twice", "three times"]
)
def test_trainer_resumes_and_extends_with_an_optimizer_that_is_wrapped(used, wrap):
    class Sharded(ScheduledTrainer):
        def create_scheduler(self, *args, **kwargs):
            self.optimizer.optimizer = wrap(self.optimizer.optimizer)
            return super().create_scheduler(*args, **kwargs)

    Sharded(**settings("first", 20), schedule=SHORT).train()
    run, longer = SavedRun.open("first"), extend(SHORT, 30).schedule
    assert run.weight_decay == 0.1
    used.clear()
    Sharded(**settings("longer", 30), schedule=longer).train(run.checkpoint(13))
    assert used == exactly(longer, 13)
