"""The candidates for continuing a run, and the advice. Every command, the report and Python use this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.advice import AUTO, MANUAL, SHORTEST_COOLDOWN, branch_step, plan_by, reason_for
from lrplan.analysis.planning.candidate import Candidate, evaluate, predict
from lrplan.analysis.planning.cooldowns import as_planned, cool_now, end_early
from lrplan.analysis.planning.history import MOST_STEPS, History
from lrplan.scheduler import METHODS, Plan
from lrplan.scheduler.branch import checked_start
from lrplan.scheduler.extension import FINISH, checked_length

if TYPE_CHECKING:
    from lrplan.analysis.forecast.predict import Forecast

TOO_CLOSE = 3.0  # in percent of compute: the forecast cannot order two extensions that differ by less


@dataclass(frozen=True)
class Comparison:
    history: History
    forecast: "Forecast | None"
    why_no_forecast: str | None  # None where there is one, or no log was given
    candidates: tuple[Candidate, ...]  # the extensions, one for each method that was asked for
    as_planned: Candidate  # the run's own end; nothing is left to train where it has finished
    cool_now: Candidate | None  # None where the run is in its warmup, or its cooldown has begun
    end_early: Candidate | None  # where the length asked for is no extension, nor the end as planned
    recommended: Candidate | None = None  # that of `auto`; None where the run should get no extension
    reason: str = ""  # for the advice, in sentences
    extendable: Candidate | None = None  # the best one with the usual cooldown, where the advice has a longer

    def __getitem__(self, method: str) -> Candidate:
        return {candidate.method: candidate for candidate in self.candidates}[method]

    @property
    def chosen(self) -> Candidate | None:
        """The one that the user asked about, by its method or by hand; else the advice."""
        by_hand = (candidate for candidate in self.candidates if candidate.method == MANUAL)
        return self.candidates[0] if len(self.candidates) == 1 else next(by_hand, self.recommended)

    @staticmethod
    def is_close(candidate: Candidate) -> bool:
        """Whether the evidence cannot tell it from the advice."""
        return candidate.regret is not None and candidate.regret < TOO_CLOSE

    def objection(self, candidate: Candidate) -> str:
        """The end of a sentence that begins with the candidate. Empty if it is as good as the advice."""
        if candidate.regret is not None:
            wasted = f"would waste about {candidate.regret:.0f}% of the compute"
            return "" if self.is_close(candidate) else wasted
        if not _is_too_high(self.history, candidate.plan):
            return "has a shorter cooldown than any that the advice was tested with"
        limit = self.history.limit if self.history.is_unstable(candidate.plan.rho) else None
        return f"may diverge: {limit.why}" if limit else "has a higher learning rate than the log supports"

    def waste_text(self, candidate: Candidate) -> str:
        """Its regret for a table, no more exact than the evidence. Empty where there is no advice."""
        if self.recommended is None or candidate.method in ("planned", FINISH):
            return ""
        if candidate.regret is None:
            return "too high" if _is_too_high(self.history, candidate.plan) else "too short"
        if candidate is self.recommended:
            return "-"
        return f"<{TOO_CLOSE:.0f}%" if self.is_close(candidate) else f"{candidate.regret:.0f}%"

    @property
    def notes(self) -> tuple[Note, ...]:
        """On the history and the fit. Each candidate has its own too."""
        return *self.history.notes, *(self.forecast.notes if self.forecast else ())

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
        losses = predict(self.history, self.forecast, lrs, steps)
        bend = candidate.loss.value - losses[0, -1] if candidate.loss else 0  # it ends at its own forecast
        return steps, losses + bend * (1 - (end - steps) / max(end - first, 1))


def compare(
    curves: LossCurve | Sequence[LossCurve] | History,
    to_steps: int | None = None,
    *,
    run: str | LossCurve | None = None,
    method: str | None = None,
    from_step: int | None = None,
    ramp: int | None = None,
    lr_multiplier: float | None = None,
    cooldown: float | None = None,
    may_end_early: bool = False,
    forecast: bool = True,
    verify: bool = True,
) -> Comparison:
    """Compare the methods of extending a run to `to_steps`, by default twice its planned length.

    `run` is the curve to extend, or its name or path. Default: the one with the most steps. The other curves
    are further evidence. `method` keeps only that candidate. `lr_multiplier` and `cooldown` set those figures
    by hand: in `method`, or else in one more candidate, "manual". With `may_end_early`, a length that is no
    extension gives `end_early` in place of an error. With `forecast=False`, or curves that cannot be fitted,
    the candidates have no loss. In a run folder, the checkpoints to start from are checked against their
    checksums and a damaged one is skipped, unless `verify=False`.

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
    shorter = may_end_early and steps <= planned.steps
    steps = steps if shorter else checked_length(planned, steps)
    if verify:
        history = _verified(history, steps, from_step, shorter)
    fitted, why_not = history.fitted if forecast else (None, None)
    if fitted and (end := max(steps, planned.steps)) > MOST_STEPS:
        fitted, why_not = None, f"A forecast reaches at most {MOST_STEPS:,} steps, not {end:,}."
    unchanged = evaluate(as_planned(history), history, fitted)
    now = evaluate(cool_now(history), history, fitted) if history.curve and history.can_cool_down else None
    verdict = f"{history.health.describe('The run')} {history.health.remedy}" if history.failed else ""
    base = Comparison(history, fitted, why_not, (), unchanged, now, None, reason=verdict)
    if shorter:
        if ramp:
            raise LogError(
                f"--ramp is for an extension, and --to-steps {steps} is not past the planned end, step "
                f"{planned.steps}. Leave it out, or give more steps."
            )
        early = end_early(history, steps, from_step)
        return base if early == unchanged.plan else replace(base, end_early=evaluate(early, history, fitted))

    start = branch_step(history, steps) if from_step is None else checked_start(planned, from_step)
    plan = partial(plan_by, history=history, steps=steps, start=start, ramp=ramp)
    auto = plan(AUTO)
    candidate = partial(judge, history, fitted, auto)
    best, by_hand = candidate(auto), (lr_multiplier, cooldown) != (None, None)
    asked = (
        [plan(method or MANUAL, lr_multiplier=lr_multiplier, cooldown=cooldown)] if method or by_hand else []
    )
    plans = asked if method else [*(plan(name) for name in METHODS), *asked, auto]
    candidates = tuple(best if each == auto else candidate(each) for each in plans)
    if history.failed:
        return replace(base, candidates=candidates)
    short = plan(AUTO, cooldown=history.usual_cooldown.fraction)
    extendable = candidate(short) if short.extendable and not auto.extendable else None
    reason = reason_for(history, auto)
    return replace(base, candidates=candidates, recommended=best, reason=reason, extendable=extendable)


