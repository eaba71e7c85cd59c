"""The runs of a report as a tree, and as a CSV file."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from lrplan.analysis.logs.columns import is_validation, role_of
from lrplan.analysis.logs.curve import LossCurve
from lrplan.analysis.logs.health import Health, health_of
from lrplan.analysis.logs.schedule_fit.kind import Kind, kind_of
from lrplan.analysis.logs.setup import changes_of
from lrplan.analysis.sweeps.endings import BY_NAME
from lrplan.analysis.wording import loss_text, lr_text
from lrplan.records.run import BRANCH_METHOD, Run, run_folder
from lrplan.records.stages import SETTINGS, describe_changes
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.words import factor_text

FULL_SPLIT, SAMPLE = "the full validation split", "the validation sample"
_ANY_CHANGE = (*SETTINGS, "mix", "lr", "skipped_batches")


@dataclass(eq=False)
class RunEntry:
    curve: LossCurve
    label: str = ""  # what sets it apart from the other runs; labels.py gives it, and the next two
    title: str = ""  # its name where the names are short, else its label
    details: list[str] = field(default_factory=list)  # the settings that are not in its title
    parent: "RunEntry | None" = None  # None also where the parent is not among the logs
    start: int = 0  # the step at which it left its parent
    how: str = ""  # it went on from there
    number: int = 0  # its place in the tree, from 1

    @property
    def ancestors(self) -> list["RunEntry"]:
        return [self.parent, *self.parent.ancestors] if self.parent else []

    @cached_property
    def health(self) -> Health:
        return health_of(self.curve)

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.curve.lrs)

    @property
    def schedule(self) -> str:
        return self.how or schedule_name(self.kind)

    @property
    def lr(self) -> float:
        """The peak, or the learning rate at which a branch went on, to the digits that the page shows."""
        curve, origin = self.curve, self.curve.parent
        if origin and origin.rho and curve.base_lr:
            return float(lr_text(origin.rho * curve.base_lr))
        own: list[float] = curve.lrs[origin.step :].tolist() if origin else []
        early = set(own[len(own) // 10 : len(own) // 5 + 2])  # after a ramp, and before a cooldown
        return float(lr_text(early.pop() if len(early) == 1 else curve.peak_lr))

    def tokens_at(self, step: int) -> float | None:
        """None where the log does not tell, as before a change of batch size in another trainer's."""
        if self.stored:
            return self.stored.tokens_at(step)
        if self.parent and step <= self.start:
            return self.parent.tokens_at(step)
        shared = self.parent.tokens_at(self.start) if self.parent else 0
        changed = {key for change in self.curve.changes if change.step > self.start for key in change.keys}
        if shared is None or not self.curve.tokens_per_step or changed & {"batch_size", "seq_len"}:
            return None
        return shared + (step - self.start) * self.curve.tokens_per_step

    @property
    def tokens(self) -> float | None:
        """Those behind the last loss."""
        return self.tokens_at(int(self.curve.steps[-1]))

    @property
    def steps(self) -> int:
        return max(len(self.curve.lrs), self.curve.planned_steps or 0)

    @cached_property
    def stored(self) -> Run | None:
        folder = run_folder(self.curve.source) if self.curve.source else None
        return Run.open(folder) if folder else None

    @cached_property
    def named_curves(self) -> dict[str, dict[int, float]]:
        """The figures of each store and task, by their key in the log and by step."""
        found: dict[str, dict[int, float]] = {}
        for row in self.stored.metrics(every=True) if self.stored else ():
            for key, value in row.items():
                if key.startswith(BY_NAME) and isinstance(value, float):
                    found.setdefault(key, {})[row["step"]] = value
        return found

    @property
    def mixture(self) -> dict[str, float]:
        """Each store's share in the last stage. Empty for a log of another trainer."""
        return self.stored.stages[-1].mix if self.stored else {}

    @cached_property
    def changed(self) -> str:
        """What it changed in its parent's recipe. If that is not on the page, every change since step 0."""
        if self.stored and self.parent and self.parent.stored:
            own, theirs = self.stored.stage_at(self.start), self.parent.stored.stage_at(self.start)
            if own.first_step != self.start or own == theirs:  # what happened there was its parent's doing
                return ""
            return describe_changes(own.changes(theirs))
        logged = [change for change in self.curve.changes if change.step >= self.start]
        changes = changes_of(self.stored, _ANY_CHANGE) if self.stored else logged
        return " · ".join(f"{change.text} after step {change.step:,}" for change in changes)

    @property
    def parameters(self) -> int | None:
        return self.curve.parameters or (self.stored.shape.parameters if self.stored else None)

    @property
    def loss_name(self) -> str:
        """The column, and its validation set wherever a loss on another one may stand beside it."""
        curve = self.curve
        has_two_sets = curve.final_loss is not None or self.stored is not None
        is_sampled = has_two_sets and is_validation(curve.column) and role_of(curve.column) != "final loss"
        return f"{curve.column} on {SAMPLE}" if is_sampled else curve.column


def schedule_name(kind: Kind) -> str:
    return "custom schedule" if kind.shape == "other" else str(kind).removeprefix("a ")


def run_tree(curves: Sequence[LossCurve]) -> list[RunEntry]:
    """An entry for each curve, with no label yet. A branch follows its parent."""
    entries = [RunEntry(curve) for curve in curves]
    by_name = {entry.curve.name: entry for entry in entries}
    for entry in entries:
        if origin := entry.curve.parent:
            if origin.method == BRANCH_METHOD:
                entry.how = "a branch"
            elif origin.rho and origin.method != FINISH:
                entry.how = f"extended by {origin.method}, ρ = {factor_text(origin.rho)}"
            parent = by_name.get(origin.name)
            if parent and entry not in (parent, *parent.ancestors):
                entry.parent, entry.start = parent, origin.step
    place = {entry: (entry.start, i) for i, entry in enumerate(entries)}  # among its siblings
    tree = sorted(entries, key=lambda entry: [place[each] for each in reversed([entry, *entry.ancestors])])
    for number, entry in enumerate(tree, start=1):
        entry.number = number
    return tree


def as_csv(tree: Sequence[RunEntry]) -> str:
    """Figures are rounded as on the page."""
    rows = [_row(entry) for entry in tree]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([rows[0], *(map(_as_text, row.values()) for row in rows)])
    return text.getvalue()


def _row(entry: RunEntry) -> dict[str, object]:
    curve, parent = entry.curve, entry.parent
    return {
        "number": entry.number,
        "run": curve.name,
        "parent": parent and parent.curve.name,
        "branch_step": parent and entry.start,
        "schedule": entry.schedule,
        "peak_lr": float(lr_text(curve.peak_lr)),
        "last_step": int(curve.steps[-1]),
        "column": curve.column,
        "last_loss": float(loss_text(curve.losses[-1])),
        "full_validation_loss": curve.final_loss and float(loss_text(curve.final_loss)),
        "parent_number": parent and parent.number,
        "label": entry.label,
        "parameters": entry.parameters,
        "steps": entry.steps,
        "health": entry.health.kind,
        "changed": entry.changed,
        "lr": entry.lr,
        "tokens": entry.tokens and round(entry.tokens),
    }


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that begins like a formula, even in quotes."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
