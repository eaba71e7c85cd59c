"""`lrplan sweep`"""

from pathlib import Path

from lrplan.cli.flags.train import DryRunFlags, GridFlags, RecipeFlags, RunFlags, gather
from lrplan.cli.render.output import print_json
from lrplan.train.sweep.axes import refuse_overridden


def sweep(
    *,
    data: Path,
    out: Path,
    config: Path | None = None,
    grid: GridFlags = GridFlags(),
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a grid of runs that share their updates up to each cooldown, and find the best learning rate.

    The same command again resumes it. With more values, it trains only the runs that are new.

    Parameters
    ----------
    data
        A token store from `lrplan prepare`.
    out
        The folder that gets a run folder for each point of the grid.
    config
        A TOML file of settings, which may hold the grid's lists too. Flags override it.
    """
    from lrplan.cli.render.sweep import print_dry_run, print_result
    from lrplan.train.sweep.result import estimate_sweep, train_sweep

    given = gather(config, grid, recipe, settings)
    refuse_overridden(gather(None, recipe), given)
    processes = dry.checked_processes()
    if dry.dry_run:
        if work := estimate_sweep(data, out, given, processes):
            (print_json if dry.json else print_dry_run)(work)
    elif result := train_sweep(data, out, given):
        print_json(result.to_json()) if dry.json else print_result(result)