def judge(history: History, forecast: "Forecast | None", advice: Plan, plan: Plan) -> Candidate:
    """An extension's regret and loss, each where the evidence supports one."""
    regret = history.evidence.regret(plan.schedule, advice.schedule)
    too_short = plan.cooldown_steps < 0.9 * min(
        SHORTEST_COOLDOWN * plan.schedule.steps, advice.cooldown_steps
    )
    doubtful = (too_short or _is_too_high(history, plan)) and regret < TOO_CLOSE
    ruled_out = doubtful or history.is_unstable(plan.rho)
    known = None if doubtful and not regret else forecast  # it would only repeat the advice's forecast
    return replace(evaluate(plan, history, known, advice), regret=None if ruled_out else regret)


def _is_too_high(history: History, plan: Plan) -> bool:
    return plan.rho > 1.001 * history.evidence.max_multiplier


def _verified(history: History, steps: int, from_step: int | None, shorter: bool) -> History:
    """Without the damaged ones among the checkpoints that the candidates would start from."""

    def start(left: History) -> int:
        if from_step is not None:
            return from_step
        return end_early(left, steps).start if shorter else branch_step(left, steps)

    if history.run and history.can_cool_down:
        history = history.verified(lambda left: left.done)
        if start(history) == history.done:  # it has just been read, and may hold gigabytes
            return history
    return history.verified(start)
