"""The candidates for continuing a run, and the advice. Every command, the report and Python use this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.advice import recommend
from lrplan.analysis.planning.candidate import Candidate, evaluate, predict
from lrplan.analysis.planning.cooldowns import as_planned, cool_now, end_early
from lrplan.analysis.planning.history import History
from lrplan.scheduler import METHODS, extend

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast

MOST_STEPS = 10_000_000  # a forecast holds the learning rate of every step in memory


@dataclass(frozen=True)
class Comparison:
    history: History
    forecast: "Forecast | None"
    why_no_forecast: str | None  # None where there is one, or no log was given
    candidates: tuple[Candidate, ...]  # the extensions, one for each method
    as_planned: Candidate  # the run's own end; nothing is left to train where it has finished
    cool_now: Candidate | None  # None where the run is in its warmup, or its cooldown has begun
    end_early: Candidate | None  # where the length asked for is no extension, nor the end as planned
    recommended: Candidate | None  # None where there is no extension, or the run should get none
    reason: str  # for the advice, in sentences

    def __getitem__(self, method: str) -> Candidate:
        return {candidate.method: candidate for candidate in self.candidates}[method]

    @property
    def lowest_bound(self) -> Candidate | None:
        return min(self.candidates, key=lambda candidate: candidate.plan.bound_ratio, default=None)

    @property
    def notes(self) -> tuple[Note, ...]:
        """On the history and the fit. Each candidate has its own too."""
        return *self.history.notes, *(self.forecast.fit_notes if self.forecast else ())

    def further_notes(self, candidate: Candidate | None) -> list[Note]:
        """A candidate's notes, but for those of a kind that `notes` already has."""
        said = {note.kind for note in self.notes}
        return [note for note in (candidate.notes if candidate else ()) if note.kind not in said]

    def path(self, candidate: Candidate, points: int = 200) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """For a plot: steps from the branch to the end, and three rows, the loss, its low and its high."""
        if self.forecast is None:
            raise LogError(self.why_no_forecast or "A forecast needs a log. Give one.")
        end = candidate.schedule.steps
        first = max(end - candidate.steps_to_train, 1)
        steps = np.unique(np.linspace(first, end, points).round().astype(np.int64))
        lrs = self.history.lrs(candidate.schedule, candidate.start)
        return steps, predict(self.history, self.forecast, lrs, steps)


def compare(
    curves: LossCurve | Sequence[LossCurve] | History,
    to_steps: int | None = None,
    *,
    run: str | LossCurve | None = None,
    methods: Sequence[str] | None = None,
    from_step: int | None = None,
    ramp: int = 0,
    forecast: bool = True,
) -> Comparison:
    """Compare the methods of continuing a run to `to_steps`, by default twice its planned length.

    `run` is the curve to continue, or its name or path. Default: the one with the most steps. The other
    curves are further evidence. `methods` are all of them by default; where `to_steps` is not past the
    planned end there are none, and the result has `end_early`. `from_step` and `ramp` are as for
    `scheduler.extend`. With `forecast=False`, or curves that cannot be fitted, the candidates have no loss.

    >>> from lrplan.scheduler import wsd
    >>> lrs, steps = 1e-3 * wsd(1000).factors(), np.arange(50, 1001, 50)
    >>> curve = LossCurve(lrs, steps, 3 + 10 / np.sqrt(steps) + 100 * lrs[steps - 1])
    >>> best = compare(curve, to_steps=2000).recommended
    >>> best.start, best.schedule.steps
    (800, 2000)
    """
    history = curves if isinstance(curves, History) else History.of(curves, run)
    planned = history.schedule
    steps = 2 * planned.steps if to_steps is None else to_steps
    shorter = methods is None and steps <= planned.steps
    if shorter and ramp:
        raise LogError(
            f"--ramp is for an extension, and --to-steps {steps} is not past the planned end, step "
            f"{planned.steps}. Leave it out, or give more steps."
        )
    methods = () if shorter else METHODS if methods is None else methods
    plans = [
        extend(planned, steps, method, from_step, ramp, grad_norms=history.grad_norms) for method in methods
    ]
    fitted, why_not = _fit(history, max(steps, planned.steps)) if forecast else (None, None)
    candidates = tuple(evaluate(plan, history, fitted) for plan in plans)
    unchanged = evaluate(as_planned(history), history, fitted)
    early = end_early(history, steps, from_step) if shorter else unchanged.plan
    return Comparison(
        history,
        fitted,
        why_not,
        candidates,
        unchanged,
        evaluate(cool_now(history), history, fitted) if history.curve and history.can_cool_down else None,
        None if early == unchanged.plan else evaluate(early, history, fitted),
        *recommend(candidates, history, unchanged),
    )


def _fit(history: History, steps: int) -> tuple["Forecast | None", str | None]:
    if history.curve is None:
        return None, history.why_no_curve
    if steps > MOST_STEPS:
        return None, f"A forecast reaches at most {MOST_STEPS:,} steps, and this one needs {steps:,}."
    from lrplan.analysis.forecast.predict import fit_forecast  # scipy takes a second to load

    try:
        return fit_forecast([history.curve, *history.others]), None
    except LogError as error:
        return None, str(error)
