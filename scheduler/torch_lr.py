"""The adapter for torch. It is the only file of the package that imports torch."""

import warnings
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.hooks import RemovableHandle

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.schedule import Schedule, as_schedule


class ScheduleLR(LambdaLR):
    """A `LambdaLR` that sets the learning rate of its own schedule when a state is loaded.

    The stock class makes the first update after a load at the learning rate stored in the optimiser, which is
    wrong after a branch and 0 after a finished run. The state holds the step and the base learning rates,
    never the schedule, and can be exchanged with a stock `LambdaLR`. Optimiser and scheduler may load in
    either order.
    """

    def __init__(self, optimizer: Optimizer, schedule: Schedule, last_epoch: int = -1) -> None:
        self.schedule = as_schedule("schedule", schedule)
        self._warned = False
        self._load_hook: RemovableHandle | None = None
        for group in optimizer.param_groups:
            group.update({key: _plain(group[key]) for key in ("lr", "initial_lr") if key in group})
        super().__init__(optimizer, schedule, last_epoch)

    def step(self, epoch: int | None = None) -> None:
        self._drop_load_hook()
        super().step(epoch)
        if self.last_epoch > self.schedule.steps and not self._warned:
            self._warned = True
            warnings.warn(
                f"ScheduleLR was stepped past the end of its {self.schedule.steps} steps, and its factor "
                f"stays at {self.schedule(self.last_epoch):g}. Step it once per optimiser update. Accelerate "
                "steps a prepared scheduler once per process, unless step_scheduler_with_optimizer=False. "
                "To train for longer, use extend().",
                stacklevel=2,
            )

    def state_dict(self) -> dict[str, Any]:
        own = ("schedule", "_warned", "_load_hook")
        return {key: value for key, value in super().state_dict().items() if key not in own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "last_epoch" not in state_dict:
            raise ScheduleError(
                "This is not a scheduler's state: it has no last_epoch. Pass scheduler.state_dict()."
            )
        base_lrs = [_plain(lr) for lr in state_dict.get("base_lrs", self.base_lrs)]
        if len(base_lrs) != len(self.optimizer.param_groups):
            raise ScheduleError(
                f"The state has {len(base_lrs)} parameter groups and the optimiser has "
                f"{len(self.optimizer.param_groups)}. Build the optimiser as it was when the state was saved."
            )
        self.base_lrs, self.last_epoch = base_lrs, int(state_dict["last_epoch"])
        self._step_count = self.last_epoch + 1
        self._set_lrs()
        # Loading the optimiser afterwards would bring its stored learning rate back.
        self._drop_load_hook()
        inner = getattr(self.optimizer, "optimizer", self.optimizer)  # Accelerate's wrapper takes no hooks
        self._load_hook = inner.register_load_state_dict_post_hook(self._set_lrs)

    def _set_lrs(self, _optimizer: Optimizer | None = None) -> None:
        self._last_lr = [base * self.schedule(self.last_epoch) for base in self.base_lrs]
        for group, lr in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            if isinstance(group["lr"], torch.Tensor):
                group["lr"].fill_(lr)  # a compiled or captured step holds this very tensor
            else:
                group["lr"] = float(lr)

    def _drop_load_hook(self) -> None:
        if self._load_hook is not None:
            self._load_hook.remove()
            self._load_hook = None


def _plain(lr: Any) -> float | torch.Tensor:
    """A numpy scalar would keep the checkpoint from loading with weights_only=True."""
    return lr if isinstance(lr, torch.Tensor) else float(lr)
