"""The page that `plan` prints. Prose wraps at 80 columns; a command is never broken."""

import textwrap
from collections.abc import Callable
from pathlib import Path

from lrplan.cli.plan_options import Comparison, Option
from lrplan.cli.render import comparison as plan_forecast

IDEAS = {
    "same": "Keep the rate and the cooldown fraction, as most people do. A longer run wants a lower rate, "
    "so this is the baseline.",
    "rho": "Move to the rate that suits the new length, hold it, then cool down as usual.",
    "cooldown": "Keep the rate, and suit the new length by the length of the cooldown.",
    "optimal": "Move to the rate that gives the lowest bound, and decay linearly from there. Unlike the "
    "other three, it has not been tried on large models.",
    "free": "Give every remaining step the rate that gives the lowest bound. It is close to a linear decay.",
}


def wrap(text: str, first: str = "", rest: str = "") -> str:
    text = "".join(filter(str.isprintable, text))  # a log names its own run and columns
    return textwrap.fill(
        text, 79, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )


def page(comparison: Comparison, saved: Path | None = None) -> str:
    parts = [
        _opening(comparison),
        table(table_rows(comparison)),
        _verdict(comparison),
        *_outlook(comparison),
        *(_way(option, with_command=saved is None) for option in comparison.options),
        notes(comparison),
        _next_step(comparison, saved),
    ]
    return "\n\n".join(part for part in parts if part)


def table_rows(comparison: Comparison) -> dict[str, list[str]]:
    """Each row's label, and its cell for each way."""

    def rate(option: Option, factor: float) -> str:
        absolute = option.rate(factor)
        return "0" if factor == 0 else f"{factor:.4g} x" if absolute is None else f"{absolute:.3e}"

    def in_cooldown(option: Option, text: str) -> str:
        return text if option.plan.cooldown_steps else "-"

    rows: dict[str, Callable[[Option], str]] = {
        "": lambda o: o.plan.method,
        "Branch at step": lambda o: f"{o.plan.start:,}",
        "Finished steps given up": lambda o: f"{o.given_up:,}",
        "Steps to train": lambda o: f"{o.steps_to_train:,}",
        "  hours": lambda o: plan_forecast.hours_text(o.way),
        "Rate after the branch": lambda o: rate(o, o.plan.rho),
        "  over the base rate": lambda o: f"{o.plan.rho:.4f}",
        "  reached at step": lambda o: f"{o.plan.start + o.plan.ramp:,}",
        "Cooldown from step": lambda o: in_cooldown(o, f"{o.cooldown_start:,}"),
        "  steps": lambda o: f"{o.plan.cooldown_steps:,}",
        "  shape": lambda o: in_cooldown(o, o.plan.shape),
        "  down to the rate": lambda o: in_cooldown(o, rate(o, o.final_factor)),
        "Bound (lower is better)": lambda o: f"{o.plan.bound_ratio:.4f}",
        "Final loss (forecast)": lambda o: plan_forecast.loss_text(o.way, "value"),
        "  90% interval, from": lambda o: plan_forecast.loss_text(o.way, "low"),
        "  90% interval, to": lambda o: plan_forecast.loss_text(o.way, "high"),
        "Can be extended again": lambda o: "yes" if o.plan.extendable else "at a cost",
    }
    if comparison.base_lr is None:
        del rows["  over the base rate"]
    if not any(option.plan.ramp for option in comparison.options):
        del rows["  reached at step"]
    cells = {label: [cell(option) for option in comparison.options] for label, cell in rows.items()}
    return {label: row for label, row in cells.items() if any(row)}


def table(rows: dict[str, list[str]]) -> str:
    left = max(map(len, rows))
    widths = [2 + max(map(len, column)) for column in zip(*rows.values(), strict=True)]
    return "\n".join(
        label.ljust(left) + "".join(map(str.rjust, cells, widths)) for label, cells in rows.items()
    )


