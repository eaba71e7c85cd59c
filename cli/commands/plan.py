from dataclasses import replace
from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, Logs, TokensPerStep, about
from lrplan.cli.flags.history import HistoryFlags
from lrplan.cli.flags.schedule import FlagError, write_schedule
from lrplan.cli.flags.train import ExtensionFlags, gather
from lrplan.cli.render.log_notes import notes_before_a_refusal
from lrplan.cli.render.output import print_json
from lrplan.train.settings.config import Extension


def plan(
    *logs: Logs,
    extension: ExtensionFlags = ExtensionFlags(),
    save_schedule: Annotated[Path | None, about("Write the new schedule to this JSON file.")] = None,
    grad_norms: Annotated[str | None, about("A file or log of gradient norms, for the bound.")] = None,
    tokens_per_step: TokensPerStep = None,
    known: HistoryFlags = HistoryFlags(),
    verbose: Annotated[bool, about("Also compare all methods, and show every note.")] = False,
    json: Json = False,
) -> None:
    """Say how to train a run for longer than was planned, and what loss to expect. Trains nothing.

    Give a run folder, a sweep's folder or another trainer's log. Or, for advice on less evidence, describe a
    run with --steps, --lr and the other schedule flags.
    """
    from lrplan.analysis import compare
    from lrplan.cli.render.command_lines import Commands
    from lrplan.cli.render.comparison_json import plan_json
    from lrplan.cli.render.plan import page

    new, columns, file = Extension(**gather(None, extension)), known.columns, known.flags.file
    if save_schedule and file and save_schedule.resolve() == file.resolve():
        raise FlagError(f"{save_schedule} is the schedule being extended. Give --save-schedule another name.")
    of_logs = replace(columns, step_column=None, stage=None) if grad_norms and not logs else columns
    history = replace(known, columns=of_logs).read(logs, summary=verbose or json, notes=json)
    history = history.with_facts(tokens_per_step=tokens_per_step)
    with notes_before_a_refusal(history.logs, printed=json):
        if grad_norms:
            history = history.with_grad_norms(grad_norms, columns.step_column, columns.stage)
        steps = history.length(new.to_steps, new.to_tokens, new.hours, new.from_step)
        comparison = compare(history, steps, **new.choices())
    by_hand = {"lr_multiplier": new.lr_multiplier, "to_cooldown": new.to_cooldown} if new.method else {}
    commands = Commands(history, logs, known.given() | {"grad_norms": grad_norms}, by_hand)
    if save_schedule:
        if comparison.chosen is None:
            raise FlagError(f"There is no advice to save. {comparison.reason}")
        write_schedule(comparison.chosen.schedule, save_schedule)
    if json:
        print_json(plan_json(comparison, commands))
    else:
        print(page(comparison, commands, save_schedule, verbose))
