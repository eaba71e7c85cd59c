from pathlib import Path

from lrplan.cli.commands.train import start
from lrplan.cli.flags.train import DryRunFlags, ExtensionFlags, RunFlags, gather


def extend(
    run: Path,
    /,
    *,
    out: Path,
    data: Path | None = None,
    config: Path | None = None,
    extension: ExtensionFlags = ExtensionFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a run on past its planned end, in a new folder. `lrplan plan` compares the methods first.

    The branch keeps the run's weights, optimiser state, place in the data and settings. Its loss is forecast
    from the run's log, and a warning says when it leaves the forecast's interval.

    Parameters
    ----------
    run
        The run to extend. It is never written to.
    out
        The extension's folder.
    data
        The token store, if it has moved or you have another with the same tokenizer.
    config
        A TOML file with to_steps, method, ramp, from_step and run settings. Flags override it.
    """
    from lrplan.train.branch import extend_job

    start(extend_job(run, out, data, gather(config, extension, settings)), dry)
