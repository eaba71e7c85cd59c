"""A wandb run, fetched through the client's API."""

import logging
import re
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lrplan.analysis.logs.columns import ReadOptions
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.json_files import describe_wandb_run, flatten
from lrplan.analysis.logs.log import Log

PAGE_ROWS = 1000
TRIES = 3  # of one page
RETRY_SECONDS = 1.0
# pathlib folds the two slashes of an address into one.
_NAMED = re.compile(r"(?:wandb:/*|https:/+wandb\.ai/)([^/]+)/([^/]+)/(?:runs/)?([^/?#]+)(?:[/?#].*)?")
_BARE = re.compile(r"([\w-]+)/([\w.-]+)/(?:runs/)?([\w-]+)")
_USUAL_FOLDERS = re.compile(
    r"(?i)(?:out|(?:output|run|log|result|checkpoint|ckpt|exp|experiment|sweep|model)s?|data|tmp|scratch)"
    r"(?:[-_]?\d+|[-_]dir)?|wandb|lightning_logs"
)


def wandb_path(text: str) -> str | None:
    """ENTITY/PROJECT/RUN_ID, if that is what a name which is no file stands for."""
    named, bare = _NAMED.fullmatch(text), _BARE.fullmatch(text)
    if bare and not (_USUAL_FOLDERS.fullmatch(bare[1]) or Path(bare[1]).exists()):  # else it is mistyped
        named = bare  # which is said at once, since the client may wait or ask for a login
        logging.getLogger("lrplan.analysis").warning("%s is no path, so it is taken as a wandb run.", text)
    return named and "/".join(named.groups())


def read_wandb(path: str, options: ReadOptions) -> Log:
    import wandb

    log = Log(f"wandb:{path}", path, options)
    try:
        run = wandb.Api().run(path)
        described, last = (run.name, run.config, dict(run.summary)), run.lastHistoryStep
    except Exception as error:  # the client's errors share no other class
        raise LogError(
            f"wandb could not fetch the run {path}: {_briefly(error)}\n"
            "Check ENTITY/PROJECT/RUN_ID and `wandb login`, or export the run's history as CSV."
        ) from None
    for row in _history(run, last, log):
        log.add(flatten(row))
    describe_wandb_run(log, *described)
    log.name = log.run or path
    return log


def _history(run: Any, last: int, log: Log) -> Iterator[dict[str, Any]]:
    """Every row up to `_step` = `last`. The client retries a server's error itself, but not a broken page."""
    start = failures = 0
    while failures < TRIES:
        time.sleep(failures * RETRY_SECONDS)
        first, cause = start, None
        try:
            # `history` returns a sample of 500 rows, and `keys=` drops each row that lacks one of the keys.
            for row in run.scan_history(page_size=PAGE_ROWS, min_step=first):
                if row["_step"] >= first:
                    start, failures = max(start, int(row["_step"]) + 1), 0
                    yield row
        except Exception as error:
            cause = _briefly(error)
        if start > last:
            return
        if not cause and run.state == "running":
            log.note("cut_off", f"wandb has not yet sent the rows from _step {start:,} to {last:,}.")
            return
        failures += 1
    raise LogError(
        f"wandb did not send the rows of {log.name} from _step {start:,} to {last:,}, in {TRIES} tries: "
        f"{cause or 'its pages were empty'}\nTry again later, or export the run's history as CSV."
    )


def _briefly(error: Exception) -> str:
    """An error may quote a whole page of rows."""
    return textwrap.shorten(str(error), 300) or type(error).__name__
