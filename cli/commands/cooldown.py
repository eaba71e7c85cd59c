from pathlib import Path
from typing import Annotated

from lrplan.cli.commands.train import start
from lrplan.cli.flags import Config, OtherStore, RunFolder, about
from lrplan.cli.flags.train import BranchFlags, ChangeFlags, DryRunFlags, RunFlags, gather


def cooldown(
    run: RunFolder,
    /,
    *,
    to_steps: Annotated[int, about("The step to end at, counted from step 0.")],
    out: Annotated[Path, about("The branch's folder.")],
    shape: Annotated[str | None, about("linear, 1-sqrt or cosine.", "the run's own, else linear")] = None,
    data: OtherStore = None,
    config: Config = None,
    where: BranchFlags = BranchFlags(),
    changes: ChangeFlags = ChangeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Make a finished model from any checkpoint: branch there, and decay the learning rate."""
    from lrplan.train.jobs.branching import branch_job

    given = gather(config, where, changes, settings) | {"to_steps": to_steps, "shape": shape}
    start(branch_job(run, out, data, given), settings, dry)
