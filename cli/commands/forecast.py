"""`lrplan forecast`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.output import console, print_json

PICTURES = (".png", ".svg", ".pdf")


def forecast(
    *logs: Annotated[str, Parameter(name="LOG")],
    to_steps: int | None = None,
    target_loss: float | None = None,
    plot: Path | None = None,
    run: str | None = None,
    from_step: int | None = None,
    ramp: int = 0,
    parameters: float | None = None,
    tokens_per_step: float | None = None,
    json: bool = False,
    columns: ColumnFlags = ColumnFlags(),
    flags: ScheduleFlags = ScheduleFlags(),
) -> None:
    """Predict the final loss of each method of continuing a run, with its interval and its cost.

    Give --warmup for a log that begins after it. The other schedule flags are for a log with no learning
    rates, or one that stops before its planned end.

    Parameters
    ----------
    logs
        Run folders, or the logs of another trainer, all of one model and data set.
    to_steps
        The step at which the run is to end. Default: twice its planned length.
    target_loss
        Also find the number of steps that reaches this loss.
    plot
        Draw the forecast in this .png, .svg or .pdf file.
    run
        Among several logs, the one to continue: its path, or a part of its name. Default: the longest.
    from_step
        The step to branch at. Default for an extension: where the cooldown begins, or else the end.
    ramp
        An extension reaches its new learning rate gradually, over this many steps.
    parameters
        The size of the model, such as 1.24e8, to say what a gain is worth where the log does not give it.
    tokens_per_step
        The tokens in one update, likewise.
    json
        Print one JSON object.
    """
    from lrplan.analysis import LogError, compare
    from lrplan.analysis.planning.history import History
    from lrplan.analysis.planning.target import steps_to
    from lrplan.cli.render.command_lines import Commands
    from lrplan.cli.render.comparison_json import forecast_json
    from lrplan.cli.render.forecast import labelled, page

    if plot and plot.suffix.lower() not in PICTURES:
        raise FlagError(f"--plot is {plot}. Give a name that ends in one of {', '.join(PICTURES)}.")
    history = History.of(read_logs(logs, columns, flags), run).with_size(parameters, tokens_per_step)
    comparison = compare(history, to_steps, from_step=from_step, ramp=ramp)
    if comparison.why_no_forecast:
        raise LogError(f"{comparison.why_no_forecast} `lrplan plan` ranks the methods without a forecast.")
    target = None if target_loss is None else steps_to(comparison, target_loss)
    commands = Commands(history, logs, vars(columns) | vars(flags) | {"run": run})
    if plot:
        from lrplan.analysis.report.forecast_plot import draw

        plot.parent.mkdir(parents=True, exist_ok=True)
        draw(comparison, labelled(comparison), target_loss).savefig(plot, dpi=110)
        console(stderr=True).print(f"Drew the forecast in {plot}.", soft_wrap=True)
    if json:
        print_json(forecast_json(comparison, commands, target))
    else:
        print(page(comparison, commands, target))
