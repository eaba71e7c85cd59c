"""The flags of every command that takes LOG..., and the call that reads those logs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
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
    accumulation: Annotated[int | None, about("The batches in an update, if the steps count batches.")] = None


def read_logs(
    logs: Sequence[str | Path],
    columns: ColumnFlags | None,
    flags: ScheduleFlags | None,
    *,
    final: bool = False,
    summary: bool = True,
    notes: bool = True,
    needs_lrs: bool = True,
) -> "list[LossCurve]":
    """A curve for each run in the logs. What was taken and rebuilt goes to standard error.

    `final` says that only their final losses will be used. `summary` and `notes` say what is printed.
    """
    from lrplan.analysis import read_curves

    columns, flags = columns or ColumnFlags(), flags or ScheduleFlags()
    described = ", ".join(flag for flag in flags.given() if flag != "--warmup")
    has_shape = not {"--steps", "--lr", "--warmup"}.issuperset(flags.given())
    curves = read_curves(
        logs,
        **{name.removesuffix("_column"): value for name, value in vars(columns).items()},
        warmup=flags.warmup,
        base_lr=flags.lr,
        schedule=partial(_schedule, flags) if described else None,
        overrides=has_shape and not _missing(flags),
        final=final,
        needs_lrs=needs_lrs,
    )
    if described and not any(note.kind == "flags" for curve in curves for note in curve.notes):
        raise FlagError(
            f"The logs have learning rates of their own, so leave out {described}. To replace those of one "
            "log, give --steps, --lr, --warmup and --schedule. An extension's cooldown is --to-cooldown."
        )
    print_log_notes(curves, summary, notes)
    return curves


def _schedule(given: ScheduleFlags, steps: int | None, warmup: int | None) -> "Schedule":
    """That of the flags, with the steps and the warmup that a log states where those were left out."""
    steps = steps if given.steps is None else given.steps
    warmup = warmup if given.warmup is None else given.warmup
    flags = given if given.file else replace(given, steps=steps, warmup=warmup)
    if missing := " and ".join(_missing(flags)).replace("--warmup", "--warmup (0 for none)"):
        raise FlagError(f"The schedule for a log with no learning rates also needs {missing}.")
    return flags.build()


def _missing(flags: ScheduleFlags) -> list[str]:
    needed = ("--lr",) if flags.file else ("--steps", "--lr", "--warmup")
    return [flag for flag in needed if flag not in flags.given()]
