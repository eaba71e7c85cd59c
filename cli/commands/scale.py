from dataclasses import replace
from itertools import cycle
from typing import Annotated, Any

from lrplan.cli.flags import Json, Plot, about
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.flags.train import TargetFlags, gather
from lrplan.cli.render.output import print_json
from lrplan.train.settings.declare import flag
from lrplan.train.sweep.axes import AMOUNT, ScaleTarget


def scale(
    *runs: Annotated[str, about("Sweeps, runs, other trainers' logs, or a table of runs.", name="RUNS")],
    target: TargetFlags = TargetFlags(),
    plot: Plot = None,
    parameters: Annotated[str | None, about("Logs' sizes, such as 124M, or 30M,30M,124M for each.")] = None,
    tokens_per_step: Annotated[str | None, about("Logs' batch sizes in tokens, in the same way.")] = None,
    json: Json = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """From small runs, find the size, learning rate, batch size, weight decay and final loss of a large one.

    A table has the columns parameters, tokens and loss, and may have batch_tokens, lr and weight_decay.
    The schedule flags are for logs with no learning rates.
    """
    from lrplan.analysis import LossCurve
    from lrplan.analysis.sweeps.scale.sources import gather_runs
    from lrplan.cli.render.scale import page
    from lrplan.train.sweep.scaled import scale_up

    if not runs:
        raise FlagError("No runs were given. Give a sweep's folder, run folders, logs or a table.")
    wanted = ScaleTarget(**gather(None, target))
    wanted.require_one_of_each()
    curves: list[LossCurve] = []

    def read(logs: list[str]) -> list[LossCurve]:
        curves.extend(read_logs(logs, columns, flags, final=True))
        for name, text in (("parameters", parameters), ("tokens_per_step", tokens_per_step)):
            counts: list[Any] = [AMOUNT.check(name, word) for word in text.split(",")] if text else []
            if len(counts) not in (0, 1, len(curves)):
                raise FlagError(f"{flag(name)} has {len(counts)} values. Give one, or one for each log.")
            for at, count in zip(range(len(curves)), cycle(counts)):
                curves[at] = replace(curves[at], **{name: count})
        return curves

    gathered = gather_runs(runs, read)
    if (parameters or tokens_per_step) and not curves:
        raise FlagError("--parameters and --tokens-per-step are for logs. The target's flags begin --to-.")
    advice, command = scale_up(gathered, wanted)
    if plot:
        from lrplan.analysis.report.pictures import save_picture
        from lrplan.analysis.report.scale_plot import draw

        save_picture(draw(advice), plot)
    if json:
        logs = [{"name": curve.name, "notes": list(curve.notes)} for curve in curves]
        shortage = next((note for note in advice.notes if note.kind == "shortage"), None)
        print_json(advice.to_json() | {"command": command, "shortage": shortage, "logs": logs})
    else:
        print(page(advice, command))
