"""Training: the commands as functions, and the errors that they raise.

Names are imported on first use, and torch once there is something to train: `--help` comes through here.
"""

from typing import TYPE_CHECKING

from lrplan.records.lazy import lazy_names

if TYPE_CHECKING:
    from lrplan.train.api import branch, cooldown, extend, load_model, train
    from lrplan.train.jobs.errors import Diverged, FolderDeleted, OutOfMemory, SaveFailed
    from lrplan.train.launch import Result
    from lrplan.train.settings.declare import ConfigError
else:
    __getattr__, __all__ = lazy_names(__name__)
