"""The runs of a report as a tree, and as a CSV file."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from lrplan.analysis.logs.curve import LossCurve, Series
from lrplan.analysis.logs.health import Health, health_of
from lrplan.analysis.logs.schedule_fit.kind import kind_of

_LONG_NAME = 40


@dataclass(eq=False)
class Entry:
    curve: LossCurve
    label: str  # the name, less what all long names share
    grad_norms: Series | None = None
    parent: "Entry | None" = None  # None also where the parent is not among the logs
    start: int = 0  # the step at which it left its parent
    how: str = ""  # it went on from there
    children: list["Entry"] = field(default_factory=list)
    number: int = 0  # its place in the tree, from 1

    @property
    def ancestors(self) -> list["Entry"]:
        return [self.parent, *self.parent.ancestors] if self.parent else []

    @property
    def health(self) -> Health:
        return health_of(self.curve)

    @property
    def diverged(self) -> bool:
        return self.health.kind == "diverged"

    @property
    def schedule(self) -> str:
        return self.how or str(kind_of(self.curve.lrs)).removeprefix("a ")

    def family(self) -> Iterator["Entry"]:
        """Itself, then each branch with its own branches."""
        yield self
        for child in sorted(self.children, key=lambda child: child.start):
            yield from child.family()


def run_tree(curves: Sequence[LossCurve]) -> list[Entry]:
    """An entry for each curve; a branch follows its parent."""
    entries = [Entry(c, label, c.grad_norms) for c, label in zip(curves, _labels(curves), strict=True)]
    by_name = {entry.curve.name: entry for entry in entries}
    for entry in entries:
        if origin := entry.curve.parent:
            entry.how = f"extended by {origin.method}, ρ = {origin.rho:.3g}" if origin.rho else ""
            parent = by_name.get(origin.name)
            if parent and entry not in (parent, *parent.ancestors):
                entry.parent, entry.start = parent, origin.step
                parent.children.append(entry)
    tree = [member for entry in entries if entry.parent is None for member in entry.family()]
    for number, entry in enumerate(tree, start=1):
        entry.number = number
    return tree


def _labels(curves: Sequence[LossCurve]) -> list[str]:
    long = {curve.name: curve.name.split("_") for curve in curves if len(curve.name) > _LONG_NAME}
    counts = Counter(part for parts in long.values() for part in set(parts))
    short = {name: "_".join(p for p in parts if counts[p] < len(long)) for name, parts in long.items()}
    return [short.get(curve.name) or curve.name for curve in curves]


def with_numbers(tree: Sequence[Entry], note: str) -> str:
    """The note with each long name replaced by the number of its run."""
    for entry in sorted(tree, key=lambda entry: -len(entry.curve.name)):
        name, short = entry.curve.name, f"run {entry.number}"
        if len(name) > _LONG_NAME:
            note = note.replace(repr(name), short).replace(name, short)
    return note


def as_csv(tree: Sequence[Entry]) -> str:
    rows: list[Sequence[object]] = [
        ("number", "run", "parent", "branch_step", "schedule", "peak_lr", "last_step", "column", "last_loss")
    ]
    for entry in tree:
        curve = entry.curve
        lineage = (entry.parent.curve.name, entry.start) if entry.parent else ("", "")
        end = (int(curve.steps[-1]), curve.column, float(curve.losses[-1]))
        rows.append((entry.number, curve.name, *lineage, entry.schedule, curve.peak_lr, *end))
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that begins like a formula, even in quotes."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
