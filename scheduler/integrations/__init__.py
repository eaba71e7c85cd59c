"""A schedule inside another library's trainer, which then keeps the checkpoint that an extension needs.

Each of the modules `transformers` and `lightning` imports its library. This package imports neither.
"""

from lrplan.scheduler.integrations.saved import SavedRun

__all__ = ["SavedRun"]
