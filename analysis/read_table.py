"""CSV and its kin: plain tables, wandb's exports and TensorBoard's downloads."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from lrplan.analysis.columns import Choice, is_known, is_token_count, loss_rank, rate_rank, words
from lrplan.analysis.curve import LogError
from lrplan.analysis.log import Log, Row, collect
from lrplan.analysis.read_text import CUT_OFF, open_text

HEADER_LINES = 200  # how far down a header is looked for
_DELIMITERS = ";\t,| "
_NUMBER = re.compile(r"['\[]?[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)(e[-+−]?\d+)?\]?|nan|-?inf", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]0+)?")
_DECIMAL_COMMA = re.compile(r"\b0,\d|\d,(\d{1,2}|\d{4,})(\b|e)", re.I)


class Header(NamedTuple):
    line: int  # 1-based
    delimiter: str
    names: list[str]
    decimal_comma: bool


def find_header(lines: list[str], choice: Choice) -> Header | None:
    """The first line that names a column we know, and has numbers under it."""
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(_DELIMITERS + '\n"-:')]
    for position, (number, line) in enumerate(filled):
        below = [text for _, text in filled[position + 1 :] if not text.startswith("#")][:50]
        for delimiter in _DELIMITERS:
            names = [" ".join(name.split()) for name in _cells(line.lstrip("#\ufeff"), delimiter)]
            if len(names) < 2 or any(_NUMBER.fullmatch(name) for name in names):
                continue
            if not any(choice.wants(name.rpartition(" - ")[2]) for name in names):
                continue
            rows = [_cells(text, delimiter) for text in below]
            if _holds_numbers(rows[0], len(names), delimiter) if rows else sum(map(is_known, names)) > 1:
                decimal_comma = any(_DECIMAL_COMMA.search(cell) for row in rows for cell in row)
                return Header(number, delimiter, names, decimal_comma or delimiter == ";")
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter), [])
    except csv.Error:
        return []


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _holds_numbers(cells: list[str], width: int, delimiter: str) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells)
    if delimiter == " ":  # any sentence splits at spaces, so ask for more
        return numbers == len(cells) == width
    return numbers > 0 and len(cells) > 1


def read_table(path: Path, header: Header, choice: Choice) -> list[Log]:
    table = _Table(path, header, choice)
    names, name = header.names, path.stem
    download = None
    if [words(name) for name in names] == [("wall", "time"), ("step",), ("value",)]:
        # TensorBoard puts the run and the tag into the name of the file.
        download = re.fullmatch(r"run[-_](.*)-tag-(.+)", path.stem)
        tag = download[2] if download else path.stem
        if loss_rank(tag) is not None or rate_rank(tag) is not None:
            names = [names[0], "step", tag]
    chart = any(name.upper().endswith("__MIN") for name in names) or all(" - " in name for name in names[1:])
    rows = _chart_rows(table, names, choice) if chart else _plain_rows(table, names, choice)
    logs = collect(rows, str(path), name, choice)
    for log in logs:
        log.ignored.update(() if chart else set(names) - set(log.columns) - {""})
        log.notes += [CUT_OFF] * table.cut_off
        if download:
            log.run = download[1]
    return logs


class _Table:
    """The rows under a header, each as wide as the header, with their line numbers."""

    def __init__(self, path: Path, header: Header, choice: Choice) -> None:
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
                if not "".join(cells).strip(" \t-:") or cells[0].startswith("#"):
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
                    "it is not clear which is which. Mend the line, or, if the numbers have decimal commas, "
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
    if len(cells) < min(map(len, recent)) or re.search(r"\d(\.|[eE][-+]?0?)$", cells[-1]):
        return True
    above = [row[len(cells) - 1].strip() for row in recent if len(row) >= len(cells)]
    return 0 < len(cells[-1].strip()) < min((len(cell) for cell in above if cell), default=0)


def _plain_rows(table: _Table, names: list[str], choice: Choice) -> Iterator[tuple[int, Row]]:
    for name in names:
        if names.count(name) > 1 and choice.wants(name):
            raise LogError(
                f"{table.path} has {names.count(name)} columns named {name!r}. Rename all but one."
            )
    for line, cells in table:
        yield line, dict(zip(names, cells, strict=True))


def _chart_rows(table: _Table, names: list[str], choice: Choice) -> Iterator[tuple[int, Row]]:
    """A wandb chart has its x axis first, then `RUN - METRIC` with the edges of its band, for each run."""
    runs: dict[str, dict[str, int]] = {}
    for i, name in enumerate(names[1:], 1):
        run, _, metric = name.rpartition(" - ")
        if metric and metric.casefold() != "_step" and not metric.upper().endswith(("__MIN", "__MAX")):
            runs.setdefault(run, {})[metric] = i
    for line, cells in table:
        for run, metrics in runs.items():
            row = {metric: cells[i] for metric, i in metrics.items() if cells[i]}
            if row:
                yield line, {"run": run, names[0]: cells[0], **row}
