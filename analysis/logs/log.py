"""A log as every format is read into: named columns of numbers, with gaps."""

from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.columns import COUNTS, ReadOptions, is_lr_factor, listing, role_of, step_rank, words
from lrplan.analysis.logs.curve import Change, LogError, Origin, RunFacts, Series
from lrplan.analysis.logs.numbers import GAPS, read_number
from lrplan.analysis.logs.schedule_fit.fit import Pin
from lrplan.analysis.notes import Note
from lrplan.scheduler import Schedule

Row = Mapping[str, Any]

UNUSED_LRS = Note("lr_column", "--lr-column has no effect on a run folder, which stores its schedule.")
WORDING = "wording"  # the label of a printed line
MAX_LABELS = 64  # a column with more distinct values labels nothing

_RUN_COLUMNS = {("run",), ("run", "name"), ("run", "id"), ("run", "uuid"), ("experiment",), ("name",)}
_TAG_COLUMNS = {("tag",), ("key",), ("metric",), ("metric", "name"), ("name",), ("event", "name")}
_TAG_COLUMNS |= {("event",), ("variable",)}
_SPLIT_COLUMNS = {("split",), ("mode",), ("phase",), ("stage",), ("type",)}
_SPLITS = {"train", "training", "val", "valid", "validation", "eval", "test"}


class NotALogError(LogError):
    """A file holds no losses, or a run ended before its second. Among other logs it is skipped."""


