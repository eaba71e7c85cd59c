from pathlib import Path
from typing import Annotated

from lrplan.cli.commands.train import start
from lrplan.cli.flags import default
from lrplan.cli.flags.train import DryRunFlags, RunFlags, gather


def cooldown(
    run: Path,
    /,
    *,
    from_step: int,
    to_steps: int,
    out: Path,
    shape: Annotated[str | None, default("that of the run's own cooldown, or linear")] = None,
    data: Path | None = None,
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Make a finished model from any checkpoint: branch there, and decay the learning rate.

    Parameters
    ----------
    run
        The run to branch from. It is never written to.
    from_step
        The step of one of its checkpoints.
    to_steps
        The step to end at, counted from step 0.
    out
        The branch's folder.
    shape
        linear, 1-sqrt or cosine.
    data
        The token store, if it has moved or you have another with the same tokenizer.
    """
    from lrplan.train.branch import cooldown_job

    start(cooldown_job(run, out, data, from_step, to_steps, shape, gather(None, settings)), dry)
