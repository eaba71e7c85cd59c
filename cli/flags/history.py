"""From the logs and flags on the command line to the run that is to be continued."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags

if TYPE_CHECKING:
    from lrplan.analysis.planning.history import History


def read_history(
    logs: Sequence[str], columns: ColumnFlags, flags: ScheduleFlags, run: str | None, summary: bool = True
) -> "History":
    from lrplan.analysis.planning.history import History
    from lrplan.records.run import Run, run_folder

    if not logs:
        if not flags.given():
            raise FlagError(
                "There is nothing to extend. Give a run folder or a log, or describe the run with flags such "
                "as --steps 50000 --warmup 300 --lr 1e-3."
            )
        if run is not None or columns != ColumnFlags():
            raise FlagError(
                "--run and the column flags choose within logs. Give the logs, or leave them out."
            )
        schedule = flags.build()
        return History(schedule, flags.lr, done=schedule.steps)
    folder = run_folder(logs[0]) if len(logs) == 1 and (run, columns.stage) == (None, None) else None
    if folder is None:
        return History.of(read_logs(logs, columns, flags, summary=summary), run)
    if flags.given():
        raise FlagError(
            f"A run's folder holds its schedule and learning rate, so {', '.join(flags.given())} cannot be "
            f"given with {folder}. The new length is --to-steps, and the new cooldown --to-cooldown."
        )
    return History.of_run(Run.open(folder), columns.loss_column, columns.step_column, columns.lr_column)
