"""A user's text as a run's tokens: read and tokenized as `prepare` does it with one document."""

import re
from pathlib import Path

import numpy as np

from lrplan.data import DataError
from lrplan.data.sources.files import COMPRESSIONS, BrokenFile, SourceFile, format_of
from lrplan.data.sources.readers import BrokenRow, read_rows
from lrplan.data.store.manifest import SourceSettings
from lrplan.data.store.tokenizer import MAX_PIECE_CHARS, load_tokenizer


def read_text(path: Path) -> str:
    """The file as one document: decompressed, without a byte-order mark, and with LF for line ends."""
    if not path.is_file():
        raise DataError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Give a text file.")
    if (kind := format_of(path.name)) not in (None, "line", "file"):
        raise DataError(
            f"By its name, {path} is in the {kind} format, and --text reads plain text. Write its documents "
            "into a .txt file, or `lrplan prepare` it and give --data. To score it as it is, rename it."
        )
    try:
        (text,) = read_rows(SourceFile(str(path), path.name, path.stat().st_size, "file"), SourceSettings([]))
    except BrokenFile as error:
        text = BrokenRow("", re.split(r"[;.] ", str(error))[0])  # what follows is advice for `prepare`
    if isinstance(text, BrokenRow):
        raise DataError(
            f"Cannot read {path}: {text.why}. Give plain text in UTF-8, or in UTF-16 with a byte-order "
            f"mark. It may be compressed, if its name ends in one of {', '.join(COMPRESSIONS)}."
        )
    return text


class Codec:
    """Between text and the ids of the store or the model in a folder."""

    def __init__(self, folder: Path, start_id: int | None) -> None:
        self._tokenizer = load_tokenizer(str(folder))
        # Without a start token, each document follows an end-of-text token in training.
        self._first = self._tokenizer.info.eot_id if start_id is None else start_id

    def encode(self, text: str) -> np.ndarray:
        """The one id that comes before a document, then those of `text`. No id ends it."""
        try:
            pieces = list(self._tokenizer.pieces(text, MAX_PIECE_CHARS))
        except ValueError as error:
            raise DataError(f"Cannot tokenize the text: {error}. Take that part out.") from None
        return self._tokenizer.encode_cut([pieces], self._first)[0][:-1]

    def decode(self, ids: list[int]) -> str:
        return self._tokenizer.backend.decode(ids, skip_special_tokens=False)

    def is_lossless(self, text: str) -> bool:
        """Some tokenizers normalise text, or lack characters. Many move a space at its start."""
        pieces = self._tokenizer.pieces(text)
        return all(self.decode(self.encode(piece)[1:].tolist()).strip() == piece.strip() for piece in pieces)
