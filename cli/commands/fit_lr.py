"""`lrplan fit-lr`"""

from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.cli.render.output import console, print_json

if TYPE_CHECKING:
    from rich.table import Table

    from lrplan.analysis.sweeps.fit import ScheduleFit
    from lrplan.analysis.sweeps.horizon_fit import HorizonFit


def fit_lr(
    *logs: Annotated[str, Parameter(name="LOG")],
    columns: ColumnFlags | None = None,
    flags: ScheduleFlags | None = None,
    json: bool = False,
) -> None:
    """Find the best learning rate of each schedule in a finished sweep.

    Fits A/lr + B*lr + C to the final losses, and sets the result beside the rate that the bound predicts.
    Give --warmup for logs that begin after it; the other schedule flags are for a log with no rates.

    Parameters
    ----------
    logs
        A sweep's folder, run folders, or the logs of another trainer: three rates or more for a schedule.
    json
        Print one JSON object.
    """
    from lrplan.analysis import fit_sweep

    curves = read_logs(logs, columns, flags, final=True)
    sweep = fit_sweep(curves)
    if json:
        print_json(
            {
                "fits": [_schedule_json(fit) for fit in sweep.schedules],
                "horizons": [_horizon_json(horizon) for horizon in sweep.horizons],
                "notes": list(sweep.notes),
                "logs": [{"name": curve.name, "notes": list(curve.notes)} for curve in curves],
            }
        )
        return
    out = console()
    for setup, steps in dict.fromkeys((fit.setup, fit.schedule.steps) for fit in sweep.schedules):
        out.print(f"{steps:,} steps" + (f", {setup}" if setup else ""), style="bold")
        out.print(
            _schedule_table([f for f in sweep.schedules if (f.setup, f.schedule.steps) == (setup, steps)])
        )
        out.print()
    out.print("By the bound: the best rate of the reference, transferred to this schedule.")
    if any(member.fit.edge for member in sweep.schedules):
        out.print("* At the edge of the grid.")
    if sweep.horizons:
        out.print("\nThe best rate falls as steps^-exponent. The bound says 0.5.", style="bold")
        out.print(_horizon_table(sweep.horizons))
        out.print("\nGive the exponent to `lrplan transfer --horizon-exponent`.")
    for note in sweep.notes:
        out.print(f"\n{note}", soft_wrap=True)


def _table(*columns: str) -> "Table":
    from rich.table import Column, Table

    first, *rest = columns
    numbers = (Column(name, justify="right", overflow="fold") for name in rest)
    return Table(Column(first, overflow="fold"), *numbers, box=None, pad_edge=False)


def _schedule_table(members: "list[ScheduleFit]") -> "Table":
    table = _table("schedule", "runs", "best rate", "90% interval", "loss", "by the bound")
    for member in members:
        fit = member.fit
        beyond = f"< {_rate(fit.lrs[0])}" if fit.edge == "lowest" else f"> {_rate(fit.lrs[-1])}"
        table.add_row(
            str(member.kind).removeprefix("a "),
            str(len(fit.lrs)),
            ("*" if fit.edge else "") + (_rate(fit.best_lr) if fit.best_lr else beyond),
            f"{_rate(fit.low)} to {_rate(fit.high)}" if fit.best_lr else "",
            f"{fit.best_loss:.4f}" if fit.best_loss else "",
            "reference" if member.is_reference else _rate(member.predicted_lr),
        )
    return table


def _horizon_table(horizons: "tuple[HorizonFit, ...]") -> "Table":
    table = _table("schedule", "steps", "exponent", "90% interval")
    for horizon in horizons:
        table.add_row(
            str(horizon.kind).removeprefix("a ") + (f", {horizon.setup}" if horizon.setup else ""),
            f"{horizon.steps[0]:,} to {horizon.steps[-1]:,}",
            f"{horizon.exponent:.2f}",
            "?" if horizon.low is None else f"{horizon.low:.2f} to {horizon.high:.2f}",
        )
    return table


def _rate(lr: float | None) -> str:
    return "?" if lr is None else f"{lr:.2e}".replace("e-0", "e-")


def _schedule_json(member: "ScheduleFit") -> dict[str, Any]:
    fit = member.fit
    return {
        "steps": member.schedule.steps,
        **member.kind._asdict(),
        "setup": member.setup,
        "best_lr": fit.best_lr,
        "low": fit.low,
        "high": fit.high,
        "best_loss": fit.best_loss,
        "predicted_lr": member.predicted_lr,
        "is_reference": member.is_reference,
        "edge": fit.edge,
        "a": fit.a,
        "b": fit.b,
        "c": fit.c,
        "runs": [
            {"name": name, "lr": lr, "loss": loss}
            for name, lr, loss in zip(member.runs, fit.lrs, fit.losses, strict=True)
        ],
    }


def _horizon_json(horizon: "HorizonFit") -> dict[str, Any]:
    fields = dict(vars(horizon))
    return fields.pop("kind")._asdict() | fields
