"""The flags of every command that takes LOG..., and the reading of those logs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Parameter

from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.output import console

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve
    from lrplan.scheduler import Schedule

MOST_NOTES = 12


@Parameter(name="*", group="The columns of a log, where the usual names do not do")
@dataclass(frozen=True, kw_only=True)
class ColumnFlags:
    """None means not given.

    Parameters
    ----------
    loss_column
        The loss. Default: a validation loss, else the training loss. "RUN - COLUMN" picks one run.
    lr_column
        The learning rate, or a second file that holds it.
    step_column
        The count of optimiser updates.
    """

    loss_column: str | None = None
    lr_column: str | None = None
    step_column: str | None = None


def read_logs(
    logs: Sequence[str | Path],
    columns: ColumnFlags | None,
    flags: ScheduleFlags | None,
    *,
    final: bool = False,
) -> "list[LossCurve]":
    """A curve for each run in the logs. What was taken and rebuilt goes to standard error.

    `final` says that only their final losses will be used.
    """
    from lrplan.analysis import read_curves
    from lrplan.analysis.logs.assemble import for_final_loss

    columns, flags = columns or ColumnFlags(), flags or ScheduleFlags()
    read = partial(
        read_curves, logs, columns.loss_column, columns.lr_column, columns.step_column, flags.warmup
    )
    if flags.given().keys() <= {"--warmup"}:
        curves = read()
    else:
        schedule, lr = _schedule(flags)
        curves = [_with_schedule(curve, schedule, lr) for curve in read(lr * schedule.factors())]
        if not any(curve.schedule is schedule for curve in curves):
            raise FlagError(f"The logs have rates of their own. Leave out {_beyond_warmup(flags)}.")
    curves = list(map(for_final_loss, curves)) if final else curves
    _print_notes(curves)
    return curves


def _schedule(flags: ScheduleFlags) -> "tuple[Schedule, float]":
    needed = ("--lr",) if flags.file else ("--steps", "--lr", "--warmup")
    missing = [flag for flag in needed if flag not in flags.given()]
    if missing or flags.lr is None:
        zero = " (0 for none)" if "--warmup" in missing else ""
        raise FlagError(
            f"The schedule for a log with no rates also needs {' and '.join(missing)}{zero}. "
            f"If the log has rates, leave out {_beyond_warmup(flags)}."
        )
    return flags.build(), flags.lr


def _beyond_warmup(flags: ScheduleFlags) -> str:
    return ", ".join(flag for flag in flags.given() if flag != "--warmup")


def _with_schedule(curve: "LossCurve", schedule: "Schedule", lr: float) -> "LossCurve":
    """The curve with its exact schedule, if it took its rates from that."""
    if curve.schedule or curve.lrs.tobytes() != (lr * schedule.factors()).tobytes():
        return curve
    note = f"The flags give the schedule: {schedule.describe(lr).rstrip('.')}."
    return replace(curve, schedule=schedule, base_lr=lr, notes=(*curve.notes, note))


def _print_notes(curves: "list[LossCurve]") -> None:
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
