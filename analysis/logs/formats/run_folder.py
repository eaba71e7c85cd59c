"""Our own run folders, which state their schedule exactly."""

from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.log import Log, NotALogError
from lrplan.records import Run

_SETUP = ("batch_size", "seq_len", "weight_decay", "betas", "clip")


def read_run(folder: Path, choice: ColumnSelection) -> Log:
    run = Run.open(folder)
    if run.metrics_path.exists():
        check_size(run.metrics_path)
    log = Log(str(folder), folder.resolve().name, choice, schedule=run.schedule, peak_lr=run.lr)
    log.tokens_per_step = run.tokens_per_step
    log.weight_decay = run.config.get("weight_decay")
    settings = {key: run.config[key] for key in _SETUP if key in run.config}
    log.setup = {key: str(value) for key, value in (run.model | settings).items()}
    log.setup["data"] = str(run.data.get("fingerprint"))[-8:]
    for row in run.metrics():
        log.add(row)
    if not log.last_row:
        raise NotALogError(f"{folder} has logged no step yet. Let it train, or leave it out.")
    return log
