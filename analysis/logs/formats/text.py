"""Open a text file in whatever encoding it was saved."""

import codecs
import gzip
import json
import re
import zlib
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import NotALogError
from lrplan.analysis.logs.numbers import read_number
from lrplan.analysis.notes import Note

MAX_BYTES = 2**30
CUT_OFF = Note("cut_off", "Left out the last line, which looks cut off.")

FIRST_LINES = 200  # by which a format is told, and among which a header is looked for
_GZIP = b"\x1f\x8b"
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", _GZIP, b"\x28\xb5\x2f\xfd", b"PAR1", b":W&B")


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8, as a spreadsheet on Windows means them."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lrplan.cp1252", _as_cp1252)


def check_size(path: Path, limit: int = MAX_BYTES, kind: str = "a log") -> None:
    """For a compressed file the limit is on its text, and it is checked to be complete."""
    size = path.stat().st_size
    if size <= limit and _is_gzip(path):
        try:
            with gzip.open(path) as file:
                size = file.seek(limit + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise LogError(f"{path} is damaged or cut off: {error}. Copy or compress it again.") from None
    if size > limit:
        raise LogError(
            f"{path} holds more than {limit // 2**20:,} MiB, the limit for {kind}. "
            "Export only the step, the loss and the learning rate, or only every tenth row."
        )


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def uncompressed(path: Path) -> Path:
    """The name that the file has without `.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def is_cut(last: str, earlier: list[str]) -> bool:
    """Whether the number that ends a file with no line end has lost its tail, judged by those above it."""
    if re.search(r"\d(\.|[eE][-+]?0?)$", last) or len(last) < min(map(len, earlier), default=0):
        return True
    try:  # 1.5e-06 without its exponent is long enough, but far too large
        return read_number(last) > 100 * max(map(read_number, earlier)) > 0
    except ValueError:
        return False


def first_lines(path: Path) -> list[str]:
    with open_text(path) as file:
        lines = list(islice(iter(lambda: file.readline(2**22), ""), FIRST_LINES))
    if not any(map(str.strip, lines)):
        raise NotALogError(f"{path} is empty. Give a log with steps and losses.")
    return lines


def open_text(path: Path) -> TextIO:
    opener: Any = gzip.open if _is_gzip(path) else open
    with opener(path, "rb") as file:
        head = file.read(65536)
    if head.startswith(_BINARY):
        raise NotALogError(
            f"{path} is a spreadsheet, an archive or another binary file. Unpack it, or save it as CSV. "
            "For an offline run of wandb, sync it and give wandb:ENTITY/PROJECT/RUN_ID."
        )
    # Not charset_normalizer, which misreads UTF-16 that a running job has left inside a character.
    encoding = json.detect_encoding(re.sub(rb"^\0{4,}", b"", head))  # a rotated log can begin with zeros
    errors = "lrplan.cp1252" if encoding == "utf-8" else "replace"
    text: TextIO = opener(path, "rt", encoding=encoding, errors=errors)
    return text
