"""`lrplan report`"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from lrplan.cli.log_flags import ColumnFlags, read_logs
from lrplan.cli.output import print_json
from lrplan.cli.schedule_flags import ScheduleFlags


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
    from lrplan.analysis.outlook import outlook
    from lrplan.analysis.outlook_history import choose
    from lrplan.analysis.report import check_destination, write_report
    from lrplan.analysis.report_runs import run_tree
    from lrplan.cli.plan_commands import Origin
    from lrplan.records.branching import missing_checkpoint

    check_destination(out)
    curves = read_logs(logs, columns, flags)
    origin = Origin.of(choose(curves, run), logs, columns, flags, among_several=len(curves) > 1)
    view = outlook(curves, to_steps, name=run, done=origin.run.status().step if origin.run else None)
    commands = {way.method: origin.extend(way.method, way.schedule.steps) for way in view.ways}
    if view.cool_now and (cool := origin.cool_down(view.cool_now.start, view.cool_now.schedule.steps)):
        commands["cool"] = cool
    obstacle = origin.run and missing_checkpoint(origin.run, view.ways[0].start)
    tree = run_tree(curves, logs, columns.step_column if columns else None)
    write_report(out, tree, view, commands, [obstacle] if obstacle else [])
    if json:
        print_json({"out": str(out), "logs": [{"name": c.name, "notes": list(c.notes)} for c in curves]})
    else:
        print(f"Wrote {out}. Open it in a browser.")
