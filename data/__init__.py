"""Text to a token store, and batches from it."""

from lrplan.data.errors import DataError
from lrplan.data.preparation.prepare import prepare
from lrplan.data.sampling.batches import Batches
from lrplan.data.sampling.order import DataOrder
from lrplan.data.store.store import TokenStore

__all__ = ["Batches", "DataError", "DataOrder", "TokenStore", "prepare"]
