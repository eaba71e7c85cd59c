"""CSV and its kin: plain tables, wandb's exports and TensorBoard's downloads."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection, is_token_count, loss_rank, lr_rank, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.text import CUT_OFF, first_lines, is_cut, open_text, uncompressed
from lrplan.analysis.logs.log import Log, Row, collect
from lrplan.records.tables import Header, find_header, split_line, split_lines

_DELIMITERS = ";\t,| "
_NUMBER = re.compile(r"['\[]?[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)(e[-+−]?\d+)?\]?|nan|-?inf", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]0+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|```")  # but not a spreadsheet's #N/A
_DECIMAL_COMMA = re.compile(r"\b0,\d|\d,(\d{1,2}|\d{4,})(\b|e)", re.I)


def _header(lines: dict[int, str], choice: ColumnSelection) -> Header | None:
    """Of the lines that have numbers under names we know, the one with the most such names."""

    def known_names(header: Header) -> int:
        names = header.names
        if len(names) < 2 or any(map(_NUMBER.fullmatch, names)):
            return 0
        known = [i for i, name in enumerate(names) if choice.wants(name.rpartition(" - ")[2])]
        if len(lines) == 1:  # a table with no rows yet
            return len(known) > 1 and not re.search(r"[ :=]\d", lines[header.line])
        row = next(_rows_below(header, lines), [])
        return len(known) if _is_data(row, known, len(names), header.delimiter) else 0

    uncommented = ((number, line.lstrip("#\ufeff")) for number, line in lines.items())
    return find_header(uncommented, known_names, _DELIMITERS)


def _rows_below(header: Header, lines: dict[int, str]) -> Iterator[list[str]]:
    below = (line for number, line in lines.items() if number > header.line and line[0] != "#")
    return (split_line(line, header.delimiter) for line in below)


def _is_data(cells: list[str], known: list[int], width: int, delimiter: str) -> bool:
    numbers = {i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell)}
    if delimiter == " ":  # any sentence splits at spaces, so ask for more
        return len(numbers) == len(cells) == width
    return len(cells) > 1 and not numbers.isdisjoint([0, *known])


def read_file(path: Path, choice: ColumnSelection) -> list[Log] | None:
    lines = {n: line for n, line in enumerate(first_lines(path), 1) if line.strip(_DELIMITERS + '\n"-:')}
    header = _header(lines, choice)
    if header is None:
        return None
    cells = chain(*islice(_rows_below(header, lines), 51))
    decimal_comma = header.delimiter == ";" or any(map(_DECIMAL_COMMA.search, cells))
    table = _Table(path, header, choice, decimal_comma)
    names, name = [" ".join(name.split()) for name in header.names], uncompressed(path).stem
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

    def __init__(self, path: Path, header: Header, choice: ColumnSelection, decimal_comma: bool) -> None:
        self.path, self.header, self.decimal_comma = path, header, decimal_comma
        self.counts = [
            i for i, name in enumerate(header.names) if choice.is_step(name) or is_token_count(name)
        ]
        self.cut_off = False
        self._line, self._ended = header.line, True

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        names = self.header.names
        recent: deque[list[str]] = deque(maxlen=50)
        try:
            for cells in split_lines(self._lines(), self.header.delimiter):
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
            if grouped and (grouped[1] != "." or self.decimal_comma):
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
