from pathlib import Path

from lrplan.cli.flags.train import RunFlags, gather
from lrplan.cli.render.train import DryRunFlags, start


def extend(
    run: Path,
    /,
    *,
    out: Path,
    to_steps: int | None = None,
    method: str | None = None,
    ramp: int | None = None,
    from_step: int | None = None,
    data: Path | None = None,
    config: Path | None = None,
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
    to_steps
        The new length, counted from step 0. Required, here or in the config file.
    method
        rho (the default), same, cooldown or optimal.
    ramp
        Steps over which the rate moves to its new level (0).
    from_step
        The checkpoint to branch at. By default, where the run's cooldown began.
    data
        The token store, if it has moved or you have another with the same tokenizer.
    config
        A TOML file with to_steps, method, ramp, from_step and run settings. Flags override it.
    """
    from lrplan.train.branch import extend_job
    from lrplan.train.config import COUNT, TEXT, WHOLE, ConfigError

    rules = {"to_steps": COUNT, "method": TEXT, "ramp": WHOLE, "from_step": WHOLE}
    given = gather(config, settings, to_steps=to_steps, method=method, ramp=ramp, from_step=from_step)
    how = {key: rule.check(key, given.pop(key)) for key, rule in rules.items() if key in given}
    if "to_steps" not in how:
        raise ConfigError("The new length is missing. Give --to-steps N, counted from step 0.")
    start(extend_job(run, out, data=data, settings=given, **how), dry)
