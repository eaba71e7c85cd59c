"""Training: the commands as functions, and the errors that they raise.

Names are imported on first use, and torch once there is something to train: `--help` comes through here.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrplan.train.api import branch, cooldown, extend, load_model, train
    from lrplan.train.jobs.errors import Diverged, FolderDeleted, OutOfMemory, SaveFailed
    from lrplan.train.launch import Result
    from lrplan.train.settings.declare import ConfigError

__all__ = [
    "ConfigError",
    "Diverged",
    "FolderDeleted",
    "OutOfMemory",
    "Result",
    "SaveFailed",
    "branch",
    "cooldown",
    "extend",
    "load_model",
    "train",
]

_MODULES = {
    "api": ("branch", "cooldown", "extend", "load_model", "train"),
    "jobs.errors": ("Diverged", "FolderDeleted", "OutOfMemory", "SaveFailed"),
    "launch": ("Result",),
    "settings.declare": ("ConfigError",),
}

if not TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