def _opening(comparison: Comparison) -> str:
    schedule, run, plan = comparison.schedule, comparison.origin.run, comparison.options[0].plan
    name = run.path if run else comparison.outlook.history.curve.name if comparison.outlook else None
    lines = [
        f"Extending {name or 'a run'} from {schedule.steps:,} to {plan.schedule.steps:,} steps.",
        f"{'Its' if name else 'Assumed'} schedule: {schedule.describe(comparison.base_lr or 1.0)}.",
    ]
    if comparison.base_lr is None:
        lines.append("Rates are multiples of your base rate. Give --lr to see them as they are.")
    if run and (status := run.status()).state != "finished":
        lines.append(f"It has not finished ({status.state}, at step {status.step:,}).")
    where = {
        schedule.steps: ", the end of the run",
        schedule.cooldown_start: ", where the cooldown begins",
    }
    lines.append(
        f"Training goes on from the checkpoint of step {plan.start:,}{where.get(plan.start, '')}. "
        "--from-step chooses another."
    )
    return "\n".join(map(wrap, lines))


def _verdict(comparison: Comparison) -> str:
    options, lines = comparison.options, []
    if comparison.why_no_forecast:
        lines.append(f"No forecast of the loss: {plan_forecast.as_clause(comparison.why_no_forecast)}")
    if len(options) > 1 and comparison.outlook:
        lines.append(plan_forecast.recommendation(comparison.outlook))
    elif len(options) > 1:
        lines.append(f"Ends lowest by the bound: {comparison.lowest.plan.method}.")
        if extendable := [option for option in options if option.plan.extendable]:
            best = min(extendable, key=lambda option: option.plan.bound_ratio)
            lines.append(f"Best if you may extend again: {best.plan.method}.")
    lines.append(
        "The bound is a score for the final loss, from optimisation theory: it ranks schedules, and is not "
        f"itself a loss. A new run of {options[0].plan.schedule.steps:,} steps with linear decay, at its "
        "best rate, scores 1."
    )
    return "\n".join(map(wrap, lines))


def _outlook(comparison: Comparison) -> list[str]:
    outlook = comparison.outlook
    if not outlook or not outlook.forecast:
        return []
    lines = [wrap(" ".join([*plan_forecast.other_endings(outlook), *plan_forecast.gains(outlook)]))]
    if outlook.cool_now and (command := plan_forecast.cooldown_command(outlook.cool_now, comparison.origin)):
        lines.append(f"To cool down now:\n    {command}")
    return lines


def _way(option: Option, with_command: bool) -> str:
    steps, again = option.plan.schedule.steps, option.plan.schedule.branch_step
    if again < steps:
        later = f"A later extension goes back to step {again:,} and gives up {steps - again:,} steps."
    elif option.plan.cooldown_steps:
        later = "A later extension has to raise the rate again after the end."
    else:
        later = "A later extension goes on from the end."
    text = wrap(f"{option.plan.method}: {IDEAS[option.plan.method]} {later}", rest="  ")
    return f"{text}\n    {option.command}" if with_command else text


def notes(comparison: Comparison) -> str:
    """Each note once, with the ways that it concerns."""
    outlook, options = comparison.outlook, comparison.options
    general = plan_forecast.general_notes(outlook) if outlook else []
    own = {o.plan.method: [*o.notes, *plan_forecast.own_notes(o.way, general)] for o in options}
    lines = [f"Note: {note}" for note in general]
    for note in dict.fromkeys(note for notes in own.values() for note in notes if note not in general):
        methods = [method for method in own if note in own[method]]
        about = "" if len(methods) == len(options) else f" on {', '.join(methods)}"
        lines.append(f"Note{about}: {note}")
    return "\n".join(wrap(line, rest="  ") for line in lines)


def _next_step(comparison: Comparison, saved: Path | None) -> str:
    if comparison.origin.run and not saved:
        return (
            "On several GPUs, put this in place of lrplan:\n"
            "    torchrun --standalone --nproc-per-node gpu -m lrplan.cli"
        )
    base = "" if comparison.base_lr is None else f" of {comparison.base_lr:.10g}"
    opening = f"Saved the schedule to {saved}." if saved else "Each command saves its schedule."
    advice = (
        f"{opening} In your trainer, keep the base rate{base}, build the scheduler as below, and load the "
        f"checkpoint of step {comparison.options[0].plan.start:,} into the model, the optimiser and the "
        "scheduler. For a trainer that takes only a config file, use the rates and steps of the table."
    )
    return (
        f"{wrap(advice)}\n"
        "    from pathlib import Path\n"
        "    from lrplan.scheduler import Schedule, ScheduleLR\n"
        f"    schedule = Schedule.from_json(Path({str(saved or 'FILE.json')!r}).read_text())\n"
        "    scheduler = ScheduleLR(optimizer, schedule)"
    )
