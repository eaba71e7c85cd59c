from lrplan.cli.commands.train import BranchOptions
from lrplan.cli.flags import RunFolder
from lrplan.cli.flags.train import BranchFlags


def branch(run: RunFolder, /, *, options: BranchOptions, how: BranchFlags = BranchFlags()) -> None:
    """Continue from a checkpoint with another recipe or other data, or roll back past a spike.

    The branch keeps the run's schedule, length and optimiser state, and its place in each store.
    """
    from lrplan.train.jobs.branching import branch_job

    options.start(branch_job, run, how)
