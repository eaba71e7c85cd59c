"""The page that `plan` prints: what to do, the loss to expect, the command and the reason."""

from collections.abc import Collection
from pathlib import Path

from lrplan.analysis.logs.saved_schedule import saved_checkpoints, saved_run
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.history import History
from lrplan.analysis.wording import counted, loss_text
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands, rollback_of
from lrplan.cli.render.comparison import prose
from lrplan.cli.render.log_notes import log_notes
from lrplan.cli.render.plan_details import details
from lrplan.scheduler.integrations.saved import LIGHTNING
from lrplan.scheduler.words import factor_text, lr_text

PAGE = 12 * words.WIDEST  # twelve lines, or as much room in the lines of a narrower terminal
# The kinds of notes that say how the answer was found, and give no cause to decide otherwise.
ROUTINE = {"columns", "lr_file", "other_losses", "complete run", "stores"}  # on the log
ROUTINE |= {"early steps", "left out", "no cooldown seen", "other learning rate", "young", "unstable"}
# The kinds that are shown however long the page gets: the run failed, or its log may be misread.
GRAVE = ("failure", "row_counter", "steps")
# The kinds that come before all others, the most serious first.
SERIOUS = (*GRAVE, "no checkpoint", "change", "assumed schedule", "schedule", "plan")


def page(comparison: Comparison, commands: Commands, saved: Path | None, verbose: bool) -> str:
    history, chosen = comparison.history, comparison.chosen
    trouble, rollback = rollback_of(history)
    lines = [prose(words.no_extension(comparison)), prose(trouble), f"    {rollback}" if rollback else ""]
    if chosen:
        lines += [prose(_action(history, chosen)), prose(_outcome(comparison, chosen))]
        if saved:
            lines.append(_how_to_load(history, chosen, saved))
        else:
            command = commands(chosen) or commands.first(chosen)
            lines += [
                commands.shortage(chosen),
                f"    {command}" if command else "",
                prose(_reason(comparison, chosen)),
            ]
    elif history.health.kind == "diverged" and not rollback and (start := comparison.candidates[0].start):
        half = history.schedule.factors()[: history.health.bad_step].max() / 2
        lines.append(
            f"--lr-multiplier {half:.2g} plans from step {start:,} at half the rate that it reached."
        )
    on_logs = log_notes(history.logs, history.curve)
    if verbose:
        lines.append("" if chosen else commands.shortage(comparison.candidates[0]))
        lines += [
            f"\n{details(comparison, commands)}\n",
            words.notes(comparison, on_logs, comparison.candidates),
        ]
        return "\n".join(filter(None, lines)).rstrip()
    if not history.name:
        lines.append(prose(f"Assumed schedule: {history.describe()}."))
    said = "no checkpoint" if chosen and _wait(history, chosen.start) else None
    notes = [note for note in (*comparison.notes, *comparison.further_notes(chosen)) if note.kind != said]
    return _with_notes([*filter(None, lines)], dict.fromkeys([*notes, *on_logs]))


def _with_notes(answer: list[str], notes: Collection[Note]) -> str:
    """As many warnings as fit, and a line if some do not. A command counts as two lines at most."""
    warnings, width = [note for note in notes if note.kind not in ROUTINE], words.width()
    warnings.sort(key=lambda note: (*SERIOUS, note.kind).index(note.kind))
    for shown in range(len(warnings), sum(note.kind in GRAVE for note in warnings) - 1, -1):
        lines = answer + [prose(f"Note: {note}", rest="  ") for note in warnings[:shown]]
        if shown < len(warnings):
            left = counted(len(notes) - shown, "more note")
            lines.append(prose(f"--verbose shows {left}, which may matter here."))
        if sum(1 if len(line) <= width else 2 for line in "\n".join(lines).splitlines()) * width <= PAGE:
            break
    return "\n".join(lines)


