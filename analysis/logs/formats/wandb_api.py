"""A wandb run, fetched through the client's API."""

import re
from pathlib import Path

from lrplan.analysis.logs.columns import ColumnSelection
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.json_files import describe_wandb_run, flatten
from lrplan.analysis.logs.log import Log

PAGE_ROWS = 1000
_NAMED = re.compile(r"(?:wandb:/*|https://wandb\.ai/)([^/]+)/([^/]+)/(?:runs/)?([^/?#]+)(?:[/?#].*)?")
_BARE = re.compile(r"([\w-]+)/([\w.-]+)/(?:runs/)?([\w-]+)")
_USUAL_FOLDERS = re.compile(
    r"(?:out|(?:output|run|log|result|checkpoint|ckpt|exp|experiment|sweep|model)s?|data|tmp|scratch|wandb)"
    r"(?:[-_]?\d+|[-_]dir)?|lightning_logs",
    re.IGNORECASE,
)


def wandb_path(text: str) -> str | None:
    """ENTITY/PROJECT/RUN_ID, if that is what a name which is no file stands for."""
    found = _NAMED.fullmatch(text)
    if not found and is_bare_path(text):
        found = _BARE.fullmatch(text)
    return "/".join(found.groups()) if found else None


def is_bare_path(text: str) -> bool:
    """Whether a name with no `wandb:` in front can be a run, rather than a mistyped local path."""
    found = _BARE.fullmatch(text)
    return bool(found and not _USUAL_FOLDERS.fullmatch(found[1]) and not Path(found[1]).exists())


def read_wandb(path: str, choice: ColumnSelection) -> Log:
    import wandb

    log = Log(f"wandb:{path}", path, choice)
    try:
        run = wandb.Api().run(path)
        # `history` returns a sample of 500 rows, and `keys=` drops each row that lacks one of the keys.
        for row in run.scan_history(page_size=PAGE_ROWS):
            log.add(flatten(row))
        describe_wandb_run(log, run.name, run.config, dict(run.summary))
    except (wandb.Error, ValueError, OSError) as error:
        raise LogError(
            f"{path} is not a file, and wandb could not fetch a run by that path: {error}\n"
            "Check ENTITY/PROJECT/RUN_ID and `wandb login`, or export the run's history as CSV."
        ) from None
    log.name = log.run or path
    return log
