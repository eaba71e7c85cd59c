from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, Logs, about
from lrplan.cli.flags.history import HistoryFlags
from lrplan.cli.flags.logs import read_logs
from lrplan.cli.render.output import answer
from lrplan.train.settings.declare import warn


def report(
    *logs: Logs,
    out: Annotated[Path, about("The page. An earlier report is replaced; no other file is.")],
    to_steps: Annotated[int | None, about("The length to plan for.", "twice that of the run")] = None,
    known: HistoryFlags = HistoryFlags(),
    json: Json = False,
) -> None:
    """Write one HTML page, which opens with no network: how to continue, the runs, and their charts.

    Give --warmup for logs that begin after it; the other schedule flags are for a log with no learning rates.
    """
    from lrplan.analysis import compare
    from lrplan.analysis.planning.history import History
    from lrplan.analysis.report.labels import labelled_tree, name_of
    from lrplan.analysis.report.page import check_destination, write_report
    from lrplan.cli.render.command_lines import Commands

    check_destination(out)
    curves = read_logs(logs, known.columns, known.flags)
    tree = labelled_tree(curves)
    if (run := known.run) is not None:
        named = next((entry for entry in tree if entry.curve.name == run), None)
        if named and any(str(entry.number) == run for entry in tree if entry is not named):
            warn(f"--run {run} is taken as a name. For the run with that number, give --run 'run {run}'.")
        run = name_of(tree, run)  # the page's commands pass it on to `plan`, which knows no labels
    comparison = compare(History.of(curves, run).with_facts(weight_decay=known.weight_decay), to_steps)
    write_report(out, tree, comparison, Commands(comparison.history, logs, known.given() | {"run": run}))
    result = {"out": str(out), "logs": [{"name": c.name, "notes": list(c.notes)} for c in curves]}
    answer(json, result, f"Wrote {out}. Open it in a browser.")
