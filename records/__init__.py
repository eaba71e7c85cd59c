"""What lrplan leaves on disk: runs, and the lock and file formats that stores share. Never imports torch.

These names are imported on first use, since they need numpy, and `--help` reads `ranks`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Parent", "Run", "RunError", "Stage", "Status"]

if TYPE_CHECKING:
    from lrplan.records.files import RunError
    from lrplan.records.run import Parent, Run, Status
    from lrplan.records.stages import Stage
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.run"), name)
