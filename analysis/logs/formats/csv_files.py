"""CSV and its kin: plain tables, wandb's exports and TensorBoard's downloads."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from lrplan.analysis.logs.columns import ColumnSelection, is_token_count, loss_rank, lr_rank, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.text import CUT_OFF, first_lines, is_cut, open_text, uncompressed
from lrplan.analysis.logs.log import Log, Row, collect

_DELIMITERS = ";\t,| "
_NUMBER = re.compile(r"['\[]?[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)(e[-+−]?\d+)?\]?|nan|-?inf", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]0+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|```")  # but not a spreadsheet's #N/A
_DECIMAL_COMMA = re.compile(r"\b0,\d|\d,(\d{1,2}|\d{4,})(\b|e)", re.I)


class Header(NamedTuple):
    line: int  # 1-based
    delimiter: str
    names: list[str]
    decimal_comma: bool


def find_header(lines: list[str], choice: ColumnSelection) -> Header | None:
    """Of the lines that have numbers under names we know, the one with the most such names."""
    # Not csv.Sniffer, which fails on some layouts that people save, and knows no column names.
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(_DELIMITERS + '\n"-:')]
    found: list[tuple[int, Header]] = []
    for position, (number, line) in enumerate(filled):
        for delimiter in _DELIMITERS:
            names = [" ".join(name.split()) for name in _cells(line.lstrip("#\ufeff"), delimiter)]
            if len(names) < 2 or any(map(_NUMBER.fullmatch, names)):
                continue
            known = [i for i, name in enumerate(names) if choice.wants(name.rpartition(" - ")[2])]
            below = (_cells(text, delimiter) for _, text in filled[position + 1 :] if text[0] != "#")
            rows = list(islice(below, 1)) if known else []
            if rows and _is_data(rows[0], known, len(names), delimiter):
                cells = chain(*rows, *islice(below, 50))
                decimal_comma = delimiter == ";" or any(map(_DECIMAL_COMMA.search, cells))
                found.append((len(known), Header(number, delimiter, names, decimal_comma)))
            elif len(filled) == 1 and len(known) > 1 and not re.search(r"[ :=]\d", line):
                return Header(number, delimiter, names, decimal_comma=False)  # a table with no rows yet
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter), [])
    except csv.Error:
        return []


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _is_data(cells: list[str], known: list[int], width: int, delimiter: str) -> bool:
    numbers = {i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell.strip())}
    if delimiter == " ":  # any sentence splits at spaces, so ask for more
        return len(numbers) == len(cells) == width
    return len(cells) > 1 and not numbers.isdisjoint([0, *known])


def read_file(path: Path, choice: ColumnSelection) -> list[Log] | None:
    header = find_header(first_lines(path), choice)
    if header is None:
        return None
    table = _Table(path, header, choice)
    names, name = header.names, uncompressed(path).stem
    download = None
    if [words(name) for name in names] == [("wall", "time"), ("step",), ("value",)]:
        # TensorBoard puts the run and the tag into the name of the file.
        download = re.fullmatch(r"run[-_](.*)-tag-(.+)", name)
        tag = download[2] if download else name
        if loss_rank(tag) is not None or lr_rank(tag) is not None:
            names = [names[0], "step", tag]
    of_runs = [name for name in names if " - " in name]
    chart = len(of_runs) == len(names) - 1 or any(name.upper().endswith("__MIN") for name in of_runs)
    rows = _chart_rows(table, names) if chart else _plain_rows(table, names, choice)
    logs = collect(rows, str(path), name, choice)
    for log in logs:
        log.ignored.update(() if chart else set(names) - set(log.columns) - {""})
        log.notes += [CUT_OFF] * table.cut_off
        if download:
            log.run = download[1]
    return logs


class _Table:
    """The rows under a header, each as wide as the header, with their line numbers."""

    def __init__(self, path: Path, header: Header, choice: ColumnSelection) -> None:
        self.path, self.header = path, header
        self.counts = [
            i for i, name in enumerate(header.names) if choice.is_step(name) or is_token_count(name)
        ]
        self.cut_off = False
        self._line, self._ended = header.line, True

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        names = self.header.names
        recent: deque[list[str]] = deque(maxlen=50)
        try:
            for cells in _reader(self._lines(), self.header.delimiter):
                if not "".join(cells).strip(" \t-:") or _COMMENT.match(cells[0]):
                    continue
                if cells[1:] == names[1:]:  # the header again, as after `cat a.csv b.csv`
                    continue
                if not self._ended and _looks_cut(cells, recent):
                    self.cut_off = True
                    return
                recent.append(cells)
                yield self._line, self._tidy(cells)
        except csv.Error as error:
            raise LogError(f"{self.path}, line {self._line}: {error}. Look for a stray quote.") from None

    def _lines(self) -> Iterator[str]:
        with open_text(self.path) as file:
            for line in islice(file, self.header.line, None):
                self._line += 1
                self._ended = line.endswith("\n")
                yield line.strip("\0\x1a")

    def _tidy(self, cells: list[str]) -> list[str]:
        width = len(self.header.names)
        if len(cells) != width:
            if any(map(str.strip, cells[width:])):
                raise LogError(
                    f"{self.path}: line {self._line} has {len(cells)} cells under a header of {width}, so "
                    "it is not clear which is which. Fix the line, or, if the numbers have decimal commas, "
                    "save the file with semicolons between the cells."
                )
            cells = (cells + [""] * width)[:width]
        for i in self.counts:
            grouped = None if cells[i].isdigit() else _GROUPED.fullmatch(cells[i].strip())
            if grouped and (grouped[1] != "." or self.header.decimal_comma):
                cells[i] = grouped[0].replace(grouped[1], "")
        return cells


def _looks_cut(cells: list[str], recent: deque[list[str]]) -> bool:
    """Whether a last line with no line end is shorter than those before it give reason to expect."""
    if not recent:
        return False
    if len(cells) < min(map(len, recent)):
        return True
    above = [row[len(cells) - 1].strip() for row in recent if len(row) >= len(cells)]
    return is_cut(cells[-1].strip(), [cell for cell in above if cell]) if cells[-1] else all(above)


def _plain_rows(table: _Table, names: list[str], choice: ColumnSelection) -> Iterator[tuple[int, Row]]:
    for name in names:
        if names.count(name) > 1 and choice.wants(name):
            raise LogError(
                f"{table.path} has {names.count(name)} columns named {name!r}. Rename all but one."
            )
    for line, cells in table:
        yield line, dict(zip(names, cells, strict=True))


def _chart_rows(table: _Table, names: list[str]) -> Iterator[tuple[int, Row]]:
    """A wandb chart has its x axis first, then `RUN - METRIC` with the edges of its band, for each run."""
    runs: dict[str, dict[str, int]] = {}
    shared = {}
    for i, name in enumerate(names):
        run, _, metric = name.rpartition(" - ")
        if not run:
            shared[name] = i
        elif metric.casefold() != "_step" and not metric.upper().endswith(("__MIN", "__MAX")):
            runs.setdefault(run, {})[metric] = i
    for line, cells in table:
        for run, metrics in runs.items():
            row = {metric: cells[i] for metric, i in metrics.items() if cells[i]}
            if row:
                yield line, {name: cells[i] for name, i in shared.items()} | row | {"run": run}
