from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from lrplan.cli.flags import Config, OtherStore, Store, about
from lrplan.cli.flags.train import ChangeFlags, DryRunFlags, MixFlags, RecipeFlags, RunFlags, gather
from lrplan.cli.render.output import answer, print_json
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

    start(train_job(data, out, gather(config, mixture, recipe, settings)), dry)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class BranchOptions:
    out: Annotated[Path, about("The new run's folder.")]
    data: OtherStore = None
    config: Config = None
    changes: ChangeFlags = ChangeFlags()
    settings: RunFlags = RunFlags()
    dry: DryRunFlags = DryRunFlags()

    def start(self, make_job: "Callable[..., Job]", parent: Path, how: object, **more: object) -> None:
        given = gather(self.config, how, self.changes, self.settings) | more
        start(make_job(parent, self.out, self.data, given), self.dry)


def start(job: "Job", flags: DryRunFlags) -> None:
    """Train the job, or say what it would take. The commands that branch end here too."""
    from lrplan.cli.render.train import dry_run_text
    from lrplan.train.launch import launch
    from lrplan.train.machine.signals import StopRequest

    result = launch(job, StopRequest(job.config.max_time), flags.dry_run, flags.processes)
    if result.estimate:
        answer(flags.json, asdict(result.estimate), dry_run_text(result.estimate))
    elif flags.json and is_first_process():
        print_json({"run": str(result.path), "state": result.state, **result.last_row, "step": result.step})
