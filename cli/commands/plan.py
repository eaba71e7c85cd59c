"""`lrplan plan`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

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
    columns: ColumnFlags | None = None,
    flags: ScheduleFlags | None = None,
) -> None:
    """Compare the ways to train a run for longer than was planned. Trains nothing.

    Give a run folder or another trainer's log, which also give a forecast of each way's loss. Or describe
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
        Reach the new rate gradually, over this many steps.
    method
        Show only this way: same, rho, cooldown or optimal; or free, which optimises every step.
    save_schedule
        Write the schedule of --method to this JSON file, for another trainer to load.
    grad_norms
        Measured gradient norms for the bound: a file with one for each step, or a log or run folder with
        such a column. Not with a RUN, which `extend` trains without them.
    run
        Among several logs, the name of the one to extend, or a part of it. Default: the longest.
    json
        Print one JSON object.
    """
    from lrplan.cli.plan_logs import compare_logs
    from lrplan.cli.plan_options import Request, compare_flags
    from lrplan.cli.render.plan import page
    from lrplan.scheduler import METHODS

    flags = flags or ScheduleFlags()
    if not logs:
        _check_without_logs(flags, columns, run)
    _check_saving(flags, method, save_schedule)
    request = Request(to_steps, METHODS if method is None else (method,), from_step, ramp, grad_norms)
    comparison = compare_logs(logs, columns, flags, run, request) if logs else compare_flags(flags, request)
    if save_schedule:
        write_schedule(comparison.options[0].plan.schedule, save_schedule)
    if json:
        print_json(comparison.to_json())
    else:
        print(page(comparison, save_schedule))


def _check_without_logs(flags: ScheduleFlags, columns: ColumnFlags | None, run: str | None) -> None:
    if not flags.given():
        raise FlagError(
            "There is nothing to extend. Give a run folder or a log, or describe the run with flags such as "
            "--steps 50000 --warmup 300 --lr 1e-3."
        )
    if run is not None or columns not in (None, ColumnFlags()):
        raise FlagError("--run and the column flags choose within logs. Give the logs, or leave them out.")


def _check_saving(flags: ScheduleFlags, method: str | None, save: Path | None) -> None:
    if save and method is None:
        raise FlagError("--save-schedule writes one schedule. Choose it with --method, such as --method rho.")
    if save and flags.file and save.resolve() == flags.file.resolve():
        raise FlagError(f"{save} is the schedule being extended. Give --save-schedule another name.")
