"""transformers' Trainer under a schedule."""

import json
import math
import shutil
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch.utils.data import IterableDataset
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState
from transformers.trainer_utils import get_last_checkpoint, has_length

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.integrations import saved
from lrplan.scheduler.integrations.saved import SCHEDULE_FILE, second_pass, trainer_checkpoints
from lrplan.scheduler.schedule import Schedule, as_schedule
from lrplan.scheduler.settings import read_schedule
from lrplan.scheduler.torch_lr import ScheduleLR

__all__ = ["ScheduledTrainer"]

POSITION_FILE = "data_position.json"


class ScheduledTrainer(Trainer):
    """A `Trainer` that follows `schedule`, saves its branch step and never prunes that checkpoint.

    `learning_rate` is the base learning rate, and `max_steps` must be the schedule's length. Each checkpoint
    holds the schedule. Trainer still builds the optimiser, so a plain Trainer's checkpoints load.

    A resume goes on after the last sample trained on, at any batch size. It begins a second pass over the
    data only if the checkpoint's run was set to, or with `allow_repeat`.
    """

    def __init__(self, *args: Any, schedule: Schedule, allow_repeat: bool = False, **kwargs: Any) -> None:
        self.schedule, self.allow_repeat = as_schedule("schedule", schedule), allow_repeat
        self._earlier_branch: str | None = None  # its checkpoint, if this start is at or past that step
        self._epoch = self._epoch_began = 0  # the step at which it would have begun, at this batch size
        super().__init__(*args, **kwargs)
        self.add_callback(_Flow(self))

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        if num_training_steps != self.schedule.steps:
            raise ScheduleError(
                f"Set max_steps to the schedule's {self.schedule.steps}, not {num_training_steps}."
            )
        if self.lr_scheduler is None:
            chosen: Any = optimizer or self.optimizer
            self.lr_scheduler = ScheduleLR(chosen, self.schedule)
            self._created_lr_scheduler = True
        return self.lr_scheduler

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        resume, limit = resume_from_checkpoint, self.args.save_total_limit
        found = get_last_checkpoint(self.args.output_dir) if resume is True else resume
        self._checkpoint = Path(found) if found else None
        before = self._checkpoint and saved.SavedRun.find(self._checkpoint)
        self._earlier_branch = before.checkpoints.get(self.schedule.branch_step) if before else None
        # At a limit of 1, Trainer ends by deleting every checkpoint but the best.
        limit = 2 if limit == 1 and self.args.metric_for_best_model else limit
        with patch.object(self.args, "save_total_limit", limit):
            return super().train(str(resume) if isinstance(resume, Path) else resume, *args, **kwargs)

    def set_initial_training_values(self, args: Any, dataloader: Any) -> Any:
        """Count the epochs from the checkpoint's place in the data, rounded up to a whole update."""
        values = super().set_initial_training_values(args, dataloader)
        epochs, per_epoch, examples, samples, batch, batches, steps = values
        self._start = 0, 0  # the epoch, and the updates of it to skip
        self._one_pass = False
        if not self._checkpoint:
            return values
        state = TrainerState.load_from_json(str(self._checkpoint / saved.TRAINER_STATE))
        epoch, done, left = int(state.epoch or 0), 0, steps - state.global_step
        if not args.ignore_data_skip:
            epoch, taken = _read_position(self._checkpoint, state, self)
            done = math.ceil(taken / batch)
            self._one_pass = epoch == 0 and not self.allow_repeat
        if has_length(dataloader):
            epoch, done = (epoch + 1, 0) if done >= per_epoch else (epoch, done)
            epochs = epoch + math.ceil((done + left) / per_epoch)
            self._one_pass &= (state.epoch or 0) * state.max_steps <= state.global_step * (1 + 1e-9)
            if epochs > 1 and self._one_pass:
                raise second_pass(state.global_step + (0 if epoch else per_epoch - done), "ScheduledTrainer")
        else:  # Trainer would start the stream again after max_steps updates, those skipped included
            per_epoch = max(steps, done + left)
            batches = per_epoch * args.gradient_accumulation_steps
        self._start = epoch, done
        return epochs, per_epoch, examples, samples, batch, batches, steps

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        super()._init_training_state(*args, **kwargs)
        return self._start[0], self._start[1] * self.args.gradient_accumulation_steps

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        if self._one_pass and kwargs["epoch"]:  # a stream's end is known only once it is reached
            self._save_checkpoint(kwargs["model"], kwargs["trial"])
            raise second_pass(self.state.global_step, "ScheduledTrainer")
        self._epoch, (first, skipped) = kwargs["epoch"], self._start
        self._epoch_began = self.state.global_step - (skipped if self._epoch == first else 0)
        super()._run_epoch(*args, **kwargs)

    def _scheduler(self) -> ScheduleLR:
        scheduler = getattr(self.lr_scheduler, "scheduler", self.lr_scheduler)  # inside Accelerate's wrapper
        if not (isinstance(scheduler, ScheduleLR) and scheduler.schedule == self.schedule):
            raise ScheduleError(
                f"This {type(scheduler).__name__} would set the learning rate in place of the schedule. "
                "Leave the scheduler out of `optimizers`, and out of DeepSpeed's config."
            )
        return scheduler

    def _begin(self) -> None:
        step, scheduler = self.state.global_step, self._scheduler()
        if step < self.schedule.branch_step:
            self._earlier_branch = None
        for later, path in trainer_checkpoints(Path(str(self.args.output_dir)), SCHEDULE_FILE).items():
            if later > step and not self._is_own(path):
                raise ScheduleError(
                    f"{path} was trained under another schedule. Training from step {step} could overwrite "
                    "it, and a later resume could mistake it for this run's. Give another output_dir."
                )
        for text in scheduler.load_warnings:  # Trainer discards what a scheduler's load warns of
            warnings.warn(text, stacklevel=2)
        if step and not scheduler.last_epoch:
            warnings.warn(
                f"The checkpoint of step {step} has no optimiser state, as under save_only_model. The "
                "schedule goes on from that step, but the optimiser starts afresh.",
                stacklevel=2,
            )
        self._keep_in_step()

    def _keep_in_step(self) -> None:
        """Trainer counts an update that fp16 skipped, but does not step the scheduler for it."""
        if (scheduler := self._scheduler()).last_epoch != self.state.global_step:
            scheduler.load_state_dict({"last_epoch": self.state.global_step})

    def _at_branch(self) -> bool:
        return self.state.global_step == self.schedule.branch_step

    def _determine_best_metric(self, *args: Any, **kwargs: Any) -> bool:
        """Under save_strategy="best", this answer alone decides whether an evaluated step is saved."""
        return super()._determine_best_metric(*args, **kwargs) or self._at_branch()

    def _save_checkpoint(self, model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        folder = Path(self._get_output_dir(trial), f"checkpoint-{self.state.global_step}")
        if self.args.should_save:  # first, so that no complete checkpoint is without it
            saved.write_saved_run(folder, saved.TRANSFORMERS, self._scheduler(), self._earlier_branch)
            batch = self.get_total_train_batch_size(self.args)
            samples = (self.state.global_step - self._epoch_began) * batch
            position = {"epoch": self._epoch, "samples": samples, "order": _data_order(self)}
            (folder / POSITION_FILE).write_text(json.dumps(position) + "\n")
        only_model = self.args.save_only_model and not self._at_branch()
        with patch.multiple(self.args, save_total_limit=None, save_only_model=only_model):
            super()._save_checkpoint(model, trial, *args, **kwargs)
        if self.args.should_save:
            torch.save(self.args, folder / "training_args.bin")  # as the user gave them
            self._prune(folder)

    def _prune(self, newest: Path) -> None:
        """Trainer's rule, among this schedule's checkpoints. The branch step's does not count."""
        limit, best = self.args.save_total_limit or 0, self.state.best_model_checkpoint
        older = [
            path
            for step, path in trainer_checkpoints(newest, SCHEDULE_FILE).items()
            if step < self.state.global_step and step != self.schedule.branch_step and self._is_own(path)
        ]
        surplus = len(older) + (not self._at_branch()) - limit if limit > 0 else 0
        for path in [path for path in older if not best or path != Path(best)][: max(surplus, 0)]:
            shutil.rmtree(path, ignore_errors=True)

    def _is_own(self, checkpoint: Path) -> bool:
        try:
            return read_schedule(checkpoint / SCHEDULE_FILE) == self.schedule
        except (ScheduleError, OSError):
            return False  # damage is no reason to delete, nor to end a run


class _Flow(TrainerCallback):
    def __init__(self, trainer: ScheduledTrainer) -> None:
        self.trainer = trainer

    def on_train_begin(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.trainer._begin()

    def on_step_end(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.trainer._keep_in_step()
        control.should_save |= self.trainer._at_branch()


def _read_position(checkpoint: Path, state: TrainerState, trainer: Trainer) -> tuple[int, int]:
    """The epoch, and the samples of it that all processes have taken.

    Trainer derives them from the step and the present batch size, which is wrong once that has changed.
    """
    if not (checkpoint / POSITION_FILE).exists():
        return _from_state(checkpoint, state, trainer)
    stored, now = json.loads((checkpoint / POSITION_FILE).read_bytes()), _data_order(trainer)
    if changed := [f"{key} was {was}" for key, was in stored["order"].items() if now.get(key) != was]:
        raise ScheduleError(
            f"The data would come in another order than in {checkpoint}, so samples would repeat: there, "
            f"{', and '.join(changed)}. Set that back or, if the data is new, set ignore_data_skip=True."
        )
    return stored["epoch"], stored["samples"]


def _data_order(trainer: Any) -> dict[str, Any]:
    """The settings that decide in which order the samples come."""
    args, dataset = trainer.args, trainer.train_dataset
    streamed, sharding = isinstance(dataset, IterableDataset), args.accelerator_config
    strategy = "sequential" if streamed or not has_length(dataset) else args.train_sampling_strategy
    order: dict[str, Any] = {"train_sampling_strategy": strategy}
    if strategy != "sequential":
        order["data_seed or seed"] = args.seed if args.data_seed is None else args.data_seed
        order["the length of train_dataset"] = len(dataset)
    if streamed:
        order["dataloader_num_workers"] = max(args.dataloader_num_workers, 1)
    in_shards = streamed and (args.dataloader_num_workers > 1 or sharding.dispatch_batches is False)
    if in_shards or sharding.split_batches or strategy not in ("random", "sequential"):
        batch = "per_device_train_batch_size", "gradient_accumulation_steps", "world_size"
        order |= {name: getattr(args, name) for name in batch}
    return order


def _from_state(checkpoint: Path, state: TrainerState, trainer: Trainer) -> tuple[int, int]:
    """A plain Trainer records its share of the epoch, its batch size, and one random state per process."""
    args = trainer.args
    processes = len(list(checkpoint.glob("rng_state*.pth"))) or args.world_size
    replicas = processes // (trainer.get_tp_size() * trainer.get_cp_size() * trainer.get_sp_size())
    batch = (state.train_batch_size or args.train_batch_size) * max(replicas, 1)
    if not has_length(trainer.train_dataset):
        return 0, state.global_step * args.gradient_accumulation_steps * batch
    epoch, share = divmod(state.epoch or 0, 1)
    whole = math.floor if args.dataloader_drop_last else math.ceil
    return int(epoch), round(share * whole(len(trainer.train_dataset) / batch)) * batch
