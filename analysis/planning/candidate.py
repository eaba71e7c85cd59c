"""A plan for a run, with what it costs and the loss at which it would end."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.history import History
from lrplan.scheduler import Plan, Schedule
from lrplan.scheduler.extension import FINISH
from lrplan.scheduler.words import lr_text

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast

LEVEL = 0.9  # of every interval


class Loss(NamedTuple):
    """A forecast in the unit of the curve, and its 90% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Candidate:
    """`schedule` goes into a `LambdaLR`, at the run's base learning rate, from the checkpoint of `start`."""

    plan: Plan
    steps_to_train: int  # from the branch, or from where the run is now if that is earlier
    given_up: int  # finished updates that the branch does not keep
    hours: float | None  # for the steps to train, at the log's pace; None where it has no times
    loss: Loss | None  # at the end; None where there is no forecast
    notes: tuple[Note, ...]
    # Of an extension: the percentage of compute that it would waste against `auto`. None past its limits.
    regret: float | None = None

    @property
    def method(self) -> str:
        return self.plan.method

    @property
    def schedule(self) -> Schedule:
        return self.plan.schedule

    @property
    def start(self) -> int:
        return self.plan.start


def evaluate(
    plan: Plan, history: History, forecast: "Forecast | None", advice: Plan | None = None
) -> Candidate:
    """An extension other than the advised one needs that `advice`."""
    end, run = plan.schedule.steps, history.run
    notes = [Note("plan", text) for text in plan.notes]
    if run and plan.start < end and (obstacle := run.missing_checkpoint(plan.start)):
        notes.append(Note("no checkpoint", obstacle))
    loss = None
    if history.limit and plan.method not in ("planned", FINISH) and history.is_unstable(plan.rho):
        text = f"It trains above {lr_text(history.limit.lr)} and may diverge: {history.limit.why}."
        notes.append(Note("unstable", text))
    elif forecast:
        lrs = history.lrs(plan.schedule, plan.start)
        shift = correction(history, forecast, plan.schedule, advice) if advice else 0
        loss = Loss(*map(float, predict(history, forecast, lrs, end) + shift))
        raised = plan.rho > 1.001 * history.schedule.peak  # the plan's own note warns of that
        found = forecast.notes_on(lrs, [end])
        notes += [note for note in found if not (raised and note.kind == "other learning rate")]
    left, reached = end - min(plan.start, history.done), run.status().step if run else history.done
    return Candidate(plan, left, max(reached - plan.start, 0), history.hours(left), loss, tuple(notes))


def correction(history: History, forecast: "Forecast", schedule: Schedule, advice: Plan) -> float:
    """What to add to the fit's final loss, for an extension to end as far above the advice as it wastes."""
    both = schedule, advice.schedule
    own, best = (forecast.predict(history.lrs(each, advice.start), each.steps) for each in both)
    return float(best - own + history.evidence.regret(*both) / 100 * history.evidence.slope(forecast))


def predict(history: History, forecast: "Forecast", lrs: ArrayLike, steps: ArrayLike) -> NDArray[np.float64]:
    """The loss and the two ends of its interval."""
    # A training loss is noisy from batch to batch; that noise is left out of the interval.
    smooth = bool(history.curve and is_training(history.curve.column))
    return np.array([forecast.predict(lrs, steps), *forecast.interval(lrs, steps, LEVEL, smooth=smooth)])
