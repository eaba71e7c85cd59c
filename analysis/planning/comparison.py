"""The ways in which a run can go on, where each would end, what it costs, and which one to take.

Plain data: `plan`, `forecast` and the report all show this one decision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lrplan.analysis.forecast.predict import Forecast, fit_forecast
from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.planning.history import History, choose, comparable
from lrplan.scheduler import METHODS, Plan, Schedule, extend

LEVEL = 0.9  # of every interval
NEAR = 0.005  # nats: about twice the gap between two runs of one setting
MOST_STEPS = 10_000_000  # a forecast holds the rate of every step in memory
_ROUGH = 0.05  # of the loss: a forecast with a wider margin than this chooses no way
_UNTRIED = ("optimal", "free")  # on large models


class Loss(NamedTuple):
    """A forecast in nats, and its interval."""

    value: float
    low: float
    high: float

    @property
    def rough(self) -> bool:
        return self.high - self.value > _ROUGH * self.value


@dataclass(frozen=True)
class Ending:
    """One course of the rate to an end."""

    schedule: Schedule  # of the whole run
    start: int  # the step at which it leaves the run's own schedule
    steps_to_train: int  # from the branch, or from where the run is now if that is earlier
    hours: float | None  # for those steps, at the log's pace; None where it has no times
    loss: Loss | None  # at the end; None where there is no forecast
    notes: tuple[str, ...]  # where that forecast leaves the data behind


@dataclass(frozen=True)
class Way(Ending):
    """An extension."""

    plan: Plan

    @property
    def method(self) -> str:
        return self.plan.method


@dataclass(frozen=True)
class Outlook:
    history: History  # the run that goes on: its curve, schedule, base rate and finished steps
    forecast: Forecast | None
    why_no_forecast: str | None  # one sentence
    as_planned: Ending  # the run's own end; nothing is left to train where it has finished
    cool_now: Ending | None  # None where the run is in its warmup, or its cooldown has begun
    ways: tuple[Way, ...]
    recommended: Way | None  # None where there are no ways
    reason: str  # for the recommendation, in sentences
    notes: tuple[str, ...]  # on the history and the fit; each ending and plan has its own too

    def path(self, ending: Ending, points: int = 200) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """For a plot: steps from the branch to the end, and three rows, the loss, its low and its high."""
        if self.forecast is None:
            raise LogError(self.why_no_forecast)
        first = max(ending.schedule.steps - ending.steps_to_train, 1)
        steps = np.unique(np.linspace(first, ending.schedule.steps, points).round().astype(np.int64))
        rates = self.history.rates(ending.schedule, ending.start)
        return steps, _predict(self.history, self.forecast, rates, steps)


def outlook(
    curves: LossCurve | Sequence[LossCurve],
    to_steps: int | None = None,
    *,
    name: str | LossCurve | None = None,
    methods: Sequence[str] = METHODS,
    from_step: int | None = None,
    ramp: int = 0,
    done: int | None = None,
    grad_norms: ArrayLike = 1.0,
) -> Outlook:
    """Fit the curves, and follow one of them to `to_steps`, by default twice its length, in each way.

    `name` names that one, or is it; else it has got furthest. `done` is its count of finished updates,
    by default as in its log. Curves that cannot be fitted raise nothing: the ways then have no loss.
    """
    curves = [curves] if isinstance(curves, LossCurve) else curves
    history = History.of(name if isinstance(name, LossCurve) else choose(curves, name), done)
    planned = history.schedule
    steps = 2 * planned.steps if to_steps is None else to_steps
    plans = [extend(planned, steps, method, from_step, ramp, grad_norms=grad_norms) for method in methods]
    fitted, notes = comparable(curves, history.curve)
    forecast, why_not = _fit(fitted, max(steps, planned.steps))
    ways = tuple(
        Way(**vars(follow(history, forecast, plan.schedule, plan.start)), plan=plan) for plan in plans
    )
    as_planned = follow(history, forecast, planned, planned.steps)
    recommended, reason = _recommend(ways, history, as_planned) if ways else (None, "")
    return Outlook(
        history=history,
        forecast=forecast,
        why_no_forecast=why_not,
        as_planned=as_planned,
        cool_now=_cool_now(history, forecast) if history.can_cool_down else None,
        ways=ways,
        recommended=recommended,
        reason=reason,
        notes=(*history.notes, *notes, *(forecast.notes if forecast else ())),
    )


def follow(history: History, forecast: Forecast | None, schedule: Schedule, start: int) -> Ending:
    """Where the run ends if it follows `schedule` from step `start`."""
    end = schedule.steps
    left = end - min(start, history.done)
    if forecast is None:
        return Ending(schedule, start, left, history.hours(left), None, ())
    rates = history.rates(schedule, start)
    loss = Loss(*map(float, _predict(history, forecast, rates, end)))
    return Ending(schedule, start, left, history.hours(left), loss, forecast.notes_on(rates, [end]))


def _predict(history: History, forecast: Forecast, rates: ArrayLike, steps: ArrayLike) -> NDArray[np.float64]:
    """The loss, its low and its high. The luck of one training batch is no doubt about the model."""
    smooth = is_training(history.curve.column)
    return np.array([forecast.predict(rates, steps), *forecast.interval(rates, steps, LEVEL, smooth=smooth)])


def _fit(curves: Sequence[LossCurve], steps: int) -> tuple[Forecast | None, str | None]:
    if steps > MOST_STEPS:
        return None, f"A forecast reaches at most {MOST_STEPS:,} steps, and this one needs {steps:,}."
    try:
        return fit_forecast(curves), None
    except LogError as error:
        return None, str(error)


def _cool_now(history: History, forecast: Forecast | None) -> Ending:
    """A cooldown that takes the usual share of the run which it ends."""
    now, planned = history.done, history.schedule
    end = max(round(now / (1 - history.usual_cooldown.fraction)), now + 1)
    if now < planned.steps and planned(planned.steps) < planned(now):  # it is to be no slower than the plan
        end = min(end, planned.steps)
    return follow(history, forecast, history.cooled(now, end), now)


def _recommend(ways: Sequence[Way], history: History, as_planned: Ending) -> tuple[Way, str]:
    # Neither the bound nor the forecast can tell whether a rate above all that were tried diverges.
    highest = 1.001 * max(history.curve.peak_lr / history.base_lr, min(way.plan.rho for way in ways))
    safe = [way for way in ways if way.plan.rho <= highest]
    losses = {way.method: way.loss.value for way in safe if way.loss and not way.loss.rough}
    if len(losses) < len(safe):
        best, reason = _by_bound(safe)
        if best.loss:
            reason += " The forecast is too rough to choose by."
            reason += " On a very small or short run the best rate may not fall, and same may win."
    else:
        best, reason = _by_forecast(safe, losses)
        if best.plan.bound_ratio > _by_bound(safe)[0].plan.bound_ratio * 1.01:
            reason += (
                f" The bound, which takes the rate to be well tuned, prefers {_by_bound(safe)[0].method}."
            )
        if as_planned.loss and losses[best.method] > as_planned.loss.value - NEAR:
            reason += " But it gains next to nothing on the run as planned: extend further, or not at all."
    if risky := " and ".join(way.method for way in ways if way.plan.rho > highest):
        reason = f"With {risky} set aside, for a rate above any that the run has used, {reason}"
    return best, reason[0].upper() + reason[1:]


def _by_forecast(ways: Sequence[Way], losses: dict[str, float]) -> tuple[Way, str]:
    lowest = min(losses, key=losses.__getitem__)
    near = [way for way in ways if losses[way.method] <= losses[lowest] + NEAR]
    best = min(near, key=lambda way: (not way.plan.extendable, way.method in _UNTRIED, losses[way.method]))
    if best.method == lowest:
        return best, "it has the lowest forecast" + (
            ", and can be extended again." if best.plan.extendable else "."
        )
    merit = "it can be extended again" if best.plan.extendable else "it has been tried on large models"
    return best, f"its forecast is within {NEAR} of the lowest, that of {lowest}, and {merit}."


def _by_bound(ways: Sequence[Way]) -> tuple[Way, str]:
    best = min(ways, key=lambda way: (not way.plan.extendable, way.plan.bound_ratio))
    among = " of the ways that can be extended again" if best.plan.extendable else ""
    return best, f"it has the lowest bound{among}."
