"""What is settled from the beginning of a source before a new store is begun."""

from contextlib import closing
from dataclasses import dataclass

from lrplan.data.errors import DataError
from lrplan.data.stream import Stream, documents

VAL_FRACTION = 0.0005
SMALL_SOURCE_FRACTIONS = (0.005, 0.05, 0.1, 0.2, 0.4)
ENOUGH_DOCUMENTS, ENOUGH_CHARS = 10, 20_000  # of validation
SURVEY_CHARS = 2**28


@dataclass(frozen=True)
class Survey:
    val_fraction: float
    salt: int


def survey(stream: Stream, val_fraction: float | None) -> Survey:
    """See that there is text, and choose the validation fraction if none is given.

    The choice depends on the source alone, never on --max-tokens, so a store is always the beginning
    of a larger one from the same source.
    """
    if stream.files[0].split is not None:
        val_fraction = 0.0
    count, chars, salt, lowest_draw = 0, 0, 0, 1.0

    def is_enough(fraction: float) -> bool:
        return fraction * count >= ENOUGH_DOCUMENTS and fraction * chars >= ENOUGH_CHARS

    with closing(stream.entries(stream.start())) as entries:
        for count, entry in enumerate(documents(entries), 1):
            salt = entry.cursor.rows_crc if count == 1 else salt
            chars += entry.cursor.offset - entry.offset
            lowest_draw = min(lowest_draw, entry.draw)
            if val_fraction is not None or is_enough(VAL_FRACTION) or chars >= SURVEY_CHARS:
                break
    if count == 0:
        raise DataError(
            f"There is no text in {', '.join(stream.recipe.sources)}: every document is empty or broken. "
            f"Check the files, and that --text-column ({stream.recipe.text_column!r}) names their text."
        )
    if val_fraction is None:
        fractions = (VAL_FRACTION, *SMALL_SOURCE_FRACTIONS)
        fitting = (f for f in fractions if is_enough(f) or (f >= 0.05 and lowest_draw < f and count > 1))
        val_fraction = next(fitting, 0.05)
    return Survey(val_fraction, salt)
