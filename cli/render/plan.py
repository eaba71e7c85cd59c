"""The page that `plan` prints. Prose wraps at 80 columns; a command is never broken."""

from collections.abc import Callable
from pathlib import Path

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.output import table, wrap

IDEAS = {
    "same": "Keep the learning rate and the cooldown fraction, as most people do. This is the baseline.",
    "rho": "Move to the learning rate that the bound finds for the new length, hold it, then cool down.",
    "cooldown": "Keep the learning rate, and suit the new length by the length of the cooldown.",
    "optimal": "Move to the learning rate that gives the lowest bound, and decay linearly from there. It has "
    "not been tried on large models.",
    "free": "Give every remaining step the learning rate that gives the lowest bound.",
}


def page(comparison: Comparison, commands: Commands, saved: Path | None = None) -> str:
    parts = [
        _opening(comparison),
        _table(comparison),
        _verdict(comparison),
        *_alternatives(comparison, commands),
        *(_method(each, None if saved else commands(each)) for each in comparison.candidates),
        words.notes(comparison, [comparison.cool_now]),
        _next_step(comparison, saved),
    ]
    return "\n\n".join(part for part in parts if part)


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
        "Finished steps given up": lambda c: f"{c.given_up:,}",
        "Steps to train": lambda c: f"{c.steps_to_train:,}",
        "  hours": words.hours_text,
        "Learning rate": lambda c: lr(c.plan.rho),
        "  multiplier": lambda c: f"{c.plan.rho:.4f}" if history.base_lr else "",
        "  reached at step": lambda c: f"{c.start + c.plan.ramp:,}" if ramps else "",
        "Cooldown from step": lambda c: in_cooldown(c, f"{c.schedule.steps - c.plan.cooldown_steps:,}"),
        "  steps": lambda c: f"{c.plan.cooldown_steps:,}",
        "  shape": lambda c: in_cooldown(c, c.plan.shape),
        "  down to": lambda c: in_cooldown(c, lr(c.schedule(c.schedule.steps))),
        "Bound (lower is better)": lambda c: f"{c.plan.bound_ratio:.4f}",
        "Final loss (forecast)": words.loss_text,
        "  90% interval, from": lambda c: words.loss_text(c, "low"),
        "  90% interval, to": lambda c: words.loss_text(c, "high"),
        "Can be extended again": lambda c: "yes" if c.plan.extendable else "at a cost",
    }
    cells = ([label, *map(cell, candidates)] for label, cell in rows.items())
    return table(row for row in cells if any(row[1:]))


def _opening(comparison: Comparison) -> str:
    history, first = comparison.history, comparison.candidates[0]
    schedule, name = history.schedule, history.name
    lines = [
        f"Extending {name or 'a run'} from {schedule.steps:,} to {first.schedule.steps:,} steps.",
        f"{'Its' if name else 'Assumed'} schedule: {schedule.describe(history.base_lr or 1.0)}.",
    ]
    if history.base_lr is None:
        lines.append(
            "Learning rates are multiples of your base learning rate. Give --lr to see them as they are."
        )
    if history.run and (status := history.run.status()).state != "finished":
        lines.append(f"It has not finished ({status.state}, at step {status.step:,}).")
    where = {schedule.steps: ", the end of the run", schedule.cooldown_start: ", where the cooldown begins"}
    lines.append(
        f"Training continues from the checkpoint of step {first.start:,}{where.get(first.start, '')}. "
        "--from-step chooses another."
    )
    return "\n".join(map(wrap, lines))


def _verdict(comparison: Comparison) -> str:
    lines = [f"There is no forecast of the loss. {comparison.why_no_forecast}"] * bool(
        comparison.why_no_forecast
    )
    if len(comparison.candidates) > 1 or not comparison.recommended:
        lines.append(words.recommendation(comparison))
    lines.append(
        "The bound is a score for the final loss, from optimisation theory: it ranks schedules, and is not "
        f"itself a loss. A new run of {comparison.candidates[0].schedule.steps:,} steps with linear decay, "
        "at its best learning rate, scores 1."
    )
    return "\n".join(map(wrap, lines))


def _alternatives(comparison: Comparison, commands: Commands) -> list[str]:
    """What the extensions are to be compared with."""
    planned, now, curve = comparison.as_planned, comparison.cool_now, comparison.history.curve
    if not (comparison.forecast and curve):
        return []
    lines = [f"The forecasts are of {curve.column!r}, in nats."]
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
    text = wrap(f"{candidate.method}: {IDEAS[candidate.method]} {later}", rest="  ")
    return f"{text}\n    {command}" if command else text


def _next_step(comparison: Comparison, saved: Path | None) -> str:
    history = comparison.history
    if history.run and not saved:
        return (
            "On several GPUs, put this in place of lrplan:\n"
            "    torchrun --standalone --nproc-per-node gpu -m lrplan.cli"
        )
    base = "" if history.base_lr is None else f" of {history.base_lr:.10g}"
    opening = f"Saved the schedule to {saved}." if saved else "Each command saves its schedule."
    advice = (
        f"{opening} In your trainer, keep the base learning rate{base}, build the scheduler as below, and "
        f"load the checkpoint of step {comparison.candidates[0].start:,} into the model, the optimiser and "
        "the scheduler. For a trainer that takes only a config file, use the figures of the table."
    )
    return (
        f"{wrap(advice)}\n"
        "    from pathlib import Path\n"
        "    from lrplan.scheduler import Schedule, ScheduleLR\n"
        f"    schedule = Schedule.from_json(Path({str(saved or 'FILE.json')!r}).read_text())\n"
        "    scheduler = ScheduleLR(optimizer, schedule)"
    )
