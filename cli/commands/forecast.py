"""`lrplan forecast`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags.logs import ColumnFlags
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.output import console, print_json

if TYPE_CHECKING:
    from lrplan.analysis import LossCurve
    from lrplan.cli.render.forecast import Endings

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
    columns: ColumnFlags | None = None,
    flags: ScheduleFlags | None = None,
) -> None:
    """Predict the final loss of each way to go on with a run, with its interval and its cost.

    Give --warmup for a log that begins after it. The other schedule flags are for a log with no rates, or
    one that stops before its planned end.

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
        Among several logs, the name of the one to go on with, or a part of it. Default: the longest.
    from_step
        The step to branch at. Default for an extension: where the cooldown begins, or else the end.
    ramp
        An extension reaches its new rate gradually, over this many steps.
    parameters
        The size of the model, such as 1.24e8, to say what a gain is worth where the log does not give it.
    tokens_per_step
        The tokens in one update, likewise.
    json
        Print one JSON object.
    """
    from lrplan.analysis import LogError
    from lrplan.analysis.planning.history import History
    from lrplan.cli.plan_logs import compare_curves, gather
    from lrplan.cli.plan_options import Request
    from lrplan.cli.render.forecast import Endings
    from lrplan.scheduler import METHODS

    if plot and plot.suffix.lower() not in PICTURES:
        raise FlagError(f"--plot is {plot}. Give a name that ends in one of {', '.join(PICTURES)}.")
    (curve, *others), origin = gather(logs, columns, flags, run)
    planned = History.of(curve).schedule.steps
    to_steps = 2 * planned if to_steps is None else to_steps
    if to_steps <= planned and ramp:
        raise FlagError(
            f"--ramp is for an extension, and --to-steps {to_steps} is not past the planned end, step "
            f"{planned}. Leave it out, or give more steps."
        )
    request = Request(to_steps, METHODS if to_steps > planned else (), from_step, ramp)
    comparison = compare_curves([_sized(curve, parameters, tokens_per_step), *others], origin, request)
    if comparison.why_no_forecast:
        raise LogError(f"{comparison.why_no_forecast} `lrplan plan` ranks the ways without a forecast.")
    endings = Endings.of(comparison, request, target_loss)
    if plot:
        _save_plot(endings, plot)
    if json:
        print_json(endings.to_json())
    else:
        print(endings.page())


def _sized(curve: "LossCurve", parameters: float | None, tokens_per_step: float | None) -> "LossCurve":
    from lrplan.scheduler.checks import positive

    if parameters is not None:
        curve = replace(curve, parameters=round(positive("--parameters", parameters)))
    if tokens_per_step is not None:
        curve = replace(curve, tokens_per_step=positive("--tokens-per-step", tokens_per_step))
    return curve


def _save_plot(endings: "Endings", file: Path) -> None:
    from lrplan.analysis.report.forecast_plot import draw

    file.parent.mkdir(parents=True, exist_ok=True)
    draw(endings.outlook, endings.labelled(), endings.target.loss if endings.target else None).savefig(
        file, dpi=110
    )
    console(stderr=True).print(f"Drew the forecast in {file}.", soft_wrap=True)
