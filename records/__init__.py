"""What lrplan leaves on disk: runs, and the lock and file formats that stores share. Never imports torch.

These names are imported on first use, since they need numpy, and `--help` reads `ranks`.
"""

from typing import TYPE_CHECKING

from lrplan.records.lazy import lazy_names

if TYPE_CHECKING:
    from lrplan.records.files import RunError
    from lrplan.records.run import Parent, Run, Status
    from lrplan.records.stages import Stage
else:
    __getattr__, __all__ = lazy_names(__name__)
