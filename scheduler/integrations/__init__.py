"""A schedule inside another library's trainer, which then keeps the checkpoint that an extension needs.

The modules `transformers` and `lightning` and those for data import their library. This file imports neither.
"""

from lrplan.scheduler.integrations.saved import SavedRun

__all__ = ["SavedRun"]
