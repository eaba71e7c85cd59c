"""The page that `forecast` prints: a row for each candidate."""

from itertools import chain

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.gain import gain_of
from lrplan.analysis.planning.target import Target
from lrplan.analysis.wording import duration_text, loss_text, short
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.comparison import prose
from lrplan.cli.render.output import table
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.words import lr_text


def labelled(comparison: Comparison) -> dict[str, Candidate]:
    rows = {"As planned" if comparison.as_planned.steps_to_train else "As it is": comparison.as_planned}
    if comparison.cool_now:
        rows["Cool down now"] = comparison.cool_now
    if comparison.end_early:
        rows[f"Cool from {comparison.end_early.start:,}"] = comparison.end_early
    for each in comparison.candidates:
        doubt = f" ({comparison.waste_text(each)})" if each.regret is None else ""
        rows[f"Extend: {each.method}{doubt}"] = each
    return rows


def page(comparison: Comparison, commands: Commands, target: Target | None) -> str:
    to_target = target.candidate if target else None
    endings = comparison.cool_now, comparison.end_early, to_target
    parts = [
        _opening(comparison),
        _table(comparison),
        prose(_recommendation(comparison)),
        prose(_on_target(target)) if target else "",
        words.notes(comparison, chain(*map(comparison.further_notes, endings)), comparison.candidates),
        _commands(comparison, commands, to_target),
    ]
    return "\n\n".join(part for part in parts if part)


def _opening(comparison: Comparison) -> str:
    history, curve = comparison.history, comparison.history.curve
    assert curve is not None
    lines = [
        f"Forecast for {curve.name}, in {curve.unit} of {curve.column!r}.",
        f"Its schedule: {history.describe()}.",
    ]
    if candidates := comparison.candidates:
        lines.append(f"An extension continues from step {candidates[0].start:,}; --to-steps sets its end.")
    return "\n".join(map(prose, lines))


def _table(comparison: Comparison) -> str:
    rows = [["", "Ends at step", "Loss", "90% interval", "Steps to train", "Time"]]
    for label, each in labelled(comparison).items():
        forecast = (loss_text(each.loss.value), words.interval_text(each.loss)) if each.loss else ("-", "-")
        cost = f"{each.steps_to_train:,}", duration_text(3600 * each.hours) if each.hours else ""
        rows.append([label, f"{each.schedule.steps:,}", *forecast, *cost])
    return table(row[:-1] if comparison.as_planned.hours is None else row for row in rows)


def _recommendation(comparison: Comparison) -> str:
    if not ((best := comparison.recommended) and best.loss):
        return ""
    lines = [f"Recommended: {best.method}.", comparison.reason, words.as_good(comparison), _gain(comparison)]
    return " ".join(filter(None, lines))


def _gain(comparison: Comparison) -> str:
    if not (gain := gain_of(comparison)):
        return ""
    worth = [f"{float(f'{gain.extra_steps:.2g}'):,.0f} more steps"]
    for extra, size, unit in [
        (gain.extra_tokens, gain.tokens, "tokens"),
        (gain.extra_parameters, gain.parameters, "parameters"),
    ]:
        if extra and size:
            worth.append(f"by the scaling law {short(extra)} more {unit} than its {short(size)}")
    lead = f"For equal cost, the advice ends {loss_text(gain.nats)} {comparison.history.unit} below 'same'."
    return f"{lead} To match that, 'same' would need about {', or '.join(worth)}."


def _on_target(target: Target) -> str:
    opening, found = f"A loss of {target.loss:g}", target.candidate
    if target.reached_at is not None:
        return f"{opening} is already reached: the log stays below it from step {target.reached_at:,}."
    how = f"by the method {target.method!r}"
    if found is None:
        luck = f"The low end of its interval gets there at {target.soonest:,}." if target.soonest else ""
        stays = f"the forecast stays above it up to {target.searched_to:,} steps"
        return f"{opening} is out of reach: {stays}, {how}. {luck}"
    if found.method != target.method:
        how = f"cooling down from step {found.start:,}" if found.method == FINISH else "as planned"
    latest = f"{target.latest:,}" if target.latest else f"more than {target.searched_to:,}"
    return (
        f"{opening} takes a run of about {found.schedule.steps:,} steps, {how}: {words.cost_text(found)}. "
        f"The 90% interval allows from {target.soonest:,} to {latest} steps."
    )


def _commands(comparison: Comparison, commands: Commands, to_target: Candidate | None) -> str:
    act = "To train" if comparison.history.run else "To get the learning rates and the schedule"
    lines, run = [], comparison.history.run
    if save := commands.save():
        lines.append(f"To save its current step, and get the command that cools down from it:\n    {save}")
    for label, each in {
        "To cool down from its last checkpoint" if save else "To cool down now": comparison.cool_now,
        "To end early": comparison.end_early,
        f"{act} for the recommended method": comparison.recommended,
        f"{act} for the target": to_target,
    }.items():
        if each and (command := commands(each)):
            lines += filter(None, [commands.shortage(each), f"{label}:\n    {command}"])
        elif each and (command := commands.first(each)):
            lines.append(f"{label}, first train to step {each.start:,}, then forecast again:\n    {command}")
        elif each and each.method == FINISH and not run:  # in another trainer, by hand
            end = each.schedule.steps
            first, last = (
                lr_text(comparison.history.lr(each.schedule(step)) or 0) for step in (each.start, end)
            )
            decay = f"{each.plan.shape} decay from {first} to {last} at step {end:,}"
            lines.append(prose(f"To cool down from step {each.start:,}: {decay}."))
    if comparison.candidates:
        lines.append("`lrplan plan --verbose` has each method's learning rate and command.")
    return "\n".join(lines)
