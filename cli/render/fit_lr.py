"""What `lrplan fit-lr` prints: the best learning rate of each schedule, and how it falls with the steps."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from lrplan.analysis import LossCurve
from lrplan.analysis.sweeps.fit import HorizonFit, ScheduleGroup, SweepFit
from lrplan.analysis.wording import loss_text, lr_text
from lrplan.cli.render.output import table, wrap


def page(sweep: SweepFit) -> str:
    """For the schedule with the lowest loss at the longest length. Setups do not compare, so each has one."""
    lines = []
    for _, members in groupby(sweep.schedules, lambda member: member.setup):
        best = min(members, key=lambda member: (-member.schedule.steps, min(member.fit.losses)))
        lines.append(wrap(f"The best learning rate is {best.fit.describe_best()}, for {best.name}."))
    return "\n".join([*lines, "", details(sweep)])


def details(sweep: SweepFit) -> str:
    parts = []
    for title, members in groupby(sweep.schedules, lambda member: member.group):
        header = ("schedule", "runs", "best LR", "90% interval", "loss", "by the bound")
        parts.append(f"{wrap(title)}\n{table([header, *map(_schedule_row, members)])}")
    if not all(member.is_reference for member in sweep.schedules):
        parts.append("The last column is what theory predicts from the reference schedule's runs.")
    if sweep.horizons:
        rows = [("schedule", "steps", "exponent", "90% interval"), *map(_horizon_row, sweep.horizons)]
        parts.append(f"The best learning rate falls as steps^-exponent. Theory predicts 0.5.\n{table(rows)}")
        parts.append("Give the exponent to `lrplan transfer --horizon-exponent`.")
    return "\n\n".join([*parts, *map(wrap, sweep.notes)])


def _schedule_row(member: ScheduleGroup) -> tuple[str, ...]:
    fit = member.fit
    predicted = lr_text(member.predicted_lr) if member.predicted_lr else "unknown"
    return (
        str(member.kind).removeprefix("a "),
        str(len(fit.lrs)),
        fit.describe_best(),
        fit.describe_interval(),
        loss_text(fit.best_loss) if fit.best_loss else "",
        "reference" if member.is_reference else predicted,
    )


def _horizon_row(horizon: HorizonFit) -> tuple[str, ...]:
    return (
        str(horizon.kind).removeprefix("a ") + (f", {horizon.setup}" if horizon.setup else ""),
        f"{horizon.steps[0]:,} to {horizon.steps[-1]:,}",
        f"{horizon.exponent:.2f}",
        "unknown" if horizon.low is None else f"{horizon.low:.2f} to {horizon.high:.2f}",
    )


def as_json(sweep: SweepFit, curves: Sequence[LossCurve]) -> dict[str, Any]:
    return {
        "fits": list(map(_schedule_json, sweep.schedules)),
        "horizons": [
            horizon.kind._asdict() | {key: value for key, value in vars(horizon).items() if key != "kind"}
            for horizon in sweep.horizons
        ],
        "notes": list(sweep.notes),
        "logs": [{"name": curve.name, "notes": list(curve.notes)} for curve in curves],
    }


def _schedule_json(member: ScheduleGroup) -> dict[str, Any]:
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
