"""`lrplan plan`."""

from pathlib import Path

from lrplan.cli.output import print_json
from lrplan.cli.schedule_flags import FlagError, ScheduleFlags, write_schedule


def plan(
    run: Path | None = None,
    /,
    *,
    to_steps: int,
    from_step: int | None = None,
    ramp: int = 0,
    method: str | None = None,
    save_schedule: Path | None = None,
    json: bool = False,
    flags: ScheduleFlags | None = None,
) -> None:
    """Compare the ways to train a run for longer than was planned. Trains nothing.

    Give a run folder, or describe another trainer's run with --steps, --lr and the other schedule flags.

    Parameters
    ----------
    run
        The folder of a run.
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
    json
        Print one JSON object.
    """
    from lrplan.cli.plan_options import Request, compare_flags, compare_run
    from lrplan.cli.plan_text import page
    from lrplan.records import Run
    from lrplan.scheduler import METHODS

    flags = flags or ScheduleFlags()
    _check_flags(run, flags, method, save_schedule)
    request = Request(to_steps, METHODS if method is None else (method,), from_step, ramp)
    comparison = compare_run(Run.open(run), request) if run else compare_flags(flags, request)
    if save_schedule:
        write_schedule(comparison.options[0].plan.schedule, save_schedule)
    if json:
        print_json(comparison.to_json())
    else:
        print(page(comparison, save_schedule))


def _check_flags(run: Path | None, flags: ScheduleFlags, method: str | None, save: Path | None) -> None:
    if run and flags.given():
        raise FlagError(
            f"A run's folder holds its schedule and rate, so {', '.join(flags.given())} cannot be given with "
            f"{run}. Give one or the other; the new length is --to-steps."
        )
    if not run and not flags.given():
        raise FlagError(
            "There is nothing to extend. Give a run folder, or describe the run with flags such as "
            "--steps 50000 --warmup 300 --lr 1e-3."
        )
    if save and method is None:
        raise FlagError("--save-schedule writes one schedule. Choose it with --method, such as --method rho.")
    if save and flags.file and save.resolve() == flags.file.resolve():
        raise FlagError(f"{save} is the schedule being extended. Give --save-schedule another name.")
