from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Config, Store, about
from lrplan.cli.flags.train import DryRunFlags, GridFlags, RecipeFlags, RunFlags, gather
from lrplan.cli.render.output import print_json
from lrplan.train.settings.warnings import warn_of_settings
from lrplan.train.sweep.axes import refuse_overridden


def sweep(
    *,
    data: Store,
    out: Annotated[Path, about("The folder that gets a run folder for each point of the grid.")],
    config: Config = None,
    grid: GridFlags = GridFlags(),
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a grid of runs that share their updates up to each cooldown, and find the best learning rate.

    The same command again resumes it. With more values, it trains only the runs that are new.
    """
    from lrplan.cli.render.sweep import print_dry_run, print_result
    from lrplan.train.launch import checked_processes
    from lrplan.train.sweep.grid import grid as points
    from lrplan.train.sweep.grid import with_init_shape
    from lrplan.train.sweep.result import estimate_sweep, train_sweep

    given = gather(config, grid, recipe, settings)
    refuse_overridden(gather(None, recipe), given)
    given = with_init_shape(given, out)
    warn_of_settings(points(given))
    processes = checked_processes(dry.processes, dry.dry_run)
    if dry.dry_run:
        if work := estimate_sweep(data, out, given, processes):
            (print_json if dry.json else print_dry_run)(work)
    elif result := train_sweep(data, out, given):
        print_json(result.to_json()) if dry.json else print_result(result)
