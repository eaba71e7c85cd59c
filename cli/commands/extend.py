from pathlib import Path
from typing import Annotated

from lrplan.cli.commands.train import start
from lrplan.cli.flags import Config, OtherStore, RunFolder, about
from lrplan.cli.flags.train import ChangeFlags, DryRunFlags, ExtensionFlags, RunFlags, gather


def extend(
    run: RunFolder,
    /,
    *,
    out: Annotated[Path, about("The extension's folder.")],
    data: OtherStore = None,
    config: Config = None,
    extension: ExtensionFlags = ExtensionFlags(),
    changes: ChangeFlags = ChangeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a run on past its planned end, in a new folder, as `lrplan plan` advises.

    The branch keeps the run's weights, optimiser state, place in the data and settings. Its loss is forecast
    from the run's log, and a warning says when it leaves the forecast's interval.
    """
    from lrplan.train.jobs.branching import extend_job

    start(extend_job(run, out, data, gather(config, extension, changes, settings)), settings, dry)
