from pathlib import Path

from lrplan.cli.flags.train import RunFlags, gather
from lrplan.cli.render.train import DryRunFlags, start


def cooldown(
    run: Path,
    /,
    *,
    from_step: int,
    to_steps: int,
    out: Path,
    shape: str | None = None,
    data: Path | None = None,
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Make a finished model from any checkpoint: branch there, and bring the rate down.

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
        linear, 1-sqrt or cosine. By default that of the run's own cooldown, or linear.
    data
        The token store, if it has moved or you have another with the same tokenizer.
    """
    from lrplan.train.branch import cooldown_job

    given = gather(None, settings)
    start(
        cooldown_job(
            run, out, from_step=from_step, to_steps=to_steps, shape=shape, data=data, settings=given
        ),
        dry,
    )
