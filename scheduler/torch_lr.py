"""The adapter for torch. Outside `integrations`, it is the only file of the package that imports torch."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.pieces import Formula
from lrplan.scheduler.schedule import Schedule, as_schedule

SPREAD = 32  # steps of the history that a state holds, besides the recent ones
TOLERANCE = 0.02  # of the peak: warmups differ by 0.01 between libraries, and a schedule may come from a log


class ScheduleLR(LambdaLR):
    """A `LambdaLR` that sets the learning rate of its own schedule when a state is loaded.

    The stock class makes the first update after a load at the learning rate stored in the optimiser, which is
    wrong after a branch and 0 after a finished run. The state holds the step, the base learning rates and a
    sample of the factors so far, never the schedule, and can be exchanged with a stock `LambdaLR`. A load
    warns if this schedule has other factors there. Optimiser and scheduler may load in either order. As a
    part of a `SequentialLR` that is not in force, it leaves the learning rate alone.

    A group from `add_param_group` follows the schedule, with its own `lr` as base, from the next `step()`.
    """

    def __init__(self, optimizer: Optimizer, schedule: Schedule, last_epoch: int = -1) -> None:
        self.schedule = as_schedule("schedule", schedule)
        self.load_warnings: list[str] = []  # of the last load, for a trainer that discards warnings
        self._warned = self._in_sequence = False
        self._load_hook = ExitStack()  # closing it removes the hook, if there is one
        for group in optimizer.param_groups:
            group.update({key: _plain(group[key]) for key in ("lr", "initial_lr") if key in group})
        super().__init__(optimizer, schedule, last_epoch)
        self._in_sequence = False  # the first step does not count

    @property
    def inner_optimizer(self) -> Optimizer:
        """Accelerate and DeepSpeed each wrap the optimiser, and their wrappers take no hooks."""
        optimizer = self.optimizer
        while inner := getattr(optimizer, "optimizer", None):
            optimizer = inner
        return optimizer

    def get_lr(self) -> list[float | torch.Tensor]:
        self._adopt_groups()
        return super().get_lr()

    def step(self, epoch: int | None = None) -> None:
        self._load_hook.close()
        self._in_sequence |= self.last_epoch < 0  # SequentialLR sets each of its parts back by a step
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
        self._adopt_groups()
        own = ("schedule", "load_warnings", "_warned", "_load_hook", "_in_sequence")
        state = {key: value for key, value in super().state_dict().items() if key not in own}
        # Not in a fresh state: torch.distributed.checkpoint requires that one's keys of every checkpoint.
        if self.last_epoch > 0:
            state["history"] = _sample_history(self.schedule, self.last_epoch)
        if not _same(self._last_lr, [group["lr"] for group in self.optimizer.param_groups]):
            state["overruled"] = True  # by another part of a SequentialLR or a ChainedScheduler
        elif self._in_sequence:
            state["overruled"] = False
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "last_epoch" not in state_dict:
            raise ScheduleError(
                "This is not a scheduler's state: it has no last_epoch. Pass scheduler.state_dict()."
            )
        self._adopt_groups()
        base_lrs = [_plain(lr) for lr in state_dict.get("base_lrs", self.base_lrs)]
        if len(base_lrs) != len(self.optimizer.param_groups):
            raise ScheduleError(
                f"The state has {len(base_lrs)} parameter groups and the optimiser has "
                f"{len(self.optimizer.param_groups)}. Build the optimiser as it was when the state was saved."
            )
        self.load_warnings = list(self._doubts(state_dict, base_lrs))
        for text in self.load_warnings:
            warnings.warn(text, stacklevel=2)
        self._in_sequence |= self.last_epoch < 0
        self.base_lrs, self.last_epoch = base_lrs, int(state_dict["last_epoch"])
        self._step_count = self.last_epoch + 1
        self._load_hook.close()
        if self.last_epoch < 0 or state_dict.get("overruled", self._in_sequence):
            self._last_lr = list(state_dict.get("_last_lr", self._last_lr))
            return
        self._set_lrs()
        # Loading the optimiser afterwards would bring its stored learning rate back.
        self._load_hook.enter_context(self.inner_optimizer.register_load_state_dict_post_hook(self._set_lrs))

    def _doubts(self, state: dict[str, Any], base_lrs: list[Any]) -> Iterator[str]:
        if not _same(base_lrs, self.base_lrs):
            yield (
                f"The state was saved at the base learning rate {_listed(base_lrs)}, and this scheduler was "
                f"built at {_listed(self.base_lrs)}. Training goes on at the saved one. To change the "
                "learning rate, change the schedule, as extend() does."
            )
        done, used = int(state["last_epoch"]), _factors_used(self.schedule, state, base_lrs)
        gaps = {step: abs(factor - self.schedule(step)) for step, factor in used.items()}
        if gaps and gaps[step := max(gaps, key=gaps.__getitem__)] > TOLERANCE * self.schedule.peak:
            yield (
                f"The state of step {done} was not trained under this schedule: at step {step} its "
                f"factor on the base learning rate was {used[step]:.3g}, and the schedule's is "
                f"{self.schedule(step):.3g}. Load the checkpoint of the step where the plan starts, or plan "
                f"from this one with extend(..., start={done}) or `lrplan plan --from-step {done}`."
            )

    def _adopt_groups(self) -> None:
        for group in self.optimizer.param_groups[len(self.base_lrs) :]:
            lr = _plain(group["lr"])
            self.base_lrs.append(
                group.setdefault("initial_lr", lr.clone() if isinstance(lr, torch.Tensor) else lr)
            )
            self.lr_lambdas.append(self.schedule)

    def _set_lrs(self, _optimizer: Optimizer | None = None) -> None:
        self._adopt_groups()
        self._last_lr = [base * self.schedule(self.last_epoch) for base in self.base_lrs]
        for group, lr in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            if isinstance(group["lr"], torch.Tensor):
                group["lr"].fill_(lr)  # a compiled or captured step holds this very tensor
            else:
                group["lr"] = float(lr)


def _sample_history(schedule: Schedule, done: int) -> list[list[float]]:
    """Pairs of a step and its factor: evenly over the first `done` steps, and more densely near the last."""
    even = {done * part // SPREAD for part in range(SPREAD)}
    recent = {done - 2**power for power in range(done.bit_length())}
    return [[step, float(schedule(step))] for step in sorted(even | recent)]


def _factors_used(schedule: Schedule, state: dict[str, Any], base_lrs: list[Any]) -> dict[int, float]:
    """Those of a state's factors that `schedule` should have too, by step.

    A state that another class saved last has only the factor that it had set for the next update.
    At a branch that is not the new schedule's, but it is a step away from the factor before.
    """
    done, pairs = int(state["last_epoch"]), zip(state.get("_last_lr", ()), base_lrs, strict=False)
    used = {int(step): factor for step, factor in state.get("history", ()) if step < done}
    coming = next((float(lr) / float(base) for lr, base in pairs if base), None)
    if coming is not None and done > 0 and done - 1 not in used:
        last = schedule(done - 1)
        piece = next(piece for piece in reversed(schedule._pieces) if piece.start < done)
        onward = piece.at(done) if isinstance(piece, Formula) and done - piece.start <= piece.span else last
        slope = max(abs(last - schedule(max(done - 2, 0))), abs(last - onward))
        if abs(coming - last) > TOLERANCE * schedule.peak + 2 * slope:
            used[done] = coming
    return used


def _same(lrs: list[Any], others: list[Any]) -> bool:
    """To the precision of a float32 tensor. A group that only one of them has does not count."""
    return all(math.isclose(a, b, rel_tol=1e-6) for a, b in zip(lrs, others, strict=False))


def _listed(lrs: list[Any]) -> str:
    return ", ".join(dict.fromkeys(str(float(f"{float(lr):.6g}")) for lr in lrs))


def _plain(lr: Any) -> float | torch.Tensor:
    """A numpy scalar would keep the checkpoint from loading with weights_only=True."""
    return lr if isinstance(lr, torch.Tensor) else float(lr)
