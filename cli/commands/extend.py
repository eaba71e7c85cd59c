from lrplan.cli.commands.train import BranchOptions
from lrplan.cli.flags import RunFolder
from lrplan.cli.flags.train import ExtensionFlags


def extend(run: RunFolder, /, *, options: BranchOptions, how: ExtensionFlags = ExtensionFlags()) -> None:
    """Train a run on past its planned end, in a new folder, as `lrplan plan` advises.

    The branch keeps the run's weights, optimiser state, place in the data and settings. Its loss is forecast
    from the run's log, and a warning says when it leaves the forecast's interval.
    """
    from lrplan.train.jobs.branching import extend_job

    options.start(extend_job, run, how)
