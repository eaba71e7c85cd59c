"""The flags of every command that takes LOG..., and the call that reads those logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags import about
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.log_notes import print_log_notes

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve
    from lrplan.scheduler import Schedule


@Parameter(name="*", group="The columns of a log, where the usual names do not do")
@dataclass(frozen=True, kw_only=True)
class ColumnFlags:
    """None means not given."""

    loss_column: Annotated[
        str | None, about('The loss. "RUN - COLUMN" picks one run.', "validation, else training")
    ] = None
    lr_column: Annotated[str | None, about("The learning rate, or a second file that holds it.")] = None
    step_column: Annotated[str | None, about("The count of optimizer updates.")] = None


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
    from lrplan.analysis.logs.assemble import ReadOptions
    from lrplan.analysis.logs.read import read_with_options

    columns, flags = columns or ColumnFlags(), flags or ScheduleFlags()
    schedule, lr = _schedule(flags) if _beyond_warmup(flags) else (None, None)
    options = ReadOptions(warmup=flags.warmup, schedule=schedule, base_lr=lr, final=final)
    curves = read_with_options(logs, columns.loss_column, columns.lr_column, columns.step_column, options)
    if schedule and not any(curve.schedule is schedule for curve in curves):
        raise FlagError(f"The logs have learning rates of their own. Leave out {_beyond_warmup(flags)}.")
    print_log_notes(curves)
    return curves


def _schedule(flags: ScheduleFlags) -> "tuple[Schedule, float]":
    needed = ("--lr",) if flags.file else ("--steps", "--lr", "--warmup")
    missing = [flag for flag in needed if flag not in flags.given()]
    if missing or flags.lr is None:
        zero = " (0 for none)" if "--warmup" in missing else ""
        raise FlagError(
            f"The schedule for a log with no learning rates also needs {' and '.join(missing)}{zero}. "
            f"If the log has learning rates, leave out {_beyond_warmup(flags)}."
        )
    return flags.build(), flags.lr


def _beyond_warmup(flags: ScheduleFlags) -> str:
    return ", ".join(flag for flag in flags.given() if flag != "--warmup")
