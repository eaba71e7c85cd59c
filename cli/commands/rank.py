from functools import partial

from lrplan.cli.flags import Json, Logs
from lrplan.cli.flags.logs import ColumnFlags, read_logs
from lrplan.cli.flags.schedule import ScheduleFlags
from lrplan.cli.render.output import print_json


def rank(
    *logs: Logs, columns: ColumnFlags = ColumnFlags(), flags: ScheduleFlags | None = None, json: Json = False
) -> None:
    """Rank the settings of finished runs, and say which differences are more than the noise of seeds."""
    from lrplan import analysis
    from lrplan.cli.render.rank import as_json, as_text

    read = partial(read_logs, columns=columns, flags=flags, final=True, summary=False, needs_lrs=False)
    ranking = analysis.rank(logs, columns.loss_column, read)
    print_json(as_json(ranking)) if json else print(as_text(ranking, columns.loss_column))
