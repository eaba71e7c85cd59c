"""The sentences that the pages of `plan` and `forecast` share."""

import shutil
from collections.abc import Iterable, Sequence

from lrplan.analysis.notes import Note
from lrplan.analysis.planning.candidate import Candidate, Loss
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.wording import counted, duration_text, loss_text
from lrplan.cli.render.output import wrap
from lrplan.scheduler import METHODS

WIDEST = 110


def prose(text: str, rest: str = "") -> str:
    """A paragraph as wide as the terminal. A command is never broken, so it does not pass through here."""
    return wrap(text, rest=rest, width=width())


def width() -> int:
    return min(shutil.get_terminal_size((WIDEST, 24)).columns, WIDEST)


def interval_text(loss: Loss) -> str:
    return f"{loss_text(loss.low)} to {loss_text(loss.high)}"


def cost_text(candidate: Candidate) -> str:
    time = "" if candidate.hours is None else f" ({duration_text(3600 * candidate.hours)})"
    return f"{counted(candidate.steps_to_train, 'step')} to train{time}"


def as_good(comparison: Comparison) -> str:
    others = [each for each in comparison.candidates if each.method in METHODS and comparison.recommended]
    close = [repr(each.method) for each in others if comparison.is_close(each)]
    return f"The method {' or '.join(close)} would end about as low as the advice." if close else ""


def no_extension(comparison: Comparison) -> str:
    return f"Do not extend this run as it is. {comparison.reason}" if comparison.history.failed else ""


def notes(comparison: Comparison, further: Iterable[Note], by_method: Sequence[Candidate]) -> str:
    """Each note once. One on only some of `by_method` names their methods."""
    general = [*comparison.notes, *further]
    about: dict[Note, list[str]] = {text: [] for text in general}
    for candidate in by_method:
        for text in comparison.further_notes(candidate):
            about.setdefault(text, []).append(candidate.method)
    lines = []
    for text, methods in about.items():
        for_all = text in general or len(methods) == len(by_method)
        lines.append(prose(f"Note{'' if for_all else ' on ' + ', '.join(methods)}: {text}", rest="  "))
    return "\n".join(lines)
