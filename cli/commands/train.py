from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from lrplan.cli.flags import Config, Store, about
from lrplan.cli.flags.train import DryRunFlags, MixFlags, RecipeFlags, RunFlags, gather
from lrplan.cli.render.output import print_json
from lrplan.records.ranks import is_first_process

if TYPE_CHECKING:
    from lrplan.train.jobs.job import Job


def train(
    *,
    data: Store = None,
    out: Annotated[Path, about("The run's folder.")],
    config: Config = None,
    mixture: MixFlags = MixFlags(),
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a model. The same command again resumes it.

    For several processes: `torchrun --standalone --nproc-per-node N -m lrplan.cli train ...`
    """
    from lrplan.train.jobs.job import train_job

    start(train_job(data, out, gather(config, mixture, recipe, settings)), settings, dry)


def start(job: "Job", settings: RunFlags, flags: DryRunFlags) -> None:
    """Train the job, or say what it would take. The commands that branch end here too."""
    from lrplan.cli.render.train import dry_run_text
    from lrplan.train.launch import launch
    from lrplan.train.machine.signals import StopRequest

    has_keep_steps = bool(vars(settings)["keep_steps"])
    result = launch(job, StopRequest(job.config.max_time), flags.dry_run, flags.processes, has_keep_steps)
    if not is_first_process():
        return
    if result.estimate:
        print_json(asdict(result.estimate)) if flags.json else print(dry_run_text(result.estimate))
    elif flags.json:
        print_json({"run": str(result.path), "state": result.state, **result.last_row, "step": result.step})
