"""A run's batches: its order, read from the stores that hold the tokens."""

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.order import DataOrder
from lrplan.data.shards import tokens_of
from lrplan.data.store import TokenStore


class Batches:
    """Sequences as int64 arrays of shape (rows, seq_len + 1): inputs are [:, :-1], targets [:, 1:].

    `store` must contain the tokens that the run reads now. It may have been moved, copied or grown.
    """

    def __init__(self, order: DataOrder, store: TokenStore) -> None:
        order.require_tokenizer(store)
        if not store.contains("train", order.legs[-1].fingerprint):
            raise DataError(
                f"{store.path} is not the data of this run: "
                f"{_difference(store, 'train', order.legs[-1].fingerprint)}. The run was reading "
                f"{order.path}. Give that store or a copy of it as --data; to continue with other data, "
                "branch with `lrplan extend --data`."
            )
        self.order = order
        self.val_sequences = order.val_sequences
        self._stores = [store]
        self._val_store = self._find("val", order.val_fingerprint, order.val_path)

    def train(self, step: int, rows: range) -> np.ndarray:
        """These rows, within range(batch_size), of the batch of the 0-based `step`."""
        leg = self.order.leg_at(step)
        store = self._find("train", leg.fingerprint, leg.path)
        return self._read(store, "train", self.order.sequence_ids(step, rows))

    def validation(self, rows: range) -> np.ndarray:
        """These rows, within range(val_sequences), of the validation split in its fixed shuffled order."""
        return self._read(self._val_store, "val", self.order.validation_ids(rows))

    def _read(self, store: TokenStore, split: str, ids: np.ndarray) -> np.ndarray:
        length = self.order.seq_len
        batch = np.empty((len(ids), length + 1), np.int64)
        for row, sequence in enumerate(ids.tolist()):
            batch[row] = store.read(split, sequence * length, (sequence + 1) * length + 1)
        return batch

    def _find(self, split: str, fingerprint: str, path: str) -> TokenStore:
        for store in self._stores:
            if store.contains(split, fingerprint):
                return store
        needed = f"The run needs the {split} tokens of {path}. Put that store, or a link to it, back there."
        try:
            store = TokenStore.open(path)
        except DataError as error:
            raise DataError(f"{needed}\n{error}") from error
        if not store.contains(split, fingerprint):
            raise DataError(
                f"{needed}\nThe store there now is a different one: {_difference(store, split, fingerprint)}."
            )
        self._stores.append(store)
        return store


def _difference(store: TokenStore, split: str, fingerprint: str) -> str:
    has, needs = store.manifest.splits[split].tokens, tokens_of(fingerprint)
    if has < needs:
        return f"it has {has:,} {split} tokens, and the run's store had {needs:,}"
    return f"its first {needs:,} {split} tokens differ from the run's"
