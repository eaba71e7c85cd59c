from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Config, Store, about
from lrplan.cli.flags.train import DryRunFlags, GridFlags, MixFlags, RecipeFlags, RunFlags, gather
from lrplan.cli.render.output import print_json


def sweep(
    *,
    data: Store = None,
    out: Annotated[Path, about("The folder that gets a run folder for each point of the grid.")],
    config: Config = None,
    grid: GridFlags = GridFlags(),
    mix: MixFlags = MixFlags(),
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a grid of runs over any settings, find the best learning rate, and rank the settings.

    The same command again resumes it. With more values, it trains only the runs that are new.
    """
    from lrplan.cli.render.sweep import print_dry_run, print_result
    from lrplan.train.launch import checked_processes
    from lrplan.train.sweep.plan import Sweep
    from lrplan.train.sweep.result import estimate_sweep, save_flags, train_sweep

    flags = [key for key, value in (vars(mix) | vars(recipe) | {"data": data}).items() if value is not None]
    swept = Sweep(data, out, gather(config, grid, mix, recipe, settings), flags)
    processes = checked_processes(dry.processes, dry.dry_run)
    if dry.dry_run:
        if work := estimate_sweep(swept, processes):
            (print_json if dry.json else print_dry_run)(work)
    elif result := train_sweep(swept):
        typed = vars(grid) | vars(mix) | vars(recipe) | vars(settings) | {"data": data, "config": config}
        save_flags(typed, [Path(run["run"]) for run in result.work["runs"] if run["state"] == "finished"])
        print_json(result.work) if dry.json else print_result(swept, result)
