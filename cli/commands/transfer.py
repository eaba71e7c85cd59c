"""`lrplan transfer`."""

from dataclasses import replace
from typing import Annotated, Any

from cyclopts import Parameter

from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.output import print_json, wrap

_TARGET = Parameter(group="The new schedule")
EXPONENTS = {
    0.5: "what the theory gives",
    0.25: "seen in sweeps with small batches",
    0.0: "length does not matter",
}


def transfer(
    *,
    flags: ScheduleFlags | None = None,
    to_schedule: Annotated[str | None, _TARGET] = None,
    to_steps: Annotated[int | None, _TARGET] = None,
    to_warmup: Annotated[int | None, _TARGET] = None,
    to_cooldown: Annotated[float | None, _TARGET] = None,
    to_shape: Annotated[str | None, _TARGET] = None,
    to_final: Annotated[float | None, _TARGET] = None,
    to_cycle: Annotated[float | None, _TARGET] = None,
    horizon_exponent: float = 0.5,
    json: bool = False,
) -> None:
    """Turn the learning rate that you tuned for one schedule into the best learning rate for another.

    What no --to flag changes stays as it is. Another family keeps only the steps and the warmup.

    Parameters
    ----------
    to_schedule
        wsd, cosine, linear, constant, inv_sqrt, or a saved FILE.json.
    to_steps
        The number of updates.
    to_warmup
        Warmup steps.
    to_cooldown
        The fraction of the steps that cool down.
    to_shape
        The shape of the cooldown.
    to_final
        The learning rate at the end, as a factor on the base learning rate.
    to_cycle
        For cosine: the length of its descent over that of the run.
    horizon_exponent
        The best learning rate falls as steps^-exponent. The theory gives 0.5, and sweeps often 0.25.
    json
        Print one JSON object.
    """
    from lrplan.scheduler import ScheduleError, transfer_lr

    if flags is None or flags.lr is None:
        raise FlagError(
            "--lr is missing. Give the learning rate that you tuned, with --steps and its other settings."
        )
    lr, source = flags.lr, flags.build()
    changes = ScheduleFlags(
        schedule=to_schedule,
        steps=to_steps,
        warmup=to_warmup,
        cooldown=to_cooldown,
        shape=to_shape,
        final=to_final,
        cycle=to_cycle,
    )
    try:
        target = _target(flags, changes, source.steps, source.warmup).build("--to-")
    except ScheduleError as error:
        raise ScheduleError(f"In the new schedule (the --to flags): {error}") from None

    best = transfer_lr(lr, source, target, horizon_exponent)
    exponents = sorted({horizon_exponent, *EXPONENTS}, reverse=True) if target.steps != source.steps else []
    others = {exponent: transfer_lr(lr, source, target, exponent) for exponent in exponents}
    if json:
        by_exponent = {"lr_by_exponent": {f"{e:g}": lr for e, lr in others.items()}} if others else {}
        print_json({"lr": best, **by_exponent})
    else:
        print(_page(lr, best, source.describe(lr), target.describe(best), others, horizon_exponent))


def _target(source: ScheduleFlags, changes: ScheduleFlags, steps: int, warmup: int) -> ScheduleFlags:
    if changes.file:
        return changes
    if source.file and changes.schedule is None:
        raise FlagError("A saved schedule has no settings to change. Name the new one with --to-schedule.")
    same_family = changes.schedule in (None, source.schedule or "wsd")
    kept = source if same_family else ScheduleFlags(steps=steps, warmup=warmup)
    changed: dict[str, Any] = {name: value for name, value in vars(changes).items() if value is not None}
    return replace(kept, **changed)


def _page(lr: float, best: float, source: str, target: str, others: dict[float, float], chosen: float) -> str:
    lines = [
        f"Best learning rate for the new schedule: {best:.4e} ({best / lr:.4g} times {lr:g})",
        "",
        wrap(f"{source}.", "Tuned: ", " " * 7),
        wrap(f"{target}.", "New:   ", " " * 7),
        "",
        wrap(
            f"This assumes that {lr:g} was the best learning rate, for the same model, data and batch size."
        ),
    ]
    if others:
        why = (
            "The length changes too, and there the theory is less sure. It has the best learning rate fall "
            "as steps^-0.5. In published sweeps it falls more slowly, and with large batches it can even "
            "rise. --horizon-exponent chooses:"
        )
        lines += ["", wrap(why), "", "  exponent  lr"]
        for exponent, lr in others.items():
            remark = EXPONENTS.get(exponent, "yours") + (" (used above)" if exponent == chosen else "")
            lines.append(f"  {exponent:<8g}  {lr:.4e}  {remark}")
    return "\n".join(lines)
