"""Looking ahead in a source, so that even a small store gets a large enough validation split."""

import zlib

from lrplan.data.errors import DataError
from lrplan.data.sources.stream import Stream

VAL_FRACTION = 0.05
SMALL_SOURCE_FRACTIONS = (VAL_FRACTION, 0.1, 0.2, 0.4)
LARGE_SOURCE_FRACTIONS = (0.002, 0.01, VAL_FRACTION)  # for one that is longer than the look-ahead
VAL_DOCUMENTS, MANY_DOCUMENTS = 100, 2000  # a source that has the second holds out at least the first
VAL_FLOOR, FEW_DOCUMENTS = 2**14, 10  # tokens and documents that a prepare of any source reads ahead for
LOOK_AHEAD_CHARS, LOOK_AHEAD_DOCUMENTS = 2**28, 2**20


def choose_validation(stream: Stream, val_fraction: float | None) -> tuple[float, int, int, int]:
    """The validation fraction, its floors in tokens and in documents, and the salt from the first document.

    Stores with one fraction hold out the same documents, so as many sources as possible get the same.
    The choice never depends on --max-tokens, so a store is always a prefix of a larger one from its source.
    """
    if stream.files[0].split is not None:
        val_fraction = 0.0
    hashes, chars, salt = list[float](), 0, 0
    for content, entry in stream.documents():
        if not hashes:
            salt = zlib.crc32(content.encode() if isinstance(content, str) else content.data)
        if val_fraction is not None:
            return val_fraction, 0, 0, salt
        hashes.append(entry.text_hash)
        if (chars := chars + len(content)) >= LOOK_AHEAD_CHARS or len(hashes) >= LOOK_AHEAD_DOCUMENTS:
            return _least(LARGE_SOURCE_FRACTIONS, hashes, VAL_DOCUMENTS), VAL_FLOOR, VAL_DOCUMENTS, salt
    if not hashes:
        raise DataError(
            f"There is no text in {', '.join(stream.recipe.sources)}: every document is empty or broken. "
            f"Check the files, and that --text-column ({stream.recipe.text_column!r}) names their text."
        )
    wanted = VAL_DOCUMENTS if len(hashes) >= MANY_DOCUMENTS else 1
    fraction = _least(SMALL_SOURCE_FRACTIONS, hashes, wanted)
    return fraction, VAL_FLOOR, max(wanted, FEW_DOCUMENTS), salt


def _least(fractions: tuple[float, ...], hashes: list[float], wanted: int) -> float:
    """The first that holds out `wanted` documents, but not all."""
    enough = (each for each in fractions if wanted <= sum(value < each for value in hashes) < len(hashes))
    return next(enough, VAL_FRACTION)
