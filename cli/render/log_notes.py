"""What was taken from each log, and what was rebuilt."""

from collections import Counter
from typing import TYPE_CHECKING

from lrplan.cli.render.output import console

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve

MOST_NOTES = 12


def print_log_notes(curves: "list[LossCurve]") -> None:
    """Each note once, under the run's name or the number of runs that it is about."""
    counts = Counter(note for curve in curves for note in curve.notes)
    names = {note: curve.name for curve in curves for note in curve.notes}
    lines = [
        f"{names[note] if count == 1 else f'{count} logs'}: {note}" for note, count in counts.most_common()
    ]
    if len(lines) > MOST_NOTES:
        lines[MOST_NOTES:] = [f"There are {len(lines) - MOST_NOTES} more notes, which --json gives in full."]
    for line in lines:
        console(stderr=True).print("".join(filter(str.isprintable, line)), soft_wrap=True)
