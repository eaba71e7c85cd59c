from lrplan.cli.flags import Json, Logs
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.cli.render.fit_lr import answer, as_json, details
from lrplan.cli.render.output import print_json


def fit_lr(
    *logs: Logs,
    columns: ColumnFlags | None = None,
    flags: ScheduleFlags | None = None,
    json: Json = False,
) -> None:
    """Find the best learning rate of each schedule in a finished sweep.

    Fits A/lr + B*lr + C to the final losses near the minimum, and compares that with the bound's prediction.
    Give --warmup for logs that begin after it. The other schedule flags are for a log with no learning rates.
    """
    from lrplan.analysis import fit_sweep

    curves = read_logs(logs, columns, flags, final=True)
    sweep = fit_sweep(curves)
    if json:
        print_json(as_json(sweep, curves))
    else:
        print(answer(sweep), details(sweep), sep="\n\n")
