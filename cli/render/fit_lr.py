"""What `lrplan fit-lr` prints: the best learning rate of each schedule, and how it falls with the steps."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import table

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve, SweepFit
    from lrplan.analysis.sweeps.fit import ScheduleFit
    from lrplan.analysis.sweeps.horizon_fit import HorizonFit


def page(sweep: "SweepFit") -> str:
    return "\n".join(_lines(sweep))


def _lines(sweep: "SweepFit") -> Iterator[str]:
    for (setup, steps), members in groupby(sweep.schedules, lambda fit: (fit.setup, fit.schedule.steps)):
        yield _printable(f"{steps:,} steps" + (f", {setup}" if setup else ""))
        header = ("schedule", "runs", "best LR", "90% interval", "loss", "by the bound")
        yield table([header, *map(_schedule_row, members)]) + "\n"
    yield "By the bound: the reference's best learning rate, transferred to this schedule."
    if any(member.fit.edge for member in sweep.schedules):
        yield "* At the edge of the grid."
    if sweep.horizons:
        yield "\nThe best learning rate falls as steps^-exponent. The bound says 0.5."
        yield table([("schedule", "steps", "exponent", "90% interval"), *map(_horizon_row, sweep.horizons)])
        yield "\nGive the exponent to `lrplan transfer --horizon-exponent`."
    yield from (f"\n{_printable(note)}" for note in sweep.notes)


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _schedule_row(member: "ScheduleFit") -> tuple[str, ...]:
    fit = member.fit
    beyond = f"< {_lr(fit.lrs[0])}" if fit.edge == "lowest" else f"> {_lr(fit.lrs[-1])}"
    return (
        str(member.kind).removeprefix("a "),
        str(len(fit.lrs)),
        ("*" if fit.edge else "") + (_lr(fit.best_lr) if fit.best_lr else beyond),
        f"{_lr(fit.low)} to {_lr(fit.high)}" if fit.best_lr else "",
        f"{fit.best_loss:.4f}" if fit.best_loss else "",
        "reference" if member.is_reference else _lr(member.predicted_lr),
    )


def _horizon_row(horizon: "HorizonFit") -> tuple[str, ...]:
    return (
        str(horizon.kind).removeprefix("a ") + (f", {horizon.setup}" if horizon.setup else ""),
        f"{horizon.steps[0]:,} to {horizon.steps[-1]:,}",
        f"{horizon.exponent:.2f}",
        "?" if horizon.low is None else f"{horizon.low:.2f} to {horizon.high:.2f}",
    )


def _lr(lr: float | None) -> str:
    return "?" if lr is None else f"{lr:.2e}".replace("e-0", "e-")


def as_json(sweep: "SweepFit", curves: "Sequence[LossCurve]") -> dict[str, Any]:
    return {
        "fits": list(map(_schedule_json, sweep.schedules)),
        "horizons": [
            horizon.kind._asdict() | {key: value for key, value in vars(horizon).items() if key != "kind"}
            for horizon in sweep.horizons
        ],
        "notes": list(sweep.notes),
        "logs": [{"name": curve.name, "notes": list(curve.notes)} for curve in curves],
    }


def _schedule_json(member: "ScheduleFit") -> dict[str, Any]:
    fit = member.fit
    return {
        "steps": member.schedule.steps,
        **member.kind._asdict(),
        "setup": member.setup,
        **{key: getattr(fit, key) for key in ("best_lr", "low", "high", "best_loss", "edge", "a", "b", "c")},
        "fit_range": list(fit.fit_range),
        "predicted_lr": member.predicted_lr,
        "is_reference": member.is_reference,
        "runs": [
            {"name": name, "lr": lr, "loss": loss}
            for name, lr, loss in zip(member.runs, fit.lrs, fit.losses, strict=True)
        ],
    }
