from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.flags.train import TargetFlags, gather
from lrplan.cli.flags.values import check_picture
from lrplan.cli.render.output import console, print_json
from lrplan.train.sweep.axes import ScaleTarget


def scale(
    *runs: Annotated[str, about("Sweeps, runs, other trainers' logs, or a table of runs.", name="RUNS")],
    target: TargetFlags = TargetFlags(),
    plot: Annotated[Path | None, about("Draw the runs and the trends in this .png, .svg or .pdf.")] = None,
    json: Json = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """From small runs, find the learning rate, batch size, weight decay and final loss of a large one.

    A table has the columns parameters, tokens, batch_tokens, lr and loss, and may have weight_decay.
    The schedule flags are for logs with no learning rates.
    """
    from lrplan.analysis import LossCurve
    from lrplan.analysis.sweeps.scale.sources import gather_runs
    from lrplan.cli.render.scale import page
    from lrplan.train.sweep.scaled import scale_up

    if not runs:
        raise FlagError("No runs were given. Give a sweep's folder, run folders, logs or a table.")
    check_picture(plot)
    wanted = ScaleTarget(**gather(None, target))
    wanted.require_one_of_each()
    curves: list[LossCurve] = []

    def read(logs: list[str]) -> list[LossCurve]:
        curves.extend(read_logs(logs, columns, flags, final=True))
        return curves

    found = scale_up(gather_runs(runs, read), wanted)
    if plot:
        from lrplan.analysis.report.pictures import save_picture
        from lrplan.analysis.report.scale_plot import draw

        save_picture(draw(found.advice), plot)
        console(stderr=True).print(f"Drew the runs and the trends in {plot}.", soft_wrap=True)
    if json:
        logs = [{"name": curve.name, "notes": list(curve.notes)} for curve in curves]
        print_json(found.advice.to_json() | {"command": found.command, "logs": logs})
    else:
        print(page(found))
