"""`lrplan sweep`"""

from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from lrplan.cli.flags.train import RecipeFlags, RunFlags, gather
from lrplan.cli.render import sweep as sweep_text
from lrplan.cli.render.output import print_json
from lrplan.cli.render.train import DryRunFlags

Values = Annotated[str | None, Parameter(group=Group("The grid", sort_key=0), metavar="X,Y,...")]


def sweep(
    *,
    data: Path,
    out: Path,
    lrs: Values = None,
    cooldowns: Values = None,
    horizons: Values = None,
    seeds: Values = None,
    preset: str | None = None,
    config: Path | None = None,
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a grid of runs that share their updates up to each cooldown, and find the best rate.

    The same command again resumes it. With more values, it trains only the runs that are new.

    Parameters
    ----------
    data
        A token store from `lrplan prepare`.
    out
        The folder that gets a run folder for each point of the grid.
    lrs
        Base rates, such as 5e-4,1e-3,2e-3. The fit needs three.
    cooldowns
        Cooldown fractions, such as 0.1,0.2,0.4. 1 is linear decay.
    horizons
        Lengths in steps, in place of --steps.
    seeds
        Seeds, in place of --seed.
    preset
        A model and its recipe, as for `lrplan train`.
    config
        A TOML file of settings, which may hold the grid's lists too. Flags override it.
    """
    from lrplan.train.config import ConfigError, flag
    from lrplan.train.estimate import estimate
    from lrplan.train.launch import is_first_process
    from lrplan.train.sweep.grid import AXES, plan_sweep
    from lrplan.train.sweep.run import run_status, run_sweep
    from lrplan.train.tracking.progress import say

    given = gather(
        config, recipe, settings, preset=preset, lrs=lrs, cooldowns=cooldowns, horizons=horizons, seeds=seeds
    )
    for name, axis in AXES.items():
        if name in given and getattr(recipe, axis.setting) is not None:
            raise ConfigError(f"{flag(axis.setting)} and {flag(name)} set the same thing. Give one of them.")
    processes = dry.checked_processes()
    jobs = plan_sweep(data, out, given)
    if is_first_process() and len({job.order.val_fingerprint for job in jobs}) > 1:
        say(
            f"Warning: {data} has grown since the first runs, so the later ones are measured on a larger "
            "validation set, and the losses of the two do not compare. Give another --out to train all anew."
        )

    if dry.dry_run:
        needs = estimate(jobs, processes)
        if is_first_process():
            work = sweep_text.work([run_status(job, jobs) for job in jobs]) | {
                "disk_bytes": sum(each.disk_bytes for each in needs),
                "disk_free_bytes": needs[0].disk_free_bytes,
                "memory_bytes": needs[0].memory_bytes,
            }
            (print_json if dry.json else sweep_text.print_work)(work)
        return
    if is_first_process():
        say(sweep_text.cost(sweep_text.work([run_status(job, jobs) for job in jobs])))
    run_sweep(jobs)
    if is_first_process():
        statuses = [run_status(job, jobs) for job in jobs]
        best = sweep_text.recommend(statuses, data, out, given)
        if dry.json:
            print_json(sweep_text.work(statuses) | {"recommended": best})
        else:
            sweep_text.print_result(statuses, best)
