"""The page that `forecast` prints: a row for each candidate."""

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.target import Target
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.output import table, wrap
from lrplan.scheduler.extension import FINISH


def labelled(comparison: Comparison) -> dict[str, Candidate]:
    rows = {"As planned" if comparison.as_planned.steps_to_train else "As it is": comparison.as_planned}
    if comparison.cool_now:
        rows["Cool down now"] = comparison.cool_now
    if comparison.end_early:
        rows[f"Cool from {comparison.end_early.start:,}"] = comparison.end_early
    return rows | {f"Extend: {candidate.method}": candidate for candidate in comparison.candidates}


def page(comparison: Comparison, commands: Commands, target: Target | None) -> str:
    to_target = target.candidate if target else None
    parts = [
        _opening(comparison),
        _table(comparison),
        wrap(" ".join([words.recommendation(comparison), *words.gains(comparison)])),
        wrap(_on_target(target)) if target else "",
        words.notes(comparison, [comparison.cool_now, comparison.end_early, to_target]),
        _commands(comparison, commands, to_target),
    ]
    return "\n\n".join(part for part in parts if part)


def _opening(comparison: Comparison) -> str:
    history, curve = comparison.history, comparison.history.curve
    assert curve is not None
    lines = [
        f"Forecast for {curve.name}, in {curve.unit} of {curve.column!r}.",
        f"Its schedule: {history.schedule.describe(history.base_lr or 1.0)}.",
        f"Its last logged loss is {curve.losses[-1]:.3f}, at step {curve.steps[-1]:,}.",
    ]
    if candidates := comparison.candidates:
        lines.append(f"An extension continues from step {candidates[0].start:,}; --to-steps sets its end.")
    return "\n".join(map(wrap, lines))


def _table(comparison: Comparison) -> str:
    rows = [["", "Ends at step", "Loss", "90% interval", "Steps to train", "Hours"]]
    for label, each in labelled(comparison).items():
        forecast = [words.loss_text(each), words.interval_text(each)]
        rows.append(
            [label, f"{each.schedule.steps:,}", *forecast, f"{each.steps_to_train:,}", words.hours_text(each)]
        )
    return table(row[:-1] if comparison.as_planned.hours is None else row for row in rows)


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
    lines = []
    for label, each in {
        "To cool down now": comparison.cool_now,
        "To end early": comparison.end_early,
        f"{act} for the recommended method": comparison.recommended,
        f"{act} for the target": to_target,
    }.items():
        if each and (command := commands(each)):
            lines.append(f"{label}:\n    {command}")
        elif each and each.method == FINISH:  # in another trainer, by hand
            end = each.schedule.steps
            first, last = (comparison.history.lr(each.schedule(step)) for step in (each.start, end))
            decay = f"{each.plan.shape} decay from {first:.4g} to {last:.4g} at step {end:,}"
            lines.append(wrap(f"To cool down from step {each.start:,}: {decay}."))
    if comparison.candidates:
        lines.append("`lrplan plan --verbose` has each method's learning rate and command.")
    return "\n".join(lines)
