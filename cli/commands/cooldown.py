from typing import Annotated

from lrplan.cli.commands.train import BranchOptions
from lrplan.cli.flags import RunFolder, about
from lrplan.cli.flags.train import BranchFlags


def cooldown(
    run: RunFolder,
    /,
    *,
    to_steps: Annotated[int, about("The step to end at, counted from step 0.")],
    shape: Annotated[str | None, about("linear, 1-sqrt or cosine.", "the run's own, else linear")] = None,
    options: BranchOptions,
    how: BranchFlags = BranchFlags(),
) -> None:
    """Make a finished model from any checkpoint: branch there, and decay the learning rate."""
    from lrplan.train.jobs.branching import branch_job

    options.start(branch_job, run, how, to_steps=to_steps, shape=shape)
