"""A table with one finished run a row, as a spreadsheet or a person saves it."""

import math
import re
from functools import partial
from itertools import zip_longest
from pathlib import Path

from lrplan.analysis.logs.columns import listing, step_rank, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.table import CsvFile, table_header
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.log import NotALogError
from lrplan.analysis.logs.numbers import GAPS, read_number
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.recipe import with_recipe
from lrplan.analysis.sweeps.scale.trials import AXES, Trial
from lrplan.records.tables import Header

COLUMNS = "parameters, tokens and loss"
_SPELLINGS = {
    "parameters": "parameters|params|n params|num params|num parameters|model size|n",
    "tokens": "tokens|total tokens|training tokens|train tokens|d",
    "batch_tokens": "batch tokens|batchtokens|tokens per step|tokens per batch|batch size tokens",
    "lr": "lr|learning rate|peak lr|base lr|max lr",
    "loss": "loss|final loss|val loss|validation loss|eval loss|train loss",
    "weight_decay": "weight decay|weightdecay|wd",
}
_COLUMN_OF = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split("|")}
_COUNTS = ("parameters", "tokens", "batch_tokens")
_UNITS = {"k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9, "t": 1e12, "ki": 2.0**10, "mi": 2.0**20}
DIVERGED = {"nan", "-nan", "inf", "infinity", "diverged", "#num!"}
MAX_BYTES = 2**24


def read_table(path: Path) -> tuple[list[Trial], list[Note]] | None:
    """None if the file has no header of such a table, as a log has not."""
    try:
        found = table_header(path, _known_names, widest=2000)
    except NotALogError:  # the readers of logs know binary formats, and name the rest
        return None
    if found is None:
        return None
    check_size(path, MAX_BYTES, "a table of runs")
    header = found.names
    columns, trials, gaps = _columns(path, header), [], []
    table = CsvFile(path, found, [at for name, (at, _) in columns.items() if name not in _COUNTS])
    for cells in table.rows():
        where = f"{path}, line {table.line}"
        texts = {name: (cells + [""] * len(header))[at] for name, (at, _) in columns.items()}
        if texts["loss"].casefold() in GAPS:
            gaps.append(str(table.line))
            continue
        values = {name: _number(table, texts[name], name, unit) for name, (_, unit) in columns.items()}
        trial = Trial.of(values).checked(where)
        rest = {
            name: cell for name, cell in zip_longest(header, cells, fillvalue="") if not column_named(name)[0]
        }
        trials.append(with_recipe(trial, rest, partial(_number, table)))
    if not trials:
        raise LogError(f"{path} has no row with a loss. Give one finished run a row, with {COLUMNS}.")
    note = f"Left out the lines of {path} that have no loss: {listing(gaps, 5)}. Write NaN if a run diverged."
    return trials, [Note("left_out", note)] if gaps else []


def column_named(cell: str) -> tuple[str | None, float | None]:
    """The column, and the unit in a name such as `Tokens (B)`."""
    *rest, last = words(cell) or ("",)
    if last in _UNITS and _COLUMN_OF.get(" ".join(rest)) in _COUNTS:
        return _COLUMN_OF[" ".join(rest)], _UNITS[last]
    return _COLUMN_OF.get(" ".join([*rest, last])), None


def _known_names(header: Header) -> int:
    """0 for a line that is not the header of a table of runs."""
    cells = header.names
    if any(len(cell) > 60 or re.search(r"[{=]|: *\d|^[\d.]+$", cell) for cell in cells):
        return 0  # a row of a printed or JSON log
    names = {column_named(cell)[0] for cell in cells} - {None}
    has_steps = any(step_rank(cell) is not None and not cell.casefold().endswith("s") for cell in cells)
    return len(names) if len(names) >= 3 and names & {"parameters", "batch_tokens"} and not has_steps else 0


def _columns(path: Path, header: list[str]) -> dict[str, tuple[int, float | None]]:
    columns, spoken = {}, " ".join(word for cell in header for word in words(cell))
    for name in _SPELLINGS:
        found = [at for at, cell in enumerate(header) if column_named(cell)[0] == name]
        found = [at for at in found if words(header[at]) == words(name)] or found
        if len(found) > 1:
            names = listing([header[at] for at in found])
            raise LogError(f"{path} has several columns for {name}: {names}. Rename all but one.")
        if found:
            columns[name] = (found[0], column_named(header[found[0]])[1])
        elif name not in AXES or (name == "batch_tokens" and re.search(r"\b(batch|bs)\b", spoken)):
            hint = " It is the tokens in one update: sequences times their length." * (name == "batch_tokens")
            if name == "loss" and re.search(r"\b(ppl|perplexity)\b", spoken):
                hint = " It is the natural logarithm of the perplexity."
            raise LogError(
                f"{path} has no column {name}.{hint} A table needs {COLUMNS}, and this has {listing(header)}."
            )
    return columns


def _number(table: CsvFile, cell: str, column: str = "tokens", unit: float | None = None) -> float:
    text, where = cell.casefold(), f"{table.path}, line {table.line}"
    if column == "loss" and text in DIVERGED:
        return math.nan
    if column in _COUNTS and (suffixed := re.fullmatch(rf"(.*\d)\s?({'|'.join(_UNITS)})", text)):
        text, unit = suffixed[1], _UNITS[suffixed[2]]
    # Without a unit, a count is far above a thousand, so a comma in it groups digits in any table.
    decimal = ".," if column not in _COUNTS else "." if "," in text and not unit else table.mark_of(text)
    try:
        value = read_number(text, decimal) * (unit or 1)
    except ValueError:
        like = "215M or 2.15e8" if column in _COUNTS else "2.85, or NaN" if column == "loss" else "1e-3"
        raise LogError(f"{where}: {column} is {cell!r}. Give a number such as {like}.") from None
    if column in _COUNTS and not unit and value < 1000 and value % 1:
        raise LogError(f"{where}: {column} is {cell!r}, which is no count. Write it out, or add k, M or B.")
    return value
