"""CSV and its kin: plain tables, wandb's exports and TensorBoard's downloads."""

import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from lrplan.analysis.logs.columns import COUNTS, ReadOptions, loss_rank, lr_rank, role_of, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.table import CsvFile
from lrplan.analysis.logs.formats.text import CUT_OFF, first_lines, is_cut, uncompressed
from lrplan.analysis.logs.log import Log, Row, collect
from lrplan.analysis.logs.numbers import AMBIGUOUS, read_number
from lrplan.analysis.notes import Note
from lrplan.records.tables import Header, find_header, split_line

_DELIMITERS = ";\t,| "
_NUMBER = re.compile(r"['\[]?[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)(e[-+−]?\d+)?\]?|nan|-?inf", re.I)


def _header(lines: dict[int, str], options: ReadOptions) -> Header | None:
    """Of the lines that have numbers under names we know, the one with the most such names."""

    def known_names(header: Header) -> int:
        names = header.names
        if len(names) < 2 or any(map(_NUMBER.fullmatch, names)):
            return 0
        known = [i for i, name in enumerate(names) if options.wants(name.rpartition(" - ")[2])]
        if len(lines) == 1:  # a table with no rows yet
            return len(known) > 1 and not re.search(r"[ :=]\d", lines[header.line])
        below = (line for number, line in lines.items() if number > header.line and line[0] != "#")
        row = split_line(next(below, ""), header.delimiter)
        return len(known) if _is_data(row, known, len(names), header.delimiter) else 0

    uncommented = ((number, line.lstrip("#\ufeff")) for number, line in lines.items())
    return find_header(uncommented, known_names, _DELIMITERS)


def _is_data(cells: list[str], known: list[int], width: int, delimiter: str) -> bool:
    numbers = {i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell)}
    if delimiter == " ":  # any sentence splits at spaces, so ask for more
        return len(numbers) == len(cells) == width
    return len(cells) > 1 and not numbers.isdisjoint([0, *known])


def read_file(path: Path, options: ReadOptions) -> list[Log] | None:
    lines = {n: line for n, line in enumerate(first_lines(path), 1) if line.strip(_DELIMITERS + '\n"-:')}
    header = _header(lines, options)
    if header is None:
        return None
    names, name = [" ".join(name.split()) for name in header.names], uncompressed(path).stem
    download = None
    if [words(name) for name in names] == [("wall", "time"), ("step",), ("value",)]:
        # TensorBoard puts the run and the tag into the name of the file.
        download = re.fullmatch(r"run[-_](.*)-tag-(.+)", name)
        tag = download[2] if download else name
        if loss_rank(tag) is not None or lr_rank(tag) is not None:
            names = [names[0], "step", tag]
    metrics = [name.rpartition(" - ")[2] for name in names]
    fractions = [i for i, metric in enumerate(metrics) if options.is_loss(metric) or options.is_lr(metric)]
    counts = [i for i, metric in enumerate(metrics) if options.is_step(metric) or role_of(metric) in COUNTS]
    table, notes = CsvFile(path, header, fractions), list[Note]()
    cells = _whole_rows(table, counts, notes)
    of_runs = [name for name in names if " - " in name]
    chart = len(of_runs) == len(names) - 1 or any(name.upper().endswith("__MIN") for name in of_runs)
    if not chart and (twice := [name for name in names if names.count(name) > 1 and options.wants(name)]):
        raise LogError(f"{path} has {names.count(twice[0])} columns named {twice[0]!r}. Rename all but one.")
    rows = (
        _chart_rows(cells, names) if chart else ((n, dict(zip(names, row, strict=True))) for n, row in cells)
    )
    logs = collect(rows, str(path), name, options)
    for log in logs:
        log.ignored.update(() if chart else set(names) - set(log.columns) - {""})
        log.notes += notes
        if download:
            log.run = download[1]
    return logs


def _whole_rows(table: CsvFile, counts: list[int], notes: list[Note]) -> Iterator[tuple[int, list[str]]]:
    """With their line numbers, and with the columns `counts` in plain digits."""
    recent: deque[list[str]] = deque(maxlen=50)
    bare = set()  # columns that write whole numbers without decimals, so that a mark can only group digits
    for cells in table.rows():
        if not table.ended and _looks_cut(cells, recent):
            notes.append(CUT_OFF)
            return
        recent.append(cells)
        cells = cells + [""] * (len(table.header.names) - len(cells))
        for i in counts:
            if cells[i].isdigit():
                bare.add(i)
            elif AMBIGUOUS.fullmatch(cells[i]):
                cells[i] = str(read_number(cells[i], "" if i in bare else table.mark_of(cells[i])))
        yield table.line, cells


def _looks_cut(cells: list[str], recent: deque[list[str]]) -> bool:
    """Whether a last line with no line end is shorter than those before it give reason to expect."""
    if not recent:
        return False
    if len(cells) < min(map(len, recent)):
        return True
    above = [row[len(cells) - 1] for row in recent if len(row) >= len(cells)]
    return is_cut(cells[-1], [cell for cell in above if cell]) if cells[-1] else all(above)


def _chart_rows(rows: Iterator[tuple[int, list[str]]], names: list[str]) -> Iterator[tuple[int, Row]]:
    """A wandb chart has its x axis first, then `RUN - METRIC` with the edges of its band, for each run."""
    runs: dict[str, dict[str, int]] = {}
    shared = {}
    for i, name in enumerate(names):
        run, _, metric = name.rpartition(" - ")
        if not run:
            shared[name] = i
        elif metric.casefold() != "_step" and not metric.upper().endswith(("__MIN", "__MAX")):
            runs.setdefault(run, {})[metric] = i
    for line, cells in rows:
        for run, metrics in runs.items():
            row = {metric: cells[i] for metric, i in metrics.items() if cells[i]}
            if row:
                yield line, {name: cells[i] for name, i in shared.items()} | row | {"run": run}
