"""Open a text file in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path
from typing import TextIO

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import NotALogError

MAX_BYTES = 2**30
MAX_JSON_BYTES = 2**28  # a JSON document is parsed whole, and takes several times its size in memory
CUT_OFF = "Left out the last line, which looks cut off."

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins alike
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (b"PK\x03\x04", "a spreadsheet or a zip archive", "Save it as CSV, or unpack it."),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet", "Save it as CSV."),
    (b"\x1f\x8b", "compressed", "Unpack it with gunzip."),
    (b"\x28\xb5\x2f\xfd", "compressed", "Unpack it with unzstd."),
    (b"PAR1", "a parquet file", "Save it as CSV."),
    (b":W&B", "the binary record of a wandb run", "Sync it, and give wandb:ENTITY/PROJECT/RUN_ID."),
)


def check_size(path: Path, limit: int = MAX_BYTES, kind: str = "a log") -> None:
    size = path.stat().st_size
    if size > limit:
        raise LogError(
            f"{path} has {size / 2**20:,.0f} MiB, and the limit for {kind} is {limit // 2**20:,} MiB. "
            "Export only the step, the loss and the rate, or only every tenth row."
        )


def is_cut(last: str, earlier: list[str]) -> bool:
    """Whether the number that ends a file with no line end has lost its tail, judged by those above it."""
    if re.search(r"\d(\.|[eE][-+]?0?)$", last) or len(last) < min(map(len, earlier), default=0):
        return True
    try:  # 1.5e-06 without its exponent is long enough, but far too large
        return (
            float(last.replace(",", ".")) > 100 * max(float(text.replace(",", ".")) for text in earlier) > 0
        )
    except ValueError:
        return False


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        head = file.read(65536)
    return path.open(encoding=_encoding(path, head), errors="replace")


def _encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for mark, kind, fix in _NOT_TEXT:
        if head.startswith(mark):
            raise NotALogError(f"{path} is {kind}, which cannot be read as a log. {fix}")
    text = head.rstrip(b"\0")  # a crash can leave zeros at the end of a file
    even, odd = text[0::2].count(0), text[1::2].count(0)
    if max(even, odd) > 0.4 * len(text) and min(even, odd) < 0.05 * len(text):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
