"""What was understood from each log: its losses and schedule, and then whatever was assumed or left out."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from lrplan.cli.render.output import console

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve

MOST_NOTES = 8
MOST_SUMMARIES = 3


def print_log_notes(curves: "list[LossCurve]", summary: bool = True) -> None:
    """Each note once, under the run's name or the number of runs that it is about."""
    few = len(curves) <= MOST_SUMMARIES
    unsaid = ("routine", "columns") if few else ("routine",)  # a summary names the columns itself
    said = {curve: [note for note in curve.notes if note.kind not in unsaid] for curve in curves}
    summaries = [line for curve in curves for line in _summary(curve)] if few and summary else []
    counts = Counter(note for notes in said.values() for note in notes)
    names = {note: curve.name for curve, notes in said.items() for note in notes}
    lines = [
        f"{names[note] if count == 1 else f'{count} logs'}: {note}" for note, count in counts.most_common()
    ]
    if len(lines) > MOST_NOTES + 1:
        lines[MOST_NOTES:] = [f"There are {len(lines) - MOST_NOTES} more notes, which --json gives in full."]
    for line in summaries + lines:
        console(stderr=True).print("".join(filter(str.isprintable, line)), soft_wrap=True)


def _summary(curve: "LossCurve") -> Iterator[str]:
    from lrplan.analysis.logs.schedule_fit.planned import planned_schedule
    from lrplan.analysis.wording import loss_text

    losses = f"{len(curve.steps):,} losses from step {curve.steps[0]:,} to {curve.steps[-1]:,}"
    taken = "".join(note for note in curve.notes if note.kind == "columns")
    yield f"{curve.name}: {losses}, the last {loss_text(curve.losses[-1])}. {taken}"
    if curve.schedule is None:  # a given schedule has a note of its own
        yield f"{curve.name}: Took the schedule to be: {planned_schedule(curve)[0].describe(curve.peak_lr)}."