def _action(history: History, chosen: Candidate) -> str:
    plan = chosen.plan
    lr = f"{factor_text(plan.rho)} times your base learning rate"
    if history.base_lr:
        times = f" ({factor_text(plan.rho)} times the base)" if plan.rho != 1 else ""
        lr = f"a learning rate of {lr_text(history.base_lr * plan.rho)}{times}"
    move = f"ramp over {counted(plan.ramp, 'step')} to {lr}" if plan.ramp else f"train at {lr}"
    if plan.cooldown_steps:
        move += f", and end with a {plan.shape} cooldown of {counted(plan.cooldown_steps, 'step')}"
    cost = words.cost_text(chosen)
    is_named = len(history.logs) > 1 or 0 < len(history.name) <= 60  # the name of a log may fill two lines
    return (
        f"Extend {history.name if is_named else 'the run'} to {plan.schedule.steps:,} steps."
        f"{_wait(history, plan.start)} From the checkpoint of step {plan.start:,}, {move}. That is {cost}."
    )


def _wait(history: History, start: int) -> str:
    curve = None if history.run else history.curve  # another trainer's log may end an interval early
    unlogged = curve.steps[-1] - curve.steps[-2:][0] if curve else 0
    if history.done + unlogged >= start:
        return ""
    if history.run and (status := history.run.status()).state == "failed":
        return (
            f" It failed after step {status.step:,}, before step {start:,}. First repeat its command, which "
            "resumes it or says how to roll back."
        )
    return f" Let it train on to step {start:,}, then plan again."


def _outcome(comparison: Comparison, chosen: Candidate) -> str:
    curve, planned, why = comparison.history.curve, comparison.as_planned.loss, comparison.why_no_forecast
    if not (chosen.loss and planned and curve):
        return f"There is no forecast of the loss. {why}" if why and comparison.recommended else ""
    return (
        f"Expect {curve.column or 'loss'!r} to end at {loss_text(chosen.loss.value)} {curve.unit} (90% "
        f"interval {words.interval_text(chosen.loss)}), against {loss_text(planned.value)} as planned."
    )


def _reason(comparison: Comparison, chosen: Candidate) -> str:
    """Why the advice is what it is, or how the user's own choice stands to it."""
    if comparison.recommended is None:
        return ""
    if chosen is comparison.recommended:
        return comparison.reason
    if not (objection := comparison.objection(chosen)):
        return "Your choice would end about as low as the advice."
    return f"Your choice {objection}. For the advice, leave out --method, --lr-multiplier and --to-cooldown."


def _how_to_load(history: History, chosen: Candidate, saved: Path) -> str:
    """The lines that load a saved schedule into the user's trainer."""
    source = history.curve.source if history.curve and not history.run else ""
    run, checkpoints, steps = saved_run(source), saved_checkpoints(source), chosen.schedule.steps
    resume = repr(checkpoints.get(chosen.start, f"CHECKPOINT_OF_STEP_{chosen.start}"))
    imports = ["from lrplan.scheduler import Schedule"]
    load = f"schedule = Schedule.from_json(open({str(saved)!r}).read())"
    if run and run.trainer == LIGHTNING:
        imports.append("from lrplan.scheduler.integrations.lightning import BranchCheckpoint")
        load += "  # give it to your ScheduleLR"
        arguments = f"max_steps={steps}, callbacks=[..., BranchCheckpoint(schedule)]"
        code = [
            f"trainer = Trainer(..., {arguments})  # log to a new folder",
            f"trainer.fit(..., ckpt_path={resume})",
        ]
    elif checkpoints:
        imports.append("from lrplan.scheduler.integrations.transformers import ScheduledTrainer")
        arguments = f"with max_steps={steps} and a new output_dir"
        code = [f"trainer = ScheduledTrainer(..., schedule=schedule)  # {arguments}"]
        code.append(f"trainer.train(resume_from_checkpoint={resume})")
    else:
        imports[0] += ", ScheduleLR"
        code = ["scheduler = ScheduleLR(optimizer, schedule)  # then load its state and the optimizer's"]
    base = "" if history.base_lr is None else f" of {history.base_lr:.10g}"
    advice = prose(f"The schedule is saved. Keep the base learning rate{base}, and run this:")
    return "\n    ".join([advice, *imports, load, *code])
