from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import FromStep, Json, Logs, Ramp, WhichRun, about
from lrplan.cli.flags.history import read_history
from lrplan.cli.flags.logs import ColumnFlags
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags, write_schedule
from lrplan.cli.render.output import print_json


def plan(
    *logs: Logs,
    to_steps: Annotated[int, about("The step at which the longer run ends.")],
    from_step: FromStep = None,
    ramp: Ramp = 0,
    method: Annotated[
        str | None, about("Only this one: same, rho, cooldown, optimal or free.", "all but free")
    ] = None,
    save_schedule: Annotated[Path | None, about("Write the schedule of --method to this JSON file.")] = None,
    grad_norms: Annotated[
        str | None, about("A file or log of measured gradient norms, for the bound.", "constant")
    ] = None,
    run: WhichRun = None,
    json: Json = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """Compare the methods of training a run for longer than was planned. Trains nothing.

    Give a run folder or another trainer's log, which also give a forecast of each method's loss. Or describe
    a run with --steps, --lr and the other schedule flags.
    """
    from lrplan.analysis import compare
    from lrplan.cli.render.command_lines import Commands
    from lrplan.cli.render.comparison_json import plan_json
    from lrplan.cli.render.plan import page
    from lrplan.scheduler import METHODS

    if save_schedule and method is None:
        raise FlagError("--save-schedule writes one schedule. Choose it with --method, such as --method rho.")
    if save_schedule and flags.file and save_schedule.resolve() == flags.file.resolve():
        raise FlagError(f"{save_schedule} is the schedule being extended. Give --save-schedule another name.")
    history = read_history(logs, columns, flags, run)
    if grad_norms:
        history = history.with_grad_norms(grad_norms, columns.step_column)
    methods = METHODS if method is None else (method,)
    comparison = compare(history, to_steps, methods=methods, from_step=from_step, ramp=ramp)
    commands = Commands(history, logs, vars(columns) | vars(flags) | {"run": run, "grad_norms": grad_norms})
    if save_schedule:
        write_schedule(comparison.candidates[0].schedule, save_schedule)
    if json:
        print_json(plan_json(comparison, commands))
    else:
        print(page(comparison, commands, save_schedule))
