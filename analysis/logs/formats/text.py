"""Open a text file in whatever encoding it was saved."""

import codecs
import json
import re
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import NotALogError
from lrplan.analysis.notes import Note

MAX_BYTES = 2**30
MAX_JSON_BYTES = 2**28  # a JSON document is parsed at once, and takes several times its size in memory
CUT_OFF = Note("cut_off", "Left out the last line, which looks cut off.")

FIRST_LINES = 200  # by which a format is told, and among which a header is looked for
_NOT_TEXT = (
    (b"PK\x03\x04", "a spreadsheet or a zip archive", "Save it as CSV, or extract it."),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet", "Save it as CSV."),
    (b"\x1f\x8b", "compressed", "Decompress it with gunzip."),
    (b"\x28\xb5\x2f\xfd", "compressed", "Decompress it with unzstd."),
    (b"PAR1", "a parquet file", "Save it as CSV."),
    (b":W&B", "the binary record of a wandb run", "Sync it, and give wandb:ENTITY/PROJECT/RUN_ID."),
)


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8, as a spreadsheet on Windows means them."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lrplan.cp1252", _as_cp1252)


def check_size(path: Path, limit: int = MAX_BYTES, kind: str = "a log") -> None:
    size = path.stat().st_size
    if size > limit:
        raise LogError(
            f"{path} has {size / 2**20:,.0f} MiB, and the limit for {kind} is {limit // 2**20:,} MiB. "
            "Export only the step, the loss and the learning rate, or only every tenth row."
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


def first_lines(path: Path) -> list[str]:
    with open_text(path) as file:
        lines = list(islice(iter(lambda: file.readline(2**22), ""), FIRST_LINES))
    if not any(map(str.strip, lines)):
        raise NotALogError(f"{path} is empty. Give a log with steps and losses.")
    return lines


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        head = file.read(65536)
    for mark, kind, fix in _NOT_TEXT:
        if head.startswith(mark):
            raise NotALogError(f"{path} is {kind}, which cannot be read as a log. {fix}")
    # Not charset_normalizer, which misreads UTF-16 that a running job has left inside a character.
    encoding = json.detect_encoding(re.sub(rb"^\0{4,}", b"", head))  # a rotated log can begin with zeros
    return path.open(encoding=encoding, errors="lrplan.cp1252" if encoding == "utf-8" else "replace")
