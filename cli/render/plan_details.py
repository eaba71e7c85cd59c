"""What `plan --verbose` adds: all methods side by side, and the command of each."""

import math
from collections.abc import Callable

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.output import table, wrap

IDEAS = {
    "same": "{keep} and keep the cooldown fraction, as most people do. This is the baseline.",
    "rho": "Move to the learning rate that the bound finds for the new length, hold it, then cool down.",
    "cooldown": "{keep}, and suit the new length by the length of the cooldown.",
    "optimal": "Move to the learning rate that gives the lowest bound, and decay linearly from there. It has "
    "not been tried on large models.",
    "auto": "Choose the learning rate and the length of the cooldown from the run's own evidence.",
    "manual": "Take the figures that were given, and choose the rest as auto does.",
}


def details(comparison: Comparison, commands: Commands) -> list[str]:
    return [
        _table(comparison),
        _legend(comparison),
        *_alternatives(comparison, commands),
        *(_method(each, commands(each)) for each in comparison.candidates),
    ]


def _table(comparison: Comparison) -> str:
    history, candidates = comparison.history, comparison.candidates

    def lr(factor: float) -> str:
        return (
            "0"
            if factor == 0
            else f"{factor:.4g} x"
            if history.base_lr is None
            else f"{history.lr(factor):.3e}"
        )

    def in_cooldown(each: Candidate, text: str) -> str:
        return text if each.plan.cooldown_steps else "-"

    ramps = any(each.plan.ramp for each in candidates)
    rows: dict[str, Callable[[Candidate], str]] = {
        "": lambda c: c.method,
        "Branch at step": lambda c: f"{c.start:,}",
        "Steps given up": lambda c: f"{c.given_up:,}",
        "Steps to train": lambda c: f"{c.steps_to_train:,}",
        "  hours": words.hours_text,
        "Learning rate": lambda c: lr(c.plan.rho),
        "  multiplier": lambda c: f"{c.plan.rho:.4f}" if history.base_lr else "",
        "  reached at step": lambda c: f"{c.start + c.plan.ramp:,}" if ramps else "",
        "Cooldown from step": lambda c: in_cooldown(c, f"{c.schedule.steps - c.plan.cooldown_steps:,}"),
        "  steps": lambda c: f"{c.plan.cooldown_steps:,}",
        "  shape": lambda c: in_cooldown(c, c.plan.shape),
        "  down to": lambda c: in_cooldown(c, lr(c.schedule(c.schedule.steps))),
        "Compute wasted": comparison.waste_text,
        "Bound": lambda c: f"{c.plan.bound_ratio:.4f}",
        "Forecast loss": words.loss_text,
        "  90% low": lambda c: words.loss_text(c, "low"),
        "  90% high": lambda c: words.loss_text(c, "high"),
        "Extendable": lambda c: "yes" if c.plan.extendable else "at a cost",
    }
    cells = ([label, *map(cell, candidates)] for label, cell in rows.items())
    return table(row for row in cells if any(row[1:]))


def _legend(comparison: Comparison) -> str:
    return wrap(
        "Compute wasted is predicted against auto, by a model fitted to extensions that were really trained; "
        "the advice rests on it, and not on small differences between forecasts. The bound is a score from "
        "optimisation theory, lower being better, that assumes a well-tuned learning rate. A new run of "
        f"{comparison.candidates[0].schedule.steps:,} steps with linear decay scores 1."
    )


def _alternatives(comparison: Comparison, commands: Commands) -> list[str]:
    """What the extensions are to be compared with."""
    planned, now, curve = comparison.as_planned, comparison.cool_now, comparison.history.curve
    if not (comparison.forecast and curve):
        return []
    lines = [f"The forecasts are of {curve.column!r}, in {curve.unit}."]
    if planned.steps_to_train:
        lines.append(
            f"As planned, the run ends at {words.loss_text(planned)} ({words.interval_text(planned)})."
        )
    else:
        lines.append(f"Without an extension, the run ends at {words.loss_text(planned)}.")
    if now:
        lines.append(
            f"Cooled down now, from step {now.start:,} to {now.schedule.steps:,}, it ends at "
            f"{words.loss_text(now)} ({words.interval_text(now)}; {words.cost_text(now)})."
        )
    command = commands(now) if now else None
    return [
        wrap(" ".join([*lines, *words.gains(comparison)])),
        f"To cool down now:\n    {command}" if command else "",
    ]


def _method(candidate: Candidate, command: str | None) -> str:
    steps, again = candidate.schedule.steps, candidate.schedule.branch_step
    if again < steps:
        later = f"A later extension goes back to step {again:,} and gives up {steps - again:,} steps."
    elif candidate.plan.cooldown_steps:
        later = "A later extension has to raise the learning rate again after the end."
    else:
        later = "A later extension continues from the end."
    rise = candidate.plan.rho / (candidate.schedule(max(candidate.start - 1, 0)) or math.inf)
    keep = "Keep the learning rate" if 0.999 < rise < 1.001 else "Go to the learning rate in the table"
    text = wrap(f"{candidate.method}: {IDEAS[candidate.method].format(keep=keep)} {later}", rest="  ")
    return f"{text}\n    {command}" if command else text
