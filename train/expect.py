"""The forecast that a branch is held to while it trains."""

from dataclasses import replace

import numpy as np

from lrplan.analysis import LogError, compare
from lrplan.analysis.planning.history import History
from lrplan.records import Run
from lrplan.train.job import Job
from lrplan.train.tracking.expectation import Expectation

MOST_STEPS = 2000


def with_forecast(job: Job) -> Job:
    """The job with a forecast from its parent's log, or with a note on why it has none."""
    try:
        expectation = _expect(job)
    except Exception as error:  # no forecast is worth a run that does not start
        return replace(job, notes=(*job.notes, f"Training goes on without a forecast: {error}"))
    loss, low, high = expectation.by_step[job.config.steps]
    note = f"Forecast of {expectation.column} at the end: {loss:.4f} (90% interval {low:.4f} to {high:.4f})."
    return replace(job, expectation=expectation, notes=(*job.notes, note))


def _expect(job: Job) -> Expectation:
    run, config = job.run, job.config
    assert run.parent is not None
    parent = compare(History.of_run(Run.open(run.parent.path)), method="same")
    curve, forecast = parent.history.curve, parent.forecast
    if curve is None or forecast is None:
        raise LogError(parent.why_no_forecast)
    every = config.eval_every if curve.column == "val_loss" else config.log_every
    measured = np.arange((run.parent.step // every + 1) * every, config.steps, every)
    steps = np.append(measured[:: len(measured) // MOST_STEPS + 1], config.steps)
    lrs = run.lrs()
    values = np.column_stack([forecast.predict(lrs, steps), *forecast.interval(lrs, steps)])
    return Expectation(curve.column, dict(zip(steps.tolist(), map(tuple, values.tolist()), strict=True)))
