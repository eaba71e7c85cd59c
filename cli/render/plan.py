"""The page that `plan` prints: the answer first. Prose wraps at 80 columns; a command is never broken."""

from pathlib import Path

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.planning.history import History
from lrplan.cli.render import comparison as words
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.output import wrap
from lrplan.cli.render.own_trainer import how_to_load
from lrplan.cli.render.plan_details import details
from lrplan.cli.render.rollback import rollback_text

_LONG_NAME = 50  # a longer one would bury the answer, and is given further down


def page(comparison: Comparison, commands: Commands, saved: Path | None, verbose: bool) -> str:
    chosen = comparison.chosen
    parts = [wrap(words.no_extension(comparison))] if comparison.recommended is None else []
    parts.append(rollback_text(comparison.history))
    if chosen:
        parts += [
            wrap(f"{_action(comparison.history, chosen)} {_outcome(comparison, chosen)}"),
            wrap(comparison.reason) if chosen is comparison.recommended else "",
            how_to_load(comparison.history, chosen, saved) if saved else f"    {commands(chosen)}",
            _others(comparison, chosen, commands),
        ]
    parts += details(comparison, commands) if verbose else []
    lines = [
        _understood(comparison.history),
        words.notes(comparison, [chosen, comparison.cool_now][: 1 + verbose], verbose),
    ]
    if comparison.history.run and chosen and not saved:
        lines.append("On several GPUs: torchrun --standalone --nproc-per-node gpu -m lrplan.cli ...")
    if comparison.recommended:
        lines += [] if verbose else ["--verbose compares all methods."]
    elif not chosen and comparison.history.health.kind == "diverged" and comparison.candidates[0].start:
        start = comparison.candidates[0].start
        lines.append(f"--lr-multiplier 0.5 plans from step {start:,} at half the base learning rate.")
    return "\n\n".join(filter(None, [*parts, "\n".join(filter(None, lines))]))


def _action(history: History, chosen: Candidate) -> str:
    plan, end = chosen.plan, chosen.schedule.steps
    lr = f"{plan.rho:.3g} times your base learning rate"
    if history.base_lr:
        times = f" ({plan.rho:.3g} times the base)" if plan.rho != 1 else ""
        lr = f"a learning rate of {history.lr(plan.rho):.3g}{times}"
    move = f"ramp over {plan.ramp:,} steps to {lr}" if plan.ramp else f"train at {lr}"
    cool = f", and cool down over the last {plan.cooldown_steps:,} steps ({plan.shape})" * bool(
        plan.cooldown_steps
    )
    name = history.name if 0 < len(history.name) <= _LONG_NAME else "the run"
    wait = ""
    if history.curve and history.done < plan.start:
        wait = f" Let it train on to step {plan.start:,}, then plan again."
        if history.run and (status := history.run.status()).state == "failed":
            wait = (
                f" It failed after step {status.step:,}, before step {plan.start:,}. First repeat its "
                "command, which resumes it or says how to roll back."
            )
    return (
        f"Extend {name} to {end:,} steps by the method {plan.method}.{wait} From the "
        f"checkpoint of step {plan.start:,}, {move}{cool}."
    )


def _outcome(comparison: Comparison, chosen: Candidate) -> str:
    cost, curve = f"That is {words.cost_text(chosen)}.", comparison.history.curve
    if not (chosen.loss and curve):
        why = comparison.why_no_forecast
        return f"{cost} There is no forecast of the loss. {why}" if why and comparison.recommended else cost
    return (
        f"{cost} Expect {curve.column or 'loss'!r} to end at {words.loss_text(chosen)} {curve.unit} (90% "
        f"interval {words.interval_text(chosen)}), against {words.loss_text(comparison.as_planned)} as "
        "planned."
    )


def _others(comparison: Comparison, chosen: Candidate, commands: Commands) -> str:
    """How the other choices stand to the advice."""
    best, short = comparison.recommended, comparison.extendable
    if best is None:
        return ""
    if chosen is not best:
        verdict = (
            "The two are too close to tell apart."
            if comparison.is_close(chosen)
            else (f"Against it, this choice would waste about {chosen.regret:.0f}% of the compute.")
        )
        return wrap(f"The advice is auto. {comparison.reason} {verdict}") + f"\n    {commands(best)}"
    lines = [words.too_close(comparison)]
    if worse := [
        f"{each.method} {each.regret:.0f}%" for each in comparison.fixed if not comparison.is_close(each)
    ]:
        lines.append(f"Compute that other methods would waste: {', '.join(worse)}.")
    if short:
        cost = (
            "too little to tell"
            if comparison.is_close(short)
            else f"about {short.regret:.0f}% of the compute"
        )
        fraction = short.plan.cooldown_steps / short.schedule.steps
        lines.append(
            f"To stay extendable, ask for --to-cooldown {fraction:.2g}: it costs {cost}, and a later "
            f"extension gives up {short.plan.cooldown_steps:,} steps, not {best.plan.cooldown_steps:,}."
        )
    return wrap(" ".join(filter(None, lines)))


def _understood(history: History) -> str:
    schedule, usual = history.schedule, history.schedule.branch_step
    text = f"The run is {history.name}. " if len(history.name) > _LONG_NAME else ""
    text += f"{'Its' if history.name else 'Assumed'} schedule: {schedule.describe(history.base_lr or 1.0)}."
    if history.run and (status := history.run.status()).state != "finished":
        text += f" It has not finished ({status.state}, at step {status.step:,})."
    if (
        history.checkpoints
        and usual <= history.done
        and usual not in (*history.checkpoints, *history.damaged)
    ):
        text += f" It has no checkpoint at step {usual:,}, where an extension would usually branch."
    return wrap(text)
