"""Learning-rate schedules, the bound that predicts their loss, and the extensions and transfers it gives.

Importing this package does not import torch; the first use of `ScheduleLR` does.
"""

from typing import TYPE_CHECKING, Any

from lrplan.scheduler.bounds import Bound, bound, transfer_lr
from lrplan.scheduler.checks import ScheduleError
from lrplan.scheduler.extension import METHODS, Plan, cool_down, extend
from lrplan.scheduler.families import constant, cosine, inv_sqrt, linear, named_schedule, wsd
from lrplan.scheduler.schedule import Schedule

if TYPE_CHECKING:
    from lrplan.scheduler.torch_lr import ScheduleLR

__all__ = [
    "METHODS",
    "Bound",
    "Plan",
    "Schedule",
    "ScheduleError",
    "ScheduleLR",
    "bound",
    "constant",
    "cool_down",
    "cosine",
    "extend",
    "inv_sqrt",
    "linear",
    "named_schedule",
    "transfer_lr",
    "wsd",
]

if not TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> Any:
        if name == "ScheduleLR":
            from lrplan.scheduler.torch_lr import ScheduleLR

            return ScheduleLR
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
