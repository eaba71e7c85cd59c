from lrplan.cli.flags import Json, Logs
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.cli.render.output import answer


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
    from lrplan.cli.render.fit_lr import as_json, page

    curves = read_logs(logs, columns, flags, final=True)
    sweep = fit_sweep(curves)
    answer(json, as_json(sweep, curves), page(sweep))
