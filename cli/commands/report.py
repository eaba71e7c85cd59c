"""`lrplan report`"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.cli.render.output import print_json


def report(
    *logs: Annotated[str, Parameter(name="LOG")],
    out: Path,
    to_steps: int | None = None,
    run: str | None = None,
    columns: ColumnFlags | None = None,
    flags: ScheduleFlags | None = None,
    json: bool = False,
) -> None:
    """Write one HTML page, which opens with no network: how to go on, the runs, and their charts.

    Give --warmup for logs that begin after it; the other schedule flags are for a log with no rates.

    Parameters
    ----------
    logs
        Run folders, a sweep's folder, or the logs of another trainer.
    out
        The page. An earlier report is replaced; no other file is.
    to_steps
        The length to plan for. Default: twice that of the run.
    run
        The run to decide on: its name, or a part of that. Default: the one that has got furthest.
    json
        Print one JSON object.
    """
    from lrplan.analysis.logs.columns import ColumnSelection
    from lrplan.analysis.planning.history import History, choose
    from lrplan.analysis.report.page import check_destination, write_report
    from lrplan.analysis.report.runs import run_tree
    from lrplan.cli.plan_logs import compare_curves
    from lrplan.cli.plan_options import Request
    from lrplan.cli.render.command_lines import Origin
    from lrplan.scheduler import METHODS

    check_destination(out)
    columns = columns or ColumnFlags()
    curves = read_logs(logs, columns, flags)
    chosen = choose(curves, run)
    origin = Origin.of(chosen, logs, columns, flags, run)
    to_steps = 2 * History.of(chosen).schedule.steps if to_steps is None else to_steps
    others = [curve for curve in curves if curve is not chosen]
    comparison = compare_curves([chosen, *others], origin, Request(to_steps, METHODS, None, 0))
    outlook = comparison.outlook
    assert outlook is not None
    commands = {option.plan.method: option.command for option in comparison.options}
    if outlook.cool_now and (
        cool := origin.cool_down(outlook.cool_now.start, outlook.cool_now.schedule.steps)
    ):
        commands["cool"] = cool
    notes = next(option.notes for option in comparison.options if option.way is outlook.recommended)
    tree = run_tree(curves, logs, ColumnSelection(loss=columns.loss_column, step=columns.step_column))
    write_report(out, tree, outlook, commands, notes)
    if json:
        print_json({"out": str(out), "logs": [{"name": c.name, "notes": list(c.notes)} for c in curves]})
    else:
        print(f"Wrote {out}. Open it in a browser.")
