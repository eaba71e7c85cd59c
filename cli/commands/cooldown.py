from pathlib import Path
from typing import Annotated

from lrplan.cli.commands.train import start
from lrplan.cli.flags import Config, OtherStore, RunFolder, about
from lrplan.cli.flags.train import ChangeFlags, DryRunFlags, RunFlags, gather


def cooldown(
    run: RunFolder,
    /,
    *,
    from_step: Annotated[int, about("The step of one of its checkpoints.")],
    to_steps: Annotated[int, about("The step to end at, counted from step 0.")],
    out: Annotated[Path, about("The branch's folder.")],
    shape: Annotated[str | None, about("linear, 1-sqrt or cosine.", "the run's own, else linear")] = None,
    data: OtherStore = None,
    config: Config = None,
    changes: ChangeFlags = ChangeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Make a finished model from any checkpoint: branch there, and decay the learning rate."""
    from lrplan.train.jobs.branching import cooldown_job

    given = gather(config, changes, settings)
    start(cooldown_job(run, out, data, from_step, to_steps, shape, given), settings, dry)
