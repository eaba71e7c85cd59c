import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated

from cyclopts import Parameter

from lrplan.analysis.wording import lr_text
from lrplan.cli.flags import Json, Logs, TokensPerStep, about
from lrplan.cli.flags.history import HistoryFlags
from lrplan.cli.flags.schedule import SCHEDULES, FlagError, ScheduleFlags
from lrplan.cli.render.output import answer, wrap
from lrplan.cli.render.transfer import as_json, page
from lrplan.scheduler import Schedule, ScheduleError, transfer_lr
from lrplan.scheduler.settings import to_settings


@dataclass(frozen=True, kw_only=True)
class NewScheduleFlags:
    to_schedule: Annotated[str | None, about(SCHEDULES)] = None
    to_steps: Annotated[int | None, about("The number of updates.")] = None
    to_warmup: Annotated[int | None, about("Steps of warmup.")] = None
    to_cooldown: Annotated[float | None, about("The cooldown's fraction of the steps.")] = None
    to_shape: Annotated[str | None, about("The shape of the cooldown.")] = None
    to_final: Annotated[float | None, about("The last learning rate, as a factor on the base.")] = None
    to_cycle: Annotated[float | None, about("For cosine: its decay's length over the run's.")] = None


def transfer(
    *logs: Logs,
    known: HistoryFlags = HistoryFlags(),
    changes: Annotated[NewScheduleFlags, Parameter(name="*", group="The new schedule")] = NewScheduleFlags(),
    horizon_exponent: Annotated[float, about("The best learning rate falls as steps^-exponent.")] = 0.5,
    tokens_per_step: TokensPerStep = None,
    json: Json = False,
) -> None:
    """Turn the learning rate that you tuned for one schedule into the best learning rate for another.

    Give the tuned run's folder or log, or describe it with --steps, --lr and the other schedule flags.
    What no --to flag changes stays as it is. Another family keeps only the steps and the warmup.
    """
    from lrplan.analysis.planning.transfer import support

    flags, lr, history, sweep, notes = known.flags, known.flags.lr, None, None, []
    has_facts = tokens_per_step is not None or known != HistoryFlags(flags=flags)
    if logs or (lr is not None and has_facts):
        history = known.read(logs).with_facts(tokens_per_step=tokens_per_step)
        if history.health.kind == "diverged":
            raise FlagError(f"{history.health.describe(history.name)} Give a run with a tuned learning rate.")
        lr, notes = history.base_lr, [note.text for note in history.notes]
    if history and history.curve and history.others:
        from lrplan.analysis import LogError, fit_sweep

        fitted = None
        with suppress(LogError):  # no schedule was run at enough learning rates
            if history.schedule.tuned == history.schedule:
                fitted, sweep = fit_sweep([history.curve, *history.others]).tuning_of(history.curve.name)
        lr, origin = (float(lr_text(fitted)), "the sweep's fit for it") if fitted else (lr, "the run's")
        notes.append(f"The schedule is that of {history.name}, and the learning rate is {origin}.")
    if lr is None:
        raise FlagError(
            "--lr is missing. Give the learning rate that you tuned, with --steps and its other settings, "
            "or give the run's folder or log."
        )
    source = history.schedule.tuned if history and logs else flags.build()
    try:
        target = _target(flags if flags.lr else _flags_of(source), changes, source).build("--to-")
    except ScheduleError as error:
        raise ScheduleError(f"In the new schedule (the --to flags): {error}") from None

    best = transfer_lr(lr, source, target, horizon_exponent)
    exponents = sorted({horizon_exponent, 0.5, 0.25, 0.0}, reverse=True)
    others = {e: transfer_lr(lr, source, target, e) for e in exponents if target.steps != source.steps}
    found = support(lr, source, target, history, (sweep.low or 0.0, sweep.high or 0.0) if sweep else None)
    for note in notes:
        print(wrap(note), file=sys.stderr)
    result = as_json(best, others, found, sweep) | ({"notes": notes} if notes else {})
    answer(json, result, page(lr, best, source, target, others, found, sweep))


def _flags_of(source: Schedule) -> ScheduleFlags | None:
    """The flags that give a log's schedule, if any do."""
    bare, final = ScheduleFlags(steps=source.steps, warmup=source.warmup), source(source.steps)
    for flags in (
        *(replace(bare, schedule=name) for name in ("constant", "inv_sqrt")),
        *(replace(bare, schedule=name, final=final) for name in ("linear", "cosine")),
        ScheduleFlags(**to_settings(source)),
    ):
        with suppress(ScheduleError):
            if abs(flags.build().factors() - source.factors()).max() < 1e-9:
                return flags
    return None


def _target(flags: ScheduleFlags | None, new: NewScheduleFlags, source: Schedule) -> ScheduleFlags:
    changed = {name.removeprefix("to_"): value for name, value in vars(new).items() if value is not None}
    if ScheduleFlags(**changed).file:
        return ScheduleFlags(**changed)
    if (flags is None or flags.file) and new.to_schedule is None:
        what = "A saved schedule" if flags else "The run's schedule is of no known family, so it"
        raise FlagError(f"{what} has no settings to change. Name the new one with --to-schedule.")
    if flags and new.to_schedule in (None, flags.schedule or "wsd"):
        return replace(flags, **changed)
    return replace(ScheduleFlags(steps=source.steps, warmup=source.warmup), **changed)
