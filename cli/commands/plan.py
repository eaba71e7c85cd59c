"""`lrplan plan`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from lrplan.cli.flags.history import read_history
from lrplan.cli.flags.logs import ColumnFlags
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags, write_schedule
from lrplan.cli.render.output import print_json


def plan(
    *logs: Annotated[str, Parameter(name="RUN|LOG")],
    to_steps: int,
    from_step: int | None = None,
    ramp: int = 0,
    method: str | None = None,
    save_schedule: Path | None = None,
    grad_norms: str | None = None,
    run: str | None = None,
    json: bool = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """Compare the methods of training a run for longer than was planned. Trains nothing.

    Give a run folder or another trainer's log, which also give a forecast of each method's loss. Or describe
    a run with --steps, --lr and the other schedule flags.

    Parameters
    ----------
    logs
        The folder of a run, or a log. More logs of the same model, such as its parent's, join the forecast.
    to_steps
        The step at which the longer run ends.
    from_step
        The step to branch at. Default: where the cooldown begins, or else the end.
    ramp
        Reach the new learning rate gradually, over this many steps.
    method
        Show only this method: same, rho, cooldown or optimal; or free, which optimises every step.
    save_schedule
        Write the schedule of --method to this JSON file, for another trainer to load.
    grad_norms
        Measured gradient norms for the bound: a file with one for each step, or a log or run folder with
        such a column. Not with a RUN, which `extend` trains without them.
    run
        Among several logs, the one to extend: its name or path, or a part of its name. Default: the longest.
    json
        Print one JSON object.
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
