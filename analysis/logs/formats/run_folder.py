"""Our own run folders, which state their schedule exactly."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lrplan.analysis.logs.columns import ReadOptions
from lrplan.analysis.logs.curve import Origin, Series
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.setup import changes_of, facts_of
from lrplan.records import Run
from lrplan.records.divergence import read_divergence
from lrplan.records.metrics import Row
from lrplan.records.run import run_folder


def read(path: Path, options: ReadOptions) -> list[Log] | None:
    """`path` is the folder, or one of its two files."""
    if not (folder := run_folder(path)):
        return None
    run = Run.open(folder)
    log = Log(str(folder), folder.resolve().name, options, schedule=run.schedule, peak_lr=run.lr)
    divergence = read_divergence(run)
    log.facts = replace(facts_of(run), failed_at=divergence.failed_at if divergence else None)
    log.id = run.id
    if run.parent:
        log.parent = Origin(run.parent.id, run.parent.step, run.parent.method, run.parent.rho)
    rows, log.changes = run.metrics(), changes_of(run)
    if log.changes:
        log.on_own_data = _loss_on_own_data(run, rows)
    for row in rows:
        log.add(row)
    return [log]


def _loss_on_own_data(run: Run, rows: list[Row]) -> Series | None:
    """The validation loss under the weights of the last mixture. `val_loss` keeps those of the first."""
    weights = {f"val_loss/{name}": share for name, share in run.stages[-1].mix.items()}
    rows = [row for row in rows if weights and all(isinstance(row.get(key), float) for key in weights)]
    losses = [sum(share * row[key] for key, share in weights.items()) for row in rows]
    steps = np.array([row["step"] for row in rows], np.int64)
    return Series("val_loss on the last mixture", "step", steps, np.array(losses)) if rows else None
