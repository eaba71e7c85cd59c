"""The sentences and figures that the pages of `plan` and `forecast` share."""

import math
from collections.abc import Iterable

from lrplan.analysis.notes import Note
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.gain import gain_of
from lrplan.cli.render.output import wrap


def loss_text(candidate: Candidate, part: str = "value") -> str:
    """Empty where there is no forecast."""
    return f"{getattr(candidate.loss, part):.3f}" if candidate.loss else ""


def interval_text(candidate: Candidate) -> str:
    return f"{loss_text(candidate, 'low')} to {loss_text(candidate, 'high')}"


def hours_text(candidate: Candidate) -> str:
    """Empty where the log has no times."""
    if (hours := candidate.hours) is None:
        return ""
    if hours < 0.01:
        return "<0.01" if hours else "0"
    return f"{hours:,.{2 if hours < 1 else 1 if hours < 100 else 0}f}"


def cost_text(candidate: Candidate) -> str:
    steps, hours = f"{candidate.steps_to_train:,} steps to train", candidate.hours
    if hours is None:
        return steps
    return (
        f"{steps}, {hours_text(candidate)} hours" if hours >= 1 else f"{steps}, {math.ceil(60 * hours)} min"
    )


def recommendation(comparison: Comparison) -> str:
    """For a table of forecasts, which may order the methods otherwise than the advice."""
    if (best := comparison.recommended) is None:
        return ""
    lines = [f"Recommended: {best.method}.", comparison.reason, too_close(comparison)]
    lowest = min(comparison.candidates, key=lambda each: float(loss_text(each)))
    if loss_text(lowest) != loss_text(best) and not comparison.is_close(lowest):
        lines.append(
            f"The forecast of {lowest.method} is lower, but forecasts order the methods less reliably than "
            "the advice does."
        )
    return " ".join(filter(None, lines))


def too_close(comparison: Comparison) -> str:
    close = [each.method for each in comparison.fixed if comparison.is_close(each)]
    return f"It is too close to tell from {' or '.join(close)}." if close else ""


def no_extension(comparison: Comparison) -> str:
    return f"Do not extend this run as it is. {comparison.reason}" if comparison.reason else ""


def gains(comparison: Comparison) -> list[str]:
    """Sentences on what the recommended method gains on `same`, and what that is worth."""
    gain = gain_of(comparison, comparison.recommended)
    if gain is None or comparison.recommended is None:
        return []
    worth = []
    if gain.extra_steps:
        worth.append(f"{float(f'{gain.extra_steps:.2g}'):,.0f} more steps (at the slope of its forecast)")
    law = [
        f"{_short(extra)} more {unit} than its {_short(size)}"
        for extra, size, unit in [
            (gain.extra_tokens, gain.tokens, "tokens"),
            (gain.extra_parameters, gain.parameters, "parameters"),
        ]
        if extra and size
    ]
    if law:
        worth.append(f"{', or '.join(law)} (by the scaling law)")
    lead = f"{gain.nats:.3f} {comparison.history.unit}"
    lines = [f"For equal cost, '{comparison.recommended.method}' ends {lead} below 'same'."]
    return [*lines, f"To match that, 'same' would need about {', or '.join(worth)}."] if worth else lines


def notes(comparison: Comparison, others: Iterable[Candidate | None], by_method: bool = True) -> str:
    """Each note once, with the methods that it concerns. Those of `others` count as general ones."""
    general = [*comparison.notes, *(note for each in others for note in comparison.further_notes(each))]
    about: dict[Note, list[str]] = {text: [] for text in general}
    for candidate in comparison.candidates if by_method else ():
        for text in comparison.further_notes(candidate):
            about.setdefault(text, []).append(candidate.method)
    lines = []
    for text, methods in about.items():
        for_all = text in general or len(methods) == len(comparison.candidates)
        lines.append(wrap(f"Note{'' if for_all else ' on ' + ', '.join(methods)}: {text}", rest="  "))
    return "\n".join(lines)


def _short(count: float) -> str:
    """1.2e9 as 1.2B."""
    count = float(f"{count:.3g}")
    unit, letter = next((u for u in ((1e12, "T"), (1e9, "B"), (1e6, "M")) if count >= u[0]), (1e3, "k"))
    return f"{count / unit:g}{letter}"
