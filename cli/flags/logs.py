"""The flags of every command that takes LOG..., and the call that reads those logs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags import about
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.log_notes import print_log_notes

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve
    from lrplan.scheduler import Schedule


@Parameter(name="*", group="The columns of a log, if they have unusual names")
@dataclass(frozen=True, kw_only=True)
class ColumnFlags:
    """None means not given."""

    loss_column: Annotated[
        str | None, about('The loss. "RUN - COLUMN" picks one run.', "validation, else training")
    ] = None
    lr_column: Annotated[str | None, about("The learning rate, or a second file that holds it.")] = None
    step_column: Annotated[str | None, about("The count of optimizer updates.")] = None
    stage: Annotated[int | None, about("Which stage to read, from 1, where the steps start again.")] = None


def read_logs(
    logs: Sequence[str | Path],
    columns: ColumnFlags | None,
    flags: ScheduleFlags | None,
    *,
    final: bool = False,
    summary: bool = True,
) -> "list[LossCurve]":
    """A curve for each run in the logs. What was taken and rebuilt goes to standard error.

    `final` says that only their final losses will be used. Without `summary`, only the notes are printed.
    """
    from lrplan.analysis.logs.assemble import ReadOptions
    from lrplan.analysis.logs.read import read_with_options

    columns, flags = columns or ColumnFlags(), flags or ScheduleFlags()
    given = _GivenSchedule(flags)
    is_partial = bool(_beyond_warmup(flags) and given.missing())
    options = ReadOptions(
        loss=columns.loss_column,
        lr=columns.lr_column,
        step=columns.step_column,
        warmup=flags.warmup,
        schedule=given.build() if _beyond_warmup(flags) and not (is_partial and flags.lr) else None,
        base_lr=flags.lr,
        complete=given.build if is_partial else None,
        shape_given=not {"--steps", "--lr", "--warmup"}.issuperset(flags.given()),
        stage=columns.stage,
        final=final,
    )
    curves = read_with_options(logs, options)
    if _beyond_warmup(flags) and not any(map(given.serves, curves)):
        given.build()  # names what is missing
        raise FlagError(f"The logs have learning rates of their own. Leave out {_beyond_warmup(flags)}.")
    print_log_notes(curves, summary)
    return curves


class _GivenSchedule:
    """The schedule flags, which a log may complete with the steps and the warmup that it states."""

    def __init__(self, flags: ScheduleFlags) -> None:
        self.flags = flags
        self.built: list[Schedule] = []

    def missing(self, flags: ScheduleFlags | None = None) -> list[str]:
        flags = flags or self.flags
        needed = ("--lr",) if flags.file else ("--steps", "--lr", "--warmup")
        return [flag for flag in needed if flag not in flags.given()]

    def build(self, steps: int | None = None, warmup: int | None = None) -> "Schedule":
        flags = self.flags
        if not flags.file:
            steps = steps if flags.steps is None else flags.steps
            flags = replace(flags, steps=steps, warmup=warmup if flags.warmup is None else flags.warmup)
        if missing := self.missing(flags):
            zero = " (0 for none)" if "--warmup" in missing else ""
            if list(self.flags.given()) == ["--cooldown"]:
                raise FlagError(
                    "--cooldown describes the logged run, with --steps, --lr and --warmup, where the log has "
                    "no learning rates. To set the cooldown of an extension, give `plan` --to-cooldown."
                )
            raise FlagError(
                f"The schedule for a log with no learning rates also needs {' and '.join(missing)}{zero}. "
                f"If the log has learning rates, leave out {_beyond_warmup(self.flags)}."
            )
        self.built.append(flags.build())
        return self.built[-1]

    def serves(self, curve: "LossCurve") -> bool:
        """A curve with a base LR and no schedule is from a log that has only a multiplier."""
        return any(curve.schedule is each for each in self.built) or bool(
            curve.base_lr and not curve.schedule
        )


def _beyond_warmup(flags: ScheduleFlags) -> str:
    return ", ".join(flag for flag in flags.given() if flag != "--warmup")
