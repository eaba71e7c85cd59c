"""Where a checkpoint of transformers' Trainer stands in its data.

Trainer derives that from the step and the present batch size, which is wrong once the batch size has changed.
"""

import json
import math
from pathlib import Path
from typing import Any

from torch.utils.data import IterableDataset
from transformers import Trainer, TrainerState
from transformers.trainer_utils import has_length

from lrplan.scheduler.checks import ScheduleError

POSITION_FILE = "data_position.json"


def write_position(checkpoint: Path, epoch: int, updates: int, trainer: Trainer) -> None:
    samples = updates * trainer.get_total_train_batch_size(trainer.args)
    position = {"epoch": epoch, "samples": samples, "order": _data_order(trainer)}
    (checkpoint / POSITION_FILE).write_text(json.dumps(position) + "\n")


def read_position(checkpoint: Path, state: TrainerState, trainer: Trainer) -> tuple[int, int]:
    """The epoch, and the samples of it that all processes have taken."""
    if not (checkpoint / POSITION_FILE).exists():
        return _from_state(checkpoint, state, trainer)
    saved, now = json.loads((checkpoint / POSITION_FILE).read_bytes()), _data_order(trainer)
    if changed := [f"{key} was {was}" for key, was in saved["order"].items() if now.get(key) != was]:
        raise ScheduleError(
            f"The data would come in another order than in {checkpoint}, so samples would repeat: there, "
            f"{', and '.join(changed)}. Set that back or, if the data is new, set ignore_data_skip=True."
        )
    return saved["epoch"], saved["samples"]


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
