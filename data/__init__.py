"""Text to a token store, and batches from it."""

from lrplan.data.batches import Batches
from lrplan.data.errors import DataError
from lrplan.data.order import DataOrder
from lrplan.data.preparation import prepare
from lrplan.data.store import TokenStore

__all__ = ["Batches", "DataError", "DataOrder", "TokenStore", "prepare"]
