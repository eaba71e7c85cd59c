"""What was understood from each log: its losses and schedule, and then whatever was assumed or left out."""

from collections import Counter
from typing import TYPE_CHECKING

from lrplan.analysis.wording import lr_text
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
    summaries = [line for curve in curves for line in _summary(curve)] if few else [_range(curves)]
    counts = Counter(note for notes in said.values() for note in notes)
    names = {note: curve.name for curve, notes in said.items() for note in notes}
    lines = [
        f"{names[note] if count == 1 else f'{count} logs'}: {note}" for note, count in counts.most_common()
    ]
    if len(lines) > MOST_NOTES + 1:
        lines[MOST_NOTES:] = [f"There are {len(lines) - MOST_NOTES} more notes, which --json gives in full."]
    for line in summaries + lines if summary else lines:
        console(stderr=True).print("".join(filter(str.isprintable, line)), soft_wrap=True)


def _summary(curve: "LossCurve") -> list[str]:
    from lrplan.scheduler import Schedule

    losses = (
        f"{len(curve.steps):,} losses from step {curve.steps[0]:,} to {curve.steps[-1]:,}, the last "
        f"{curve.losses[-1]:.4f}."
    )
    lines = [" ".join([f"{curve.name}:", losses, *(note for note in curve.notes if note.kind == "columns")])]
    if curve.schedule is None:  # a given schedule has a note of its own
        listed = Schedule.from_factors(curve.lrs / curve.peak_lr)
        warmup = f"a warmup of {listed.warmup:,} steps" if listed.warmup else "no warmup"
        shape = curve.lr_fit.shape if curve.lr_fit else "constant"
        start = f" from step {listed.branch_step:,}" if listed.branch_step < listed.steps else ""
        decay = "" if shape == "constant" else f", then {shape} decay{start}"
        planned = f" of {curve.planned_steps:,}" if (curve.planned_steps or 0) > listed.steps else ""
        lines.append(
            f"{curve.name}: The learning rate has {warmup}, a peak of {lr_text(curve.peak_lr)}{decay}, "
            f"and is {lr_text(curve.lrs[-1])} at step {listed.steps:,}{planned}."
        )
    return lines


def _range(curves: "list[LossCurve]") -> str:
    def span(values: tuple[float, ...], form: str) -> str:
        finite = [value for value in values if value == value] or values
        return " to ".join(dict.fromkeys(format(value, form) for value in (min(finite), max(finite))))

    rows = [(curve.steps[0], curve.steps[-1], curve.losses[-1], curve.peak_lr) for curve in curves]
    first, last, loss, peak = zip(*rows, strict=True)
    return (
        f"{len(curves)} logs: First step {span(first, ',')}, last step {span(last, ',')}, last loss "
        f"{span(loss, '.4f')}, peak learning rate {span(peak, '.4g')}."
    )
