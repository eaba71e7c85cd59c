"""Lightning under a schedule."""

import itertools
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.integrations.saved import LIGHTNING, write_saved_run
from lrplan.scheduler.schedule import Schedule, as_schedule
from lrplan.scheduler.torch_lr import ScheduleLR

__all__ = ["BranchCheckpoint"]


class BranchCheckpoint(Callback):
    """Saves `checkpoint-<branch step>.ckpt`, which no `ModelCheckpoint` prunes since none has made it.

    It goes to `dirpath`, by default that of the `ModelCheckpoint`. Every checkpoint gets the schedule's JSON
    under `["lrplan"]["schedule"]`, and the logger's folder gets schedule.json. The module must return a
    `ScheduleLR` of the same schedule from `configure_optimizers`.
    """

    def __init__(self, schedule: Schedule, dirpath: str | Path | None = None) -> None:
        self.schedule, self.dirpath = as_schedule("schedule", schedule), dirpath
        self.path: str | None = None  # of the branch step's checkpoint, once there is one
        self._due = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self.path, self._due = None, False

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        before = checkpoint.get("lrplan")
        if before and Schedule.from_json(before["schedule"]).branch_step == self.schedule.branch_step:
            self.path = before["branch_checkpoint"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.fast_dev_run:
            return
        self._scheduler = self._checked_scheduler(trainer)
        known = self.path and get_filesystem(self.path).exists(self.path)
        if self._scheduler.last_epoch == self.schedule.branch_step and trainer.ckpt_path and not known:
            self.path = _absolute(trainer.ckpt_path)
        self._due = self._scheduler.last_epoch < self.schedule.branch_step
        self._record(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if not self._due or self._scheduler.last_epoch < self.schedule.branch_step:
            return
        self._due = False
        folder = self._folder(trainer)
        endings = itertools.chain([""], (f"-v{n}" for n in itertools.count(1)))  # runs may share a folder
        paths = (f"{folder}/checkpoint-{self.schedule.branch_step}{ending}.ckpt" for ending in endings)
        self.path = trainer.strategy.broadcast(next(p for p in paths if not get_filesystem(p).exists(p)))
        trainer.save_checkpoint(self.path, weights_only=False)
        self._record(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["lrplan"] = {"schedule": self.schedule.to_json(), "branch_checkpoint": self.path}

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
        # With several optimisers, max_steps counts the steps of each.
        if len(trainer.optimizers) == 1 and trainer.estimated_stepping_batches != self.schedule.steps:
            raise ScheduleError(
                f"The Trainer is set to make {trainer.estimated_stepping_batches} updates. Set max_steps to "
                f"the schedule's {self.schedule.steps}, and leave out max_epochs."
            )
        return config.scheduler

    def _folder(self, trainer: Trainer) -> str:
        theirs = getattr(trainer.checkpoint_callback, "dirpath", None)
        return _absolute(self.dirpath or theirs or f"{trainer.log_dir}/checkpoints")

    def _record(self, trainer: Trainer) -> None:
        """Beside the logs, where `lrplan plan` looks. Other loggers have no folder for one run alone."""
        fallback = self._folder(trainer)  # every process must ask
        if trainer.is_global_zero:
            logs = [
                each.log_dir for each in trainer.loggers if isinstance(each, CSVLogger | TensorBoardLogger)
            ]
            for folder in filter(_is_local, logs or [fallback]):
                branch = self.path if self.path and _is_local(self.path) else None
                write_saved_run(Path(folder), LIGHTNING, self._scheduler, branch)


def _is_local(path: str | Path) -> bool:
    return "://" not in str(path)


def _absolute(path: str | Path) -> str:
    return str(Path(path).expanduser().absolute() if _is_local(path) else path)
