"""Our own run folders, which state their schedule exactly."""

from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection
from lrplan.analysis.logs.curve import Origin
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.run_changes import changes_of, loss_on_own_data
from lrplan.analysis.logs.setup import setup_of_run
from lrplan.records import Run
from lrplan.records.run import run_folder
from lrplan.records.stages import SETTINGS

_SETUP = ("batch_size", "seq_len", "weight_decay", "betas", "clip")


def read(path: Path, choice: ColumnSelection) -> list[Log] | None:
    """`path` is the folder, or one of its two files."""
    if not (folder := run_folder(path)):
        return None
    run = Run.open(folder)
    if run.metrics_path.exists():
        check_size(run.metrics_path)
    log = Log(str(folder), folder.resolve().name, choice, schedule=run.schedule, peak_lr=run.lr)
    log.tokens_per_step = run.tokens_per_step
    log.weight_decay = run.config.get("weight_decay")
    settings = {key: run.config[key] for key in _SETUP if key in run.config}
    log.setup = {key: str(value) for key, value in (run.model | settings).items()}
    log.setup |= setup_of_run(run)
    log.setup["data"] = str(run.data.get("fingerprint"))[-8:]
    if factor := run.config.get("skip_spikes"):
        log.setup["skip_spikes"] = str(factor)
    log.setup |= _validation(run)
    log.id = run.id
    if run.parent:
        log.parent = Origin(run.parent.id, run.parent.step, run.parent.method, run.parent.rho)
    rows, log.changes = run.metrics(), changes_of(run)
    if changes := changes_of(run, (*SETTINGS, "mix")):
        log.setup["changes"] = ", ".join(map(str, changes))
    if log.changes:
        log.on_own_data = loss_on_own_data(run, rows)
    for row in rows:
        log.add(row)
    return [log]


def _validation(run: Run) -> dict[str, str]:
    """The validation split, which a branch keeps when it changes its data, and the size of its sample."""
    if not (fingerprint := run.data.get("val_fingerprint")):
        return {}
    sequences = (int(fingerprint.partition(":")[0]) - 1) // run.data["seq_len"]
    sample = min(run.config.get("eval_sequences", sequences), sequences)
    return {"validation set": fingerprint[-8:], "eval_sequences": str(sample)}
