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
    described, built = _beyond_warmup(flags), []

    def build(steps: int | None = None, warmup: int | None = None) -> "Schedule":
        built.append(_completed(flags, steps, warmup).build())
        return built[-1]

    is_partial = bool(described and _missing(flags))
    options = ReadOptions(
        loss=columns.loss_column,
        lr=columns.lr_column,
        step=columns.step_column,
        warmup=flags.warmup,
        schedule=build() if described and not (is_partial and flags.lr) else None,
        base_lr=flags.lr,
        complete=build if is_partial else None,
        shape_given=not {"--steps", "--lr", "--warmup"}.issuperset(flags.given()),
        stage=columns.stage,
        final=final,
    )
    curves = read_with_options(logs, options)
    # A curve with a base LR and no schedule is from a log that has only a multiplier.
    served = (any(c.schedule is each for each in built) if c.schedule else c.base_lr for c in curves)
    if described and not any(served):
        build()  # names what is missing
        raise FlagError(f"The logs have learning rates of their own. Leave out {described}.")
    print_log_notes(curves, summary)
    return curves


def _completed(given: ScheduleFlags, steps: int | None, warmup: int | None) -> ScheduleFlags:
    """The schedule flags, with the steps and the warmup that a log states where those were left out."""
    steps = steps if given.steps is None else given.steps
    warmup = warmup if given.warmup is None else given.warmup
    flags = given if given.file else replace(given, steps=steps, warmup=warmup)
    if not (missing := _missing(flags)):
        return flags
    if list(given.given()) == ["--cooldown"]:
        raise FlagError(
            "--cooldown describes the logged run, with --steps, --lr and --warmup, where the log has "
            "no learning rates. To set the cooldown of an extension, give `plan` --to-cooldown."
        )
    zero = " (0 for none)" if "--warmup" in missing else ""
    raise FlagError(
        f"The schedule for a log with no learning rates also needs {' and '.join(missing)}{zero}. "
        f"If the log has learning rates, leave out {_beyond_warmup(given)}."
    )


def _missing(flags: ScheduleFlags) -> list[str]:
    needed = ("--lr",) if flags.file else ("--steps", "--lr", "--warmup")
    return [flag for flag in needed if flag not in flags.given()]


def _beyond_warmup(flags: ScheduleFlags) -> str:
    return ", ".join(flag for flag in flags.given() if flag != "--warmup")
