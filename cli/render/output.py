"""The pieces that all output is made of. Standard output holds a result, and standard error the progress."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from lrplan.records.ranks import is_first_process

if TYPE_CHECKING:
    from rich.console import Console


def console(*, stderr: bool = False) -> "Console":
    """A console on which users' text stays text: no markup, emoji codes or highlighting."""
    from rich.console import Console  # slow to import, and `plan` does without it

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def answer(as_json: bool, result: dict[str, Any], text: str) -> None:
    """What a command ends with. Under torchrun only the first process prints it."""
    if is_first_process():
        print_json(result) if as_json else print(text)


def escaped(text: str) -> str:
    """For a text of the data or of a model, whose control characters a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def wrap(text: str, first: str = "", rest: str = "", width: int = 79) -> str:
    """Control characters are dropped, since a log names its own run and columns."""
    text = "".join(filter(str.isprintable, text))
    return textwrap.fill(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(rows: Iterable[Sequence[str]]) -> str:
    """Rows of equal length, with the first column aligned left and the others right."""
    rows = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
    left, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ("  ".join([label.ljust(left), *map(str.rjust, cells, widths)]) for label, *cells in rows)
    return "\n".join(map(str.rstrip, lines))
