"""A run's batches, as ids or as text: its order, read from the stores that hold the tokens."""

import resource
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sampling.order import DataOrder
from lrplan.data.sampling.stage import HeldOut
from lrplan.data.store.shards import tokens_of
from lrplan.data.store.store import TokenStore
from lrplan.data.store.tokenizer import Tokenizer
from lrplan.records import Run, RunError


class Batches:
    """Sequences as int64 arrays of shape (rows, seq_len + 1): inputs are [:, :-1], targets [:, 1:].

    `store` must contain tokens that the run reads now. It may have been moved, copied or grown. Any other
    store is opened where the order says that it is.
    """

    def __init__(self, order: DataOrder, store: TokenStore) -> None:
        order.require_tokenizer(store)
        if not any(leg.is_in(store) for leg in order.stages[-1].legs):
            raise DataError(
                f"{store.path} is not the data of this run: "
                f"{_difference(store, 'train', order.legs[-1].fingerprint)}. The run was reading "
                f"{order.path}. Give that store or a copy of it as --data; to continue with other data, "
                "branch with `lrplan branch --data`."
            )
        if len(order.validated) > 1:  # each store holds files open, and the usual soft limit is 1,024
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, hard), hard))
        self.order, self._moved = order, order.moved_to(store)
        self.val_sequences = order.val_sequences
        self.validated = self._moved.validated
        self._find = _OpenStores(store).find
        for split in self.validated:
            self._find("val", split.fingerprint, split.path)

    def train(self, step: int, rows: range) -> np.ndarray:
        """These rows, within range(batch_size), of the batch of the 0-based `step`."""
        found = self._moved.sequences(step, rows)
        places = [(self._find("train", leg.fingerprint, leg.path), sequence) for leg, sequence in found]
        return _read("train", places, self._moved.stage_at(step).seq_len)

    def validation(self, rows: range, split: HeldOut | None = None) -> np.ndarray:
        """These rows, within range(val_sequences), of the validation split in its fixed shuffled order.

        For a mixture, `split` is one of `validated`.
        """
        split = split or self._moved.held_out[0]
        store, ids = self._find("val", split.fingerprint, split.path), self.order.validation_ids(rows, split)
        return _read("val", [(store, sequence) for sequence in ids.tolist()], self.order.seq_len)


class SequenceText(NamedTuple):
    store: str  # its name in the log
    path: str
    first_token: int  # in the store's training split
    text: str  # of the inputs and the last target


def batch_text(path: Path, step: int, moved: Sequence[Path] = ()) -> list[SequenceText]:
    """`step` counts from 1, as the log does. Only the stores of that batch need to be there."""
    run = Run.open(path)
    if not 1 <= step <= run.schedule.steps:
        raise RunError(f"{path} has no step {step}. Give a --step from 1 to {run.schedule.steps}.")
    order, stores = DataOrder.of(run), _OpenStores()
    if moved:
        order = order.moved_to(*map(TokenStore.open, moved))
    stage, texts, tokenizer = order.stage_at(step - 1), [], None
    for leg, sequence in stage.sequences(step - 1, range(stage.batch_size)):
        store, first = stores.find("train", leg.fingerprint, leg.path), sequence * stage.seq_len
        tokenizer = tokenizer or Tokenizer.of_store(store.path, store.manifest)
        ids = store.read("train", first, first + stage.seq_len + 1).tolist()
        text = tokenizer.backend.decode(ids, skip_special_tokens=False)
        texts.append(SequenceText(leg.name, str(store.path), first, text))
    return texts


class _OpenStores:
    """Opens each store once, when it is first needed."""

    def __init__(self, *stores: TokenStore) -> None:
        self._stores = {str(store.path): store for store in stores}

    def find(self, split: str, fingerprint: str, path: str) -> TokenStore:
        try:
            store = self._stores.get(path) or self._stores.setdefault(path, TokenStore.open(path))
            if not store.contains(split, fingerprint):
                why = _difference(store, split, fingerprint)
                raise DataError(f"The store there now is a different one: {why}.")
        except DataError as error:
            fix = "Put that store, or a link to it, back there."
            raise DataError(f"The run needs the {split} tokens of {path}. {fix}\n{error}") from error
        return store


def _read(split: str, places: list[tuple[TokenStore, int]], length: int) -> np.ndarray:
    batch = np.empty((len(places), length + 1), np.int64)
    for row, (store, sequence) in enumerate(places):
        batch[row] = store.read(split, sequence * length, (sequence + 1) * length + 1)
    return batch


def _difference(store: TokenStore, split: str, fingerprint: str) -> str:
    has, needs = store.manifest.splits[split].tokens, tokens_of(fingerprint)
    if has < needs:
        return f"it has {has:,} {split} tokens, and the run's store had {needs:,}"
    return f"its first {needs:,} {split} tokens differ from the run's"
