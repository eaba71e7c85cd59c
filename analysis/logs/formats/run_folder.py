"""Our own run folders, which state their schedule exactly."""

from dataclasses import replace
from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection
from lrplan.analysis.logs.curve import Origin
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.run_changes import changes_of, loss_on_own_data
from lrplan.analysis.logs.setup import facts_of
from lrplan.records import Run
from lrplan.records.divergence import read_divergence
from lrplan.records.run import run_folder


def read(path: Path, choice: ColumnSelection) -> list[Log] | None:
    """`path` is the folder, or one of its two files."""
    if not (folder := run_folder(path)):
        return None
    run = Run.open(folder)
    if run.metrics_path.exists():
        check_size(run.metrics_path)
    log = Log(str(folder), folder.resolve().name, choice, schedule=run.schedule, peak_lr=run.lr)
    divergence = read_divergence(run)
    log.facts = replace(facts_of(run), failed_at=divergence.failed_at if divergence else None)
    log.id = run.id
    if run.parent:
        log.parent = Origin(run.parent.id, run.parent.step, run.parent.method, run.parent.rho)
    rows, log.changes = run.metrics(), changes_of(run)
    if log.changes:
        log.on_own_data = loss_on_own_data(run, rows)
    for row in rows:
        log.add(row)
    return [log]
