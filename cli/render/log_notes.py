"""What was understood from each log: its losses and schedule, and then whatever was assumed or left out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lrplan.analysis.notes import Note
from lrplan.cli.render.output import console

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve

MOST_NOTES = 8
MOST_SUMMARIES = 3


def log_notes(curves: "Sequence[LossCurve]", about: "LossCurve | None" = None) -> list[Note]:
    """Each note once. Unless it is on `about`, it names its run, or the number of runs that it is on."""
    unsaid = ("routine", "columns") if len(curves) <= MOST_SUMMARIES else ("routine",)  # a summary names them
    counts = Counter(note for curve in curves for note in curve.notes if note.kind not in unsaid)
    names = {note: f"{counts[note]} logs" if counts[note] > 1 else c.name for c in curves for note in c.notes}
    own = about.notes if about else ()
    return [n if n in own else Note(n.kind, f"{names[n]}: {n}") for n, _ in counts.most_common()]


def print_log_notes(curves: "Sequence[LossCurve]", summary: bool, notes: bool) -> None:
    few = len(curves) <= MOST_SUMMARIES
    summaries = [line for curve in curves for line in _summary(curve)] if few and summary else []
    lines: list[str] = [*log_notes(curves)] if notes else []
    if len(lines) > MOST_NOTES + 1:
        lines[MOST_NOTES:] = [f"There are {len(lines) - MOST_NOTES} more notes, which --json gives in full."]
    for line in summaries + lines:
        console(stderr=True).print("".join(filter(str.isprintable, line)), soft_wrap=True)


@contextmanager
def notes_before_a_refusal(curves: "Sequence[LossCurve]", printed: bool) -> Iterator[None]:
    """A refusal may come from a misread log, so it needs the notes, unless they were `printed` already."""
    try:
        yield
    except ValueError:
        print_log_notes(curves, summary=False, notes=not printed)
        raise


def _summary(curve: "LossCurve") -> Iterator[str]:
    from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
    from lrplan.analysis.wording import loss_text

    losses = f"{len(curve.steps):,} losses from step {curve.steps[0]:,} to {curve.steps[-1]:,}"
    taken = "".join(note for note in curve.notes if note.kind == "columns")
    yield f"{curve.name}: {losses}, the last {loss_text(curve.losses[-1])}. {taken}"
    if curve.schedule is None:  # a given schedule has a note of its own
        yield f"{curve.name}: Took the schedule to be: {planned_schedule(curve)[0].describe(curve.peak_lr)}."
