"""Finding the validation documents of one store among the training documents of another."""

import hashlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.sources.stream import hash_fraction
from lrplan.data.store.shards import CHUNK_TOKENS
from lrplan.data.store.store import TokenStore

_APART = set[tuple[str, str]]()  # pairs found to share nothing. A sweep asks again for each of its runs


def refuse_overlap(validated: TokenStore, trained: TokenStore) -> None:
    """Stores of text hold out by one hash, so `trained` is read only if it holds out less."""
    fraction = validated.manifest.reading.val_fraction
    of_text = _is_of_text(validated) and _is_of_text(trained)
    pair = validated.manifest.parts[-1].val_fingerprint, trained.fingerprint
    if pair in _APART or (of_text and fraction <= trained.manifest.reading.val_fraction):
        return
    held_out = set(_documents(validated, "val"))
    if shared := held_out.intersection(_documents(trained, "train")):
        fix = f"the second with --val-fraction {fraction}" if of_text else "both from their text"
        raise DataError(
            f"{len(shared):,} of the {len(held_out):,} validation documents of {validated.path} are training "
            f"data in {trained.path}, so their loss would be too low. In another folder, prepare {fix}. "
            "To accept the overlap, give --allow-overlap."
        )
    _APART.add(pair)


def _is_of_text(store: TokenStore) -> bool:
    """Token files are held out by file, or by the hash of their ids, which shows in any few documents."""
    fraction, dtype = store.manifest.reading.val_fraction, store.read("val", 0, 0).dtype
    ids = (np.frombuffer(document, dtype).astype("<u4") for document in islice(_documents(store, "val"), 8))
    return fraction > 0 and any(hash_fraction(hashlib.sha256(each.data).digest()) >= fraction for each in ids)


def _documents(store: TokenStore, split: str) -> Iterator[bytes]:
    """Each with its end-of-text token. One that has nothing else is left out."""
    tokens, begun = store.manifest.splits[split].tokens, list[bytes]()
    for at in range(0, tokens, CHUNK_TOKENS):
        chunk, start = store.read(split, at, min(at + CHUNK_TOKENS, tokens)), 0
        for end in (np.flatnonzero(chunk == store.eot_id) + 1).tolist():
            if len(document := b"".join([*begun, chunk[start:end].tobytes()])) > chunk.itemsize:
                yield document
            begun, start = [], end
        begun.append(chunk[start:].tobytes())
