"""The forecast that a branch is held to while it trains."""

from dataclasses import replace

import numpy as np

from lrplan.analysis import LogError, compare
from lrplan.analysis.logs.curve import centres_of
from lrplan.analysis.planning.history import History
from lrplan.records import Run
from lrplan.records.metrics import MEAN_LOSS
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
    if run.changes.keys() & {"mix", "batch_size", "seq_len"}:
        raise LogError("the parent's log does not show what other data or another batch will do.")
    parent = compare(History.of_run(Run.open(run.parent.path)), method="same", verify=False)
    curve, forecast = parent.history.curve, parent.forecast
    if curve is None or forecast is None:
        raise LogError(parent.why_no_forecast)
    steps = np.arange(run.parent.step + 1, config.steps + 1)
    is_evaluated = (steps % config.eval_every == 0) | (steps == config.steps)
    steps = steps[is_evaluated | ((steps % config.log_every == 0) & (curve.column != "val_loss"))]
    before = curve.steps[curve.steps <= run.parent.step].max(initial=0)
    at = centres_of(steps, before) if curve.column == MEAN_LOSS else steps
    some = slice(None, None, -(len(steps) // MOST_STEPS + 1))  # from the end, which is always forecast
    steps, at, lrs = steps[some][::-1], at[some][::-1], run.lrs()
    values = np.column_stack([forecast.predict(lrs, at), *forecast.interval(lrs, at)])
    return Expectation(curve.column, dict(zip(steps.tolist(), map(tuple, values.tolist()), strict=True)))
