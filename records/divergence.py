"""diverged.json: the trainer's verdict that a run has diverged. It is removed if the run recovers."""

from typing import NamedTuple

from lrplan.records.files import read_json, write_json
from lrplan.records.run import Run

FILE = "diverged.json"
FORMAT_VERSION = 1


class Divergence(NamedTuple):
    reason: str
    failed_at: int | None  # the update whose gradient was not finite


def read_divergence(run: Run) -> Divergence | None:
    if not (run.folder / FILE).exists():
        return None
    stored = read_json(run.folder / FILE, newest_version=FORMAT_VERSION)
    if "reason" in stored:
        return Divergence(stored["reason"], stored.get("failed_at"))
    status = run.status()  # version 0.1.0 wrote no details, and only for a sweep's failed gradient
    return Divergence("a gradient is not finite", status.step + 1) if status.state == "failed" else None


def write_divergence(run: Run, divergence: Divergence | None) -> None:
    if divergence:
        write_json(run.folder / FILE, {"format_version": FORMAT_VERSION, **divergence._asdict()})
    else:
        (run.folder / FILE).unlink(missing_ok=True)


def has_diverged(run: Run) -> bool:
    """Whether training ended that way. A run that was only stopped may still recover."""
    return read_divergence(run) is not None and run.status().state == "failed"
