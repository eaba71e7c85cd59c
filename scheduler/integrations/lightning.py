"""Lightning under a schedule."""

import itertools
import math
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.integrations.lightning_data import Replay
from lrplan.scheduler.integrations.saved import LIGHTNING, second_pass, write_saved_run
from lrplan.scheduler.schedule import Schedule, as_schedule
from lrplan.scheduler.torch_lr import ScheduleLR

__all__ = ["BranchCheckpoint"]


class BranchCheckpoint(Callback):
    """Saves `checkpoint-<branch step>.ckpt`, which no `ModelCheckpoint` prunes since none has made it.

    It goes to `dirpath`, by default that of the `ModelCheckpoint`. Every checkpoint gets the schedule's JSON
    under `["lrplan"]["schedule"]`, and the logger's folder gets schedule.json. The module must return a
    `ScheduleLR` of the same schedule from `configure_optimizers`.

    A resume goes on after the last batch trained on. It is refused if the batches have changed, or would
    begin a second pass that the checkpoint's run was not set to make, unless `allow_repeat` is given.
    """

    def __init__(
        self, schedule: Schedule, dirpath: str | Path | None = None, allow_repeat: bool = False
    ) -> None:
        self.schedule, self.dirpath = as_schedule("schedule", schedule), dirpath
        self.allow_repeat = allow_repeat
        self._forget()

    def _forget(self) -> None:
        self.path: str | None = None  # of the branch step's checkpoint, once there is one
        self._due = self._one_pass = False
        self._replay: Replay | None = None
        self._resume: dict[str, Any] | None = None  # the place in the data that Lightning does not restore
        self._steps_before = 0  # the length of the checkpoint's run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._forget()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning counts each optimiser's steps towards max_steps."""
        needed = self.schedule.steps * len(trainer.optimizers)
        if self.schedule.steps <= trainer.max_steps < needed:
            trainer.fit_loop.epoch_loop.max_steps = needed

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if before := checkpoint.get("lrplan", {}):
            schedule = Schedule.from_json(before["schedule"])
            self._steps_before = schedule.steps
            if schedule.branch_step == self.schedule.branch_step:
                self.path = before["branch_checkpoint"]
        loop = checkpoint.get("loops", {}).get("fit_loop", {})
        progress = loop.get("epoch_loop.batch_progress")
        if progress and not progress["is_last_batch"]:
            counted = {"epoch": checkpoint["epoch"], "taken": progress["current"]["processed"]}
            self._resume = before.get("data") or (
                None if "combined_loader" in loop["state_dict"] else counted
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.fast_dev_run:
            return
        self._scheduler = self._checked_scheduler(trainer)
        known = self.path and get_filesystem(self.path).exists(self.path)
        if self._scheduler.last_epoch == self.schedule.branch_step and trainer.ckpt_path and not known:
            self.path = _absolute(trainer.ckpt_path)
        self._due = self._scheduler.last_epoch < self.schedule.branch_step
        if self._scheduler.last_epoch and not self.allow_repeat:
            self._check_one_pass(trainer)
        self.on_train_epoch_start(trainer, pl_module)  # which Lightning leaves out when it resumes an epoch
        self._record(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders: Any = trainer.fit_loop._combined_loader
        is_new = self._replay is None or self._replay.loaders is not loaders
        save_state = all(hasattr(each, "load_state_dict") for each in loaders.flattened)
        if is_new and (self._resume or not save_state):
            self._replay, self._resume = Replay(trainer, self._resume, self.allow_repeat), None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if len(trainer.optimizers) > 1 and not trainer.fast_dev_run:  # some may step less often than others
            trainer.should_stop |= self._scheduler.last_epoch >= self.schedule.steps
        if not self._due or self._scheduler.last_epoch < self.schedule.branch_step:
            return
        self._due, self.path = False, self._unused_path(trainer)
        trainer.save_checkpoint(self.path, weights_only=False)
        self._record(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A stream's end is known only once it is reached."""
        if self._one_pass and trainer.is_last_batch and self._scheduler.last_epoch < self.schedule.steps:
            trainer.save_checkpoint(self._unused_path(trainer), weights_only=False)
            raise second_pass(self._scheduler.last_epoch, "BranchCheckpoint")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["lrplan"] = {"schedule": self.schedule.to_json(), "branch_checkpoint": self.path}
        checkpoint["lrplan"]["data"] = None if self._replay is None else self._replay.state()

    def _checked_scheduler(self, trainer: Trainer) -> ScheduleLR:
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ScheduleLR) and config.scheduler.schedule == self.schedule:
                break
        else:
            raise ScheduleError(
                "BranchCheckpoint has a schedule that no optimiser follows. Return "
                "ScheduleLR(optimizer, schedule) from configure_optimizers, with the same schedule."
            )
        automatic = trainer.lightning_module.automatic_optimization
        if automatic and (config.interval, config.frequency) != ("step", 1):
            raise ScheduleError(
                f"Lightning would step the schedule once in {config.frequency} {config.interval}(s). Give "
                '{"scheduler": scheduler, "interval": "step"} as the lr_scheduler of configure_optimizers.'
            )
        updates = trainer.estimated_stepping_batches
        if updates < self.schedule.steps or (updates > self.schedule.steps and len(trainer.optimizers) == 1):
            raise ScheduleError(
                f"The Trainer is set to make {updates} updates. Set max_steps to "
                f"the schedule's {self.schedule.steps}, and leave out max_epochs."
            )
        return config.scheduler

    def _check_one_pass(self, trainer: Trainer) -> None:
        step, batches = self._scheduler.last_epoch, trainer.num_training_batches
        taken = trainer.fit_loop.epoch_loop.batch_progress.total.processed
        left = (batches - taken) / trainer.accumulate_grad_batches  # updates, of which the last may be short
        self._one_pass = taken * max(self._steps_before, step) <= batches * step
        self._one_pass &= math.isfinite(batches) or not trainer.current_epoch
        if self._one_pass and step + left <= self.schedule.steps - 1:
            raise second_pass(step + math.ceil(left), "BranchCheckpoint")

    def _unused_path(self, trainer: Trainer) -> str:
        stem = f"{self._folder(trainer)}/checkpoint-{self._scheduler.last_epoch}"
        endings = itertools.chain([""], (f"-v{n}" for n in itertools.count(1)))  # runs may share a folder
        paths = (f"{stem}{ending}.ckpt" for ending in endings)
        return trainer.strategy.broadcast(next(p for p in paths if not get_filesystem(p).exists(p)))

    def _folder(self, trainer: Trainer) -> str:
        theirs = getattr(trainer.checkpoint_callback, "dirpath", None)
        return _absolute(self.dirpath or theirs or f"{trainer.log_dir}/checkpoints")

    def _record(self, trainer: Trainer) -> None:
        """Beside the logs, where `lrplan plan` looks. Other loggers have no folder for one run alone."""
        fallback = self._folder(trainer)  # every process must ask
        logs = [each for each in trainer.loggers if isinstance(each, CSVLogger | TensorBoardLogger)]
        branch = self.path if self.path and _is_local(self.path) else None
        if trainer.is_global_zero:
            for folder in filter(_is_local, [each.log_dir for each in logs] or [fallback]):
                write_saved_run(Path(folder), LIGHTNING, self._scheduler, branch)


def _is_local(path: str | Path) -> bool:
    return "://" not in str(path)


def _absolute(path: str | Path) -> str:
    return str(Path(path).expanduser().absolute() if _is_local(path) else path)
