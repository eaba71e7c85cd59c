"""Numbers as people and spreadsheets write them, in any log or table."""

import re
import unicodedata

GAPS = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "<na>", "none", "null"}  # cells that hold no value
AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # 1,074 is a thousand times more in London than in Berlin
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' ’_])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WRAPPED = re.compile(r"(?:\[|tensor\(|np\.float\d+\()([^,)\]]+).*[)\]]")


def read_number(text: str, decimal: str = ".,") -> float:
    """Only a number that can be read in two ways needs `decimal`, the mark of its table. Raises ValueError.

    >>> [read_number(text, ",") for text in ("1,074", "1.074", "1.5", "1 074,5", "tensor(3.5)")]
    [1.074, 1074.0, 1.5, 1074.5, 3.5]
    """
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").lstrip("'")
    if wrapped := _WRAPPED.fullmatch(text):
        return float(wrapped[1])
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (AMBIGUOUS.fullmatch(text) and grouped[1] in decimal):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))
