from pathlib import Path
from typing import Annotated

from lrplan.cli.commands.train import start
from lrplan.cli.flags import Config, OtherStore, RunFolder, about
from lrplan.cli.flags.train import BranchFlags, ChangeFlags, DryRunFlags, RunFlags, gather


def branch(
    run: RunFolder,
    /,
    *,
    out: Annotated[Path, about("The branch's folder.")],
    data: OtherStore = None,
    config: Config = None,
    where: BranchFlags = BranchFlags(),
    changes: ChangeFlags = ChangeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Continue from a checkpoint with another recipe or other data, or roll back past a spike.

    The branch keeps the run's schedule, length and optimiser state, and its place in each store.
    """
    from lrplan.train.jobs.branching import branch_job

    start(branch_job(run, out, data, gather(config, where, changes, settings)), settings, dry)
