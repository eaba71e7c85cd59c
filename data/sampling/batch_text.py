"""The text of any step's batch."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tokenizers import Tokenizer

from lrplan.data.sampling.batches import OpenStores
from lrplan.data.sampling.order import DataOrder
from lrplan.data.store.store import TokenStore
from lrplan.records import Run, RunError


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
    order, stores = DataOrder.of(run), OpenStores()
    if moved:
        order = order.moved_to(*map(TokenStore.open, moved))
    stage = order.stage_at(step - 1)
    places = [
        (leg.name, stores.find("train", leg.fingerprint, leg.path), sequence * stage.seq_len)
        for leg, sequence in stage.sequences(step - 1, range(stage.batch_size))
    ]
    tokenizer = Tokenizer.from_str(places[0][1].tokenizer_files()["tokenizer.json"].decode())
    texts = tokenizer.decode_batch(
        [store.read("train", first, first + stage.seq_len + 1).tolist() for _, store, first in places],
        skip_special_tokens=False,
    )
    return [
        SequenceText(name, str(store.path), first, text)
        for (name, store, first), text in zip(places, texts, strict=True)
    ]
