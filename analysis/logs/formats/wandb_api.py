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


def wandb_path(text: str) -> str | None:
    """ENTITY/PROJECT/RUN_ID, if that is what a name which is no file stands for."""
    found = _NAMED.fullmatch(text)
    if not found and (bare := _BARE.fullmatch(text)) and not Path(bare[1]).exists():
        found = bare
    return "/".join(found.groups()) if found else None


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
