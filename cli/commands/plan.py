from dataclasses import replace
from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import FromStep, Json, Logs, Ramp, TokensPerStep, WeightDecay, WhichRun, about
from lrplan.cli.flags.history import read_history
from lrplan.cli.flags.logs import ColumnFlags
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags, write_schedule
from lrplan.cli.render.output import print_json
from lrplan.train.settings.declare import TOKENS


def plan(
    *logs: Logs,
    to_steps: Annotated[int | None, about("The step at which the longer run ends.")] = None,
    to_tokens: Annotated[str | None, about("Or its length in tokens, such as 20B.")] = None,
    hours: Annotated[float | None, about("Or the hours to train, at the log's pace.")] = None,
    from_step: FromStep = None,
    ramp: Ramp = None,
    method: Annotated[str | None, about("auto, same, rho, cooldown or optimal.", "the advice")] = None,
    lr_multiplier: Annotated[float | None, about("Set the factor on the base learning rate by hand.")] = None,
    to_cooldown: Annotated[
        float | None, about("Set the new cooldown by hand, as a fraction of --to-steps.")
    ] = None,
    save_schedule: Annotated[Path | None, about("Write the new schedule to this JSON file.")] = None,
    grad_norms: Annotated[str | None, about("A file or log of gradient norms, for the bound.")] = None,
    weight_decay: WeightDecay = None,
    tokens_per_step: TokensPerStep = None,
    run: WhichRun = None,
    verbose: Annotated[bool, about("Also compare all methods, and show every note.")] = False,
    json: Json = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """Say how to train a run for longer than was planned, and what loss to expect. Trains nothing.

    Give a run folder, a sweep's folder or another trainer's log. Or, for advice on less evidence, describe a
    run with --steps, --lr and the other schedule flags.
    """
    from lrplan.analysis import compare
    from lrplan.cli.render.command_lines import Commands
    from lrplan.cli.render.comparison_json import plan_json
    from lrplan.cli.render.plan import page

    if save_schedule and flags.file and save_schedule.resolve() == flags.file.resolve():
        raise FlagError(f"{save_schedule} is the schedule being extended. Give --save-schedule another name.")
    of_logs = replace(columns, step_column=None, stage=None) if grad_norms and not logs else columns
    history = read_history(logs, of_logs, flags, run, summary=verbose or json)
    history = history.with_facts(weight_decay=weight_decay, tokens_per_step=tokens_per_step)
    if grad_norms:
        history = history.with_grad_norms(grad_norms, columns.step_column, columns.stage)
    tokens = None if to_tokens is None else TOKENS.check("to_tokens", to_tokens)
    comparison = compare(
        history,
        history.length(to_steps, tokens, hours, from_step),
        method=method,
        from_step=from_step,
        ramp=ramp,
        lr_multiplier=lr_multiplier,
        cooldown=to_cooldown,
    )
    given = vars(columns) | vars(flags) | {"run": run, "grad_norms": grad_norms, "weight_decay": weight_decay}
    by_hand = {"lr_multiplier": lr_multiplier, "to_cooldown": to_cooldown}
    commands = Commands(history, logs, given, by_hand if method else {})
    if save_schedule:
        if comparison.chosen is None:
            raise FlagError(f"There is no advice to save. {comparison.reason}")
        write_schedule(comparison.chosen.schedule, save_schedule)
    if json:
        print_json(plan_json(comparison, commands))
    else:
        print(page(comparison, commands, save_schedule, verbose))
