from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import answer


def status(
    *folders: Annotated[Path, about("Runs, or folders above them. By default this one.", name="FOLDER")],
    json: Json = False,
) -> None:
    """List the runs under a folder: state, progress, loss, tokens/s and time left. Writes nothing."""
    from lrplan.cli.render.status import status_text
    from lrplan.records.overview import list_runs

    runs = list_runs(folders or [Path()])
    answer(json, {"runs": [asdict(run) for run in runs]}, status_text(runs, folders))
