"""Looking ahead in a source, so that even a small store gets a large enough validation split."""

import zlib
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

from lrplan.data.errors import DataError
from lrplan.data.preparation.workers import Assignment
from lrplan.data.sources.stream import Entry, Stream, documents
from lrplan.data.store.manifest import Reading

VAL_FRACTION = 0.0005
LARGER_FRACTIONS = (0.002, 0.01, 0.05)  # the first that gives enough validation
FALLBACK_FRACTIONS = (0.05, 0.1, 0.2, 0.4)  # the first that gives any
ENOUGH_DOCUMENTS, ENOUGH_CHARS = 10, 20_000
VAL_FLOOR = 2**14
LOOK_AHEAD_CHARS = 2**28


@dataclass(frozen=True)
class ValidationChoice:
    val_fraction: float
    val_floor: int
    salt: int


def choose_validation(stream: Stream, val_fraction: float | None) -> ValidationChoice:
    """Check that there is text, and choose the validation fraction if none is given.

    The choice depends on the source alone, never on --max-tokens, so a store is always a prefix
    of a larger one from the same source.
    """
    if stream.files[0].split is not None:
        val_fraction = 0.0
    count, chars, salt, lowest_hash = 0, 0, 0, 1.0

    def is_enough(fraction: float) -> bool:
        return fraction * count >= ENOUGH_DOCUMENTS and fraction * chars >= ENOUGH_CHARS

    with closing(stream.entries(stream.start())) as entries:
        for count, (content, entry) in enumerate(documents(entries), 1):
            if count == 1:
                salt = zlib.crc32(content.encode() if isinstance(content, str) else content.data)
            chars += len(content)
            lowest_hash = min(lowest_hash, entry.text_hash)
            if val_fraction is not None or is_enough(VAL_FRACTION) or chars >= LOOK_AHEAD_CHARS:
                break
    if count == 0:
        raise DataError(
            f"There is no text in {', '.join(stream.recipe.sources)}: every document is empty or broken. "
            f"Check the files, and that --text-column ({stream.recipe.text_column!r}) names their text."
        )
    if val_fraction is not None:
        return ValidationChoice(val_fraction, 0, salt)
    fitting = [fraction for fraction in (VAL_FRACTION, *LARGER_FRACTIONS) if is_enough(fraction)]
    fitting += [fraction for fraction in FALLBACK_FRACTIONS if lowest_hash < fraction and count > 1]
    return ValidationChoice(min(fitting, default=FALLBACK_FRACTIONS[0]), VAL_FLOOR, salt)


def validation_ahead(job: Assignment, reading: Reading) -> Generator[Entry, None, None]:
    """The next validation documents beyond the cursors, without those that are stored already."""
    stored, chars = reading.val_ahead, 0
    with closing(job.stream.entries(list(reading.cursors))) as entries:
        try:
            for content, entry in documents(entries):
                if entry.text_hash < reading.val_fraction:
                    for _, tokenized in documents(job.tokenize([entry])):
                        if (stored := stored - 1) < 0:
                            yield tokenized
                if (chars := chars + len(content)) >= LOOK_AHEAD_CHARS:
                    return
        except DataError:
            return  # the error lies beyond --max-tokens; a prepare that gets there reports it