@dataclass
class Column:
    rows: "array[int]" = field(default_factory=lambda: array("q"))  # rising; a gap has no entry
    values: "array[float]" = field(default_factory=lambda: array("d"))
    fault: str | None = None  # the first cell that is no number; it matters only if the column is used
    codes: dict[str, int] = field(default_factory=dict)  # in a column of labels, the value for each text

    def add(self, row: int, value: float) -> None:
        self.rows.append(row)
        self.values.append(value)

    def add_label(self, row: int, text: str) -> None:
        self.add(row, self.codes.setdefault(text, len(self.codes)))

    def at(self, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """The values in some rows, with NaN for a gap."""
        own = np.append(np.asarray(self.rows), -1)
        found = np.searchsorted(own[:-1], rows)
        return np.where(own[found] == rows, np.append(self.values, np.nan)[found], np.nan)

    def where(self, keep: NDArray[np.bool_]) -> "Column":
        rows, values = (np.asarray(part)[keep].tobytes() for part in (self.rows, self.values))
        return replace(self, rows=array("q", rows), values=array("d", values))


@dataclass(eq=False)
class Log:
    source: str  # the file, for messages
    name: str
    options: ReadOptions
    run: str | None = None  # the name that the file itself gives the run
    columns: dict[str, Column] = field(default_factory=dict)
    ignored: set[str] = field(default_factory=set)
    labels: dict[str, Column] = field(default_factory=dict)  # ignored columns that have few distinct values
    stated: list[tuple[int, str, float]] = field(default_factory=list)  # settings, and the row above each
    notes: list[Note] = field(default_factory=list)
    last_row: int = 0

    # What some formats know besides their rows.
    lrs_from: "Log | None" = None  # a second file, which holds the learning rates
    lr_offset: int | None = None  # the row of step n holds the learning rate of 0-based step n - lr_offset
    in_time_order: bool = True
    by_progress: bool = False  # its steps are the bare counts of a progress bar, which may be batches
    accumulation: int = 1  # how many of its steps make one update
    unit: str = "nats"
    last_step: int | None = None
    planned_steps: int | None = None
    floor: Pin | None = None  # the learning rate at which the decay is to end
    warmup: int | None = None
    schedule: Schedule | None = None
    peak_lr: float | None = None  # the base LR of `schedule`, or the LR from which a branch set out
    id: str | None = None  # by which its branches name it, where that is not `run`
    parent: Origin | None = None  # under the name that the log has for it
    facts: RunFacts = field(default_factory=RunFacts)
    changes: tuple[Change, ...] | None = None  # None where the log does not state whether it had any
    on_own_data: Series | None = None

    # The columns that were chosen.
    losses: Series = field(init=False, repr=False)
    training: Series | None = None  # where `losses` are validation losses
    lrs: Series | None = None

    @property
    def has_factors(self) -> bool:
        """Whether the log has a multiplier on the base learning rate, and not the learning rate itself."""
        return self.lrs is not None and is_lr_factor(self.lrs.column)

    def add(self, row: Row, line: int | None = None) -> None:
        self.last_row += 1
        for name, cell in row.items():
            if name not in self.columns and name not in self.ignored:
                if self.options.wants(name) or role_of(name):
                    self.columns[name] = Column()
                else:
                    self.ignored.add(name)
                    self.labels[name] = Column()
            if cell is None or cell == "":
                continue
            if name in self.columns:
                self._add_number(name, cell, line)
            elif label := self.labels.get(name):
                label.add_label(self.last_row, str(cell).strip())
                if len(label.codes) > MAX_LABELS:
                    del self.labels[name]

    def _add_number(self, name: str, cell: Any, line: int | None) -> None:
        column = self.columns[name]
        try:
            column.add(self.last_row, float(cell))
        except (TypeError, ValueError, OverflowError):
            text = str(cell[0] if isinstance(cell, list) and cell else cell)  # the [lr] of a scheduler
            marks = "." if self.options.is_step(name) or role_of(name) in COUNTS else ".,"
            try:
                column.add(self.last_row, read_number(text, marks))
            except ValueError:
                if column.fault is None and text.strip().casefold() not in GAPS:
                    place = f"line {line}" if line else f"row {self.last_row}"
                    column.fault = f"{place} has {text[:40]!r} under {name!r}"

    def where(self, keep: NDArray[np.bool_]) -> "Log":
        """The rows for which `keep[row]` is true, with the settings that stand above them."""

        def kept(found: dict[str, Column]) -> dict[str, Column]:
            return {name: column.where(keep[np.asarray(column.rows)]) for name, column in found.items()}

        stated = [each for each in self.stated if keep[min(each[0] + 1, self.last_row)]]
        return replace(
            self, columns=kept(self.columns), labels=kept(self.labels), stated=stated, notes=[*self.notes]
        )

    def append(self, other: "Log") -> None:
        """Add the rows of another log after these."""
        for name, theirs in other.columns.items():
            column = self.columns.setdefault(name, Column())
            column.rows.frombytes((np.asarray(theirs.rows) + self.last_row).tobytes())
            column.values.extend(theirs.values)
            column.fault = column.fault or theirs.fault
        self.last_row += other.last_row
        self.ignored |= other.ignored
        self.notes += [note for note in other.notes if note not in self.notes]

    def add_facts(self, **facts: Any) -> None:
        """Fill in those that are not known yet."""
        unknown = {name: value for name, value in facts.items() if getattr(self.facts, name) in (None, {})}
        self.facts = replace(self.facts, **unknown)

    def note(self, kind: str, text: str) -> None:
        self.notes.append(Note(kind, text))

    def filled(self) -> list[str]:
        """The columns that hold anything, in the file's order."""
        return [name for name, column in self.columns.items() if column.values or column.fault]

    def describe_columns(self) -> str:
        return f"Its columns are {listing(list(dict.fromkeys([*self.columns, *sorted(self.ignored)])))}."


def collect(
    rows: Iterable[tuple[int | None, Row]], source: str, name: str, options: ReadOptions
) -> list[Log]:
    """One log for each run in a table, from its rows and their line numbers."""
    logs: dict[str | None, Log] = {}
    for line, row in rows:
        value, tag, run_column, split_column = _key_columns(tuple(row))
        run = (str(row[run_column] or "").strip() or None) if run_column else None
        if tag:
            row = {str(row[tag]).strip() if key == value else key: row[key] for key in row}
        if split_column and (split := str(row[split_column]).strip().casefold()) in _SPLITS:
            row = {f"{split}/{key}" if "loss" in words(key) else key: row[key] for key in row}
        if run not in logs:
            logs[run] = Log(source, run or name, options, run=run)
        logs[run].add(row, line)
    return _join_pieces(list(logs.values())) or [Log(source, name, options)]


@lru_cache(maxsize=1024)
def _key_columns(names: tuple[str, ...]) -> tuple[str | None, ...]:
    """The column of a row's one value, and those that say which metric, run and split the row is about."""

    def find(known: set[Any], taken: str | None = None) -> str | None:
        return next((name for name in names if words(name) in known and name != taken), None)

    value = find({("value",)})
    tag = find(_TAG_COLUMNS) if value else None
    return value, tag, find(_RUN_COLUMNS, taken=tag), find(_SPLIT_COLUMNS)


def _join_pieces(logs: list[Log]) -> list[Log]:
    """Runs of one file that follow each other are one run, which got a new name at each restart."""
    spans = {}
    for log in logs if len(logs) > 1 else ():
        names = [name for name, column in log.columns.items() if column.values and log.options.is_step(name)]
        if names and (steps := log.columns[min(names, key=lambda name: step_rank(name) or 0)].values):
            spans[log] = min(steps), max(steps)
    if len(spans) < max(len(logs), 2):
        return logs
    for (first, last), (next_first, next_last) in pairwise(sorted(spans.values())):
        if next_first <= first or next_last <= last or last - next_first > (next_last - next_first) / 2:
            return logs
    joined, *rest = sorted(logs, key=lambda log: spans[log])
    for log in rest:
        joined.append(log)
    listed = listing([log.name for log in (joined, *rest)], most=4)
    joined.note("restart", f"Joined {len(logs)} runs whose steps follow each other into one: {listed}.")
    return [joined]
