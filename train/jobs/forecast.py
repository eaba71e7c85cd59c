"""Forecast a branch's loss from its parent's log, to compare with while it trains."""

from dataclasses import replace

import numpy as np

from lrplan.analysis import LogError
from lrplan.analysis.logs.curve import centres_of
from lrplan.analysis.logs.setup import change_from, changes_of, notes_on_setup
from lrplan.analysis.planning.advice import AUTO, MANUAL, plan_by
from lrplan.analysis.planning.candidate import correction
from lrplan.analysis.planning.comparison import judge
from lrplan.analysis.planning.history import History
from lrplan.analysis.wording import loss_text
from lrplan.records import Run
from lrplan.records.metrics import MEAN_LOSS
from lrplan.scheduler import METHODS
from lrplan.train.jobs.expectation import Expectation
from lrplan.train.jobs.job import Job

MOST_STEPS = 2000


def with_forecast(job: Job) -> Job:
    """The job with a forecast from its parent's log, or with a note on why it has none."""
    try:
        expectation, caveats = _expect(job)
    except Exception as error:  # no forecast is worth a run that does not start
        return job.noting(f"Training goes on without a forecast: {error}")
    loss, low, high = map(loss_text, expectation.by_step[job.config.steps])
    note = f"Forecast of {expectation.column} at the end: {loss} (90% interval {low} to {high})."
    return replace(job, expectation=expectation).noting(" ".join([note, *caveats]))


def _expect(job: Job) -> tuple[Expectation, list[str]]:
    """With a sentence for each change of recipe that bears on it."""
    run, config = job.run, job.config
    assert run.parent is not None
    stored = Run.open(run.parent.path)
    if change := change_from(stored, run, run.parent.step):
        raise LogError(
            f"the parent's log cannot show what the change {change} will do. `lrplan plan` can "
            "forecast this run from its own log, once it has held its learning rate for a while."
        )
    if changes_of(run) != changes_of(stored):
        raise LogError(f"the parent changed its recipe {changes_of(stored)[-1]}, and this branch does not.")
    parent = History.of_run(stored)
    curve, (forecast, why_not) = parent.curve, parent.fitted
    if curve and job.promised and not forecast:
        return Expectation(curve.column, {config.steps: job.promised}), []
    if curve is None or forecast is None:
        raise LogError(why_not)
    steps = np.arange(run.parent.step + 1, config.steps + 1)
    is_evaluated = (steps % config.eval_every == 0) | (steps == config.steps)
    steps = steps[is_evaluated | ((steps % config.log_every == 0) & (curve.column != "val_loss"))]
    before = curve.steps[curve.steps <= run.parent.step].max(initial=0)
    at = centres_of(steps, before) if curve.column == MEAN_LOSS else steps
    some = slice(None, None, -(len(steps) // MOST_STEPS + 1))  # from the end, which is always forecast
    steps, at, lrs = steps[some][::-1], at[some][::-1], parent.lrs(run.schedule, run.parent.step)
    values = np.column_stack([forecast.predict(lrs, at), *forecast.interval(lrs, at)])
    passed = (steps[:, None] - run.parent.step) / (config.steps - run.parent.step)
    if job.promised:  # the curve bends to end where `plan` said
        values += passed * (job.promised - values[-1])
    elif run.parent.method in (*METHODS, MANUAL):
        advice = plan_by(AUTO, parent, config.steps, run.parent.step)
        plan = replace(
            advice, schedule=run.schedule, rho=run.parent.rho or 1, cooldown_steps=run.cooldown_steps
        )
        if judge(parent, forecast, advice, plan).loss is None:
            raise LogError("the parent's log cannot judge so high a learning rate or so short a cooldown.")
        values += passed * correction(parent, forecast, run.schedule, advice)
    by_step = dict(zip(steps.tolist(), map(tuple, values.tolist()), strict=True))
    caveats = [
        f"It is fitted only to the losses since the change {each}." for each in curve.stated_changes[-1:]
    ]
    if "lr" in run.changes:
        caveats.append(
            "The parent never trained at the new learning rate, so the loss may well end outside the "
            "interval. The forecast cannot tell whether a higher learning rate diverges."
        )
    if config.clip != stored.stages[-1].clip:
        caveats.append("It assumes that the new gradient clipping has no effect.")
    caveats += [note.text for note in notes_on_setup(curve.setup) if note.text not in job.notes]
    return Expectation(curve.column, by_step), caveats
