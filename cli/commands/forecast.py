from typing import Annotated

from lrplan.cli.flags import Json, Logs, Plot, TokensPerStep, about
from lrplan.cli.flags.history import HistoryFlags
from lrplan.cli.flags.logs import read_logs
from lrplan.cli.render.output import print_json
from lrplan.train.settings.declare import warn


def forecast(
    *logs: Logs,
    to_steps: Annotated[int | None, about("The step at which the run is to end.", "twice its length")] = None,
    target_loss: Annotated[float | None, about("Also find the length that reaches this loss.")] = None,
    plot: Plot = None,
    from_step: Annotated[int | None, about("The step to branch at.", "where the cooldown begins")] = None,
    ramp: Annotated[int | None, about("Steps to reach the new learning rate.", "as for `plan`")] = None,
    parameters: Annotated[int | None, about("The model's size, to value a gain.", "the log's")] = None,
    tokens_per_step: TokensPerStep = None,
    known: HistoryFlags = HistoryFlags(),
    json: Json = False,
) -> None:
    """Predict the final loss of each method of continuing a run, with its interval and its cost.

    Give --warmup for a log that begins after it. The other schedule flags are for a log with no learning
    rates, or one that stops before its planned end.
    """
    from lrplan.analysis import LogError, compare
    from lrplan.analysis.planning.history import MOST_STEPS, History
    from lrplan.analysis.planning.target import steps_to
    from lrplan.cli.render.command_lines import Commands
    from lrplan.cli.render.comparison import no_extension, prose
    from lrplan.cli.render.comparison_json import forecast_json
    from lrplan.cli.render.forecast import labelled, page

    if (to_steps or 0) > MOST_STEPS:
        raise LogError(f"A forecast reaches at most {MOST_STEPS:,} steps. Give a lower --to-steps.")
    history = History.of(read_logs(logs, known.columns, known.flags), known.run)
    facts = {"parameters": parameters, "tokens_per_step": tokens_per_step, "weight_decay": known.weight_decay}
    history = history.with_facts(**facts)
    comparison = compare(history, to_steps, from_step=from_step, ramp=ramp, may_end_early=True)
    commands = Commands(history, logs, known.given())
    if history.failed:
        verdict = f"{no_extension(comparison)} {comparison.why_no_forecast}"
        if history.health.severe:
            raise LogError(verdict)
        if plot:
            warn(f"There is no forecast to draw in {plot}.")
        return print_json(forecast_json(comparison, commands, None)) if json else print(prose(verdict))
    if comparison.why_no_forecast:
        raise LogError(f"{comparison.why_no_forecast} `lrplan plan` ranks the methods without a forecast.")
    target = None if target_loss is None else steps_to(comparison, target_loss)
    if plot:
        from lrplan.analysis.report.forecast_plot import draw
        from lrplan.analysis.report.pictures import save_picture

        save_picture(draw(comparison, labelled(comparison), target_loss), plot)
    if json:
        print_json(forecast_json(comparison, commands, target))
    else:
        print(page(comparison, commands, target))
