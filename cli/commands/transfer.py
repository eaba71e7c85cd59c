from dataclasses import dataclass, replace
from typing import Annotated

from cyclopts import Parameter

from lrplan.cli.flags import Json, about
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.output import print_json
from lrplan.cli.render.transfer import EXPONENTS, page


@dataclass(frozen=True, kw_only=True)
class NewScheduleFlags:
    to_schedule: Annotated[str | None, about("wsd, cosine, linear, constant, inv_sqrt or a FILE.json.")] = (
        None
    )
    to_steps: Annotated[int | None, about("The number of updates.")] = None
    to_warmup: Annotated[int | None, about("Steps of warmup.")] = None
    to_cooldown: Annotated[float | None, about("The cooldown's fraction of the steps.")] = None
    to_shape: Annotated[str | None, about("The shape of the cooldown.")] = None
    to_final: Annotated[float | None, about("The last learning rate, as a factor on the base.")] = None
    to_cycle: Annotated[float | None, about("For cosine: its decay's length over the run's.")] = None


def transfer(
    *,
    flags: ScheduleFlags | None = None,
    changes: Annotated[NewScheduleFlags, Parameter(name="*", group="The new schedule")] = NewScheduleFlags(),
    horizon_exponent: Annotated[float, about("The best learning rate falls as steps^-exponent.")] = 0.5,
    json: Json = False,
) -> None:
    """Turn the learning rate that you tuned for one schedule into the best learning rate for another.

    What no --to flag changes stays as it is. Another family keeps only the steps and the warmup.
    """
    from lrplan.scheduler import ScheduleError, transfer_lr

    if flags is None or flags.lr is None:
        raise FlagError(
            "--lr is missing. Give the learning rate that you tuned, with --steps and its other settings."
        )
    lr, source = flags.lr, flags.build()
    try:
        target = _target(flags, changes, source.steps, source.warmup).build("--to-")
    except ScheduleError as error:
        raise ScheduleError(f"In the new schedule (the --to flags): {error}") from None

    best = transfer_lr(lr, source, target, horizon_exponent)
    others = {
        e: transfer_lr(lr, source, target, e) for e in sorted({horizon_exponent, *EXPONENTS}, reverse=True)
    }
    others = others if target.steps != source.steps else {}
    if json:
        by_exponent = {"lr_by_exponent": {f"{e:g}": lr for e, lr in others.items()}} if others else {}
        print_json({"lr": best, **by_exponent})
    else:
        print(page(lr, best, source.describe(lr), target.describe(best), others, horizon_exponent))


def _target(source: ScheduleFlags, new: NewScheduleFlags, steps: int, warmup: int) -> ScheduleFlags:
    changed = {name.removeprefix("to_"): value for name, value in vars(new).items() if value is not None}
    if ScheduleFlags(**changed).file:
        return ScheduleFlags(**changed)
    if source.file and new.to_schedule is None:
        raise FlagError("A saved schedule has no settings to change. Name the new one with --to-schedule.")
    same_family = new.to_schedule in (None, source.schedule or "wsd")
    return replace(source if same_family else ScheduleFlags(steps=steps, warmup=warmup), **changed)
