"""From the logs on the command line to the ways to go on, for `plan` and `forecast`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.plan_options import Comparison, Option, Request, run_options
from lrplan.cli.render.command_lines import Origin, own_run
from lrplan.records import Run, RunError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from lrplan.analysis import LossCurve


def compare_logs(
    logs: Sequence[str], columns: ColumnFlags | None, flags: ScheduleFlags, name: str | None, request: Request
) -> Comparison:
    """A run of ours has its schedule apart from its log, so it gets its ways whatever state that is in."""
    folder = own_run(logs[0]) if len(logs) == 1 and name is None else None
    if folder is None:
        return compare_curves(*gather(logs, columns, flags, name), request)
    if flags.given():
        raise FlagError(
            f"A run's folder holds its schedule and rate, so {', '.join(flags.given())} cannot be given with "
            f"{folder}. Give one or the other; the new length is --to-steps."
        )
    run = Run.open(folder)
    origin = Origin(run)
    bare = Comparison(run.schedule, run.lr, origin, run_options(origin, request))
    if not run.metrics_path.exists():
        return replace(bare, why_no_forecast="The run has logged no loss yet.")
    from lrplan.analysis import LogError, read_curve

    columns = columns or ColumnFlags()
    try:
        curve = read_curve(folder, loss=columns.loss_column, step=columns.step_column)
    except (LogError, RunError) as error:
        return replace(bare, why_no_forecast=str(error))
    return compare_curves([_with_size(curve, run)], origin, request)


def gather(
    logs: Sequence[str | Path], columns: ColumnFlags | None, flags: ScheduleFlags | None, name: str | None
) -> "tuple[list[LossCurve], Origin]":
    """The curves, with the one that is to go on first, and where that one is from."""
    from lrplan.analysis.planning.history import choose

    curves = read_logs(logs, columns, flags)
    chosen = choose(curves, name)
    origin = Origin.of(chosen, logs, columns, flags, name)
    others = [curve for curve in curves if curve is not chosen]
    return [_with_size(chosen, origin.run) if origin.run else chosen, *others], origin


def compare_curves(curves: "Sequence[LossCurve]", origin: Origin, request: Request) -> Comparison:
    """The ways in which the first curve can go on, by a forecast from them all."""
    from lrplan.analysis.planning.comparison import outlook
    from lrplan.analysis.planning.history import History

    # A run of ours goes on from its newest checkpoint, though its log may be ahead of that.
    done = max(origin.run.checkpoints.steps(), default=None) if origin.run else None
    norms: ArrayLike = 1.0
    notes: tuple[str, ...] = ()
    if request.grad_norms and not origin.run:
        norms, notes = request.norms(History.of(curves[0]).schedule.steps, origin.flags.get("--step-column"))
    seen = outlook(
        curves,
        request.to_steps,
        name=curves[0],
        methods=request.methods,
        from_step=request.from_step,
        ramp=request.ramp,
        done=done,
        grad_norms=norms,
    )
    history = seen.history
    if origin.run:
        options = [
            replace(o, way=way) for o, way in zip(run_options(origin, request), seen.ways, strict=True)
        ]
    else:
        options = [
            Option(
                plan=way.plan,
                base_lr=history.base_lr,
                given_up=max(history.done - way.start, 0),
                notes=(*notes, *way.plan.notes),
                command=request.command(origin, way.method),
                way=way,
            )
            for way in seen.ways
        ]
    return Comparison(history.schedule, history.base_lr, origin, options, seen, seen.why_no_forecast)


def _with_size(curve: "LossCurve", run: Run) -> "LossCurve":
    from lrplan.models import ModelConfig

    return replace(curve, parameters=ModelConfig(**run.model).parameters)
