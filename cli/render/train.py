"""What the commands that train do with their job: run it, or say what it would take."""

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from cyclopts import Group, Parameter

from lrplan.cli.render.output import print_json

if TYPE_CHECKING:
    from lrplan.train.job import Job


@Parameter(name="*", group=Group("Before you pay for it", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class DryRunFlags:
    dry_run: bool = False
    "Check the settings, the data and the disk, say what the run takes, and train nothing."
    processes: int | None = None
    "With --dry-run: the number of processes to estimate for."
    json: bool = False
    "Print the result as one JSON object."

    def checked_processes(self) -> int:
        from lrplan.train.config import COUNT, ConfigError

        if self.processes is None:
            return int(os.environ.get("WORLD_SIZE", "1"))
        if not self.dry_run:
            raise ConfigError(
                "--processes is for --dry-run. To train on several, use torchrun --nproc-per-node."
            )
        return COUNT.check("processes", self.processes)


def start(job: "Job", flags: DryRunFlags) -> None:
    from lrplan.train.launch import is_first_process, launch

    processes = flags.checked_processes()
    if flags.dry_run:
        return _dry_run(job, processes, flags.json)
    if job.run.parent and is_first_process() and not job.is_finished():
        from lrplan.train.expect import with_forecast

        job = with_forecast(job)
    status = launch(job)
    if flags.json and is_first_process():
        last_row = next(iter(job.run.metrics()[-1:]), {})
        print_json({"run": str(job.run.path), "state": status.state, **last_row, "step": status.step})


def _dry_run(job: "Job", processes: int, json: bool) -> None:
    from lrplan.train.estimate import estimate
    from lrplan.train.failures import size_text
    from lrplan.train.launch import is_first_process

    (needs,) = estimate([job], processes)
    if not is_first_process():
        return
    if json:
        print_json(asdict(needs) | {"notes": list(job.notes)})
        return
    print(
        *job.notes,
        f"parameters   {needs.parameters:,}",
        f"tokens       {needs.tokens:,} in {needs.steps:,} steps",
        f"passes       {needs.passes:.3f} over the {job.store.train_tokens:,} tokens of {job.store.path}",
        f"checkpoint   {size_text(needs.checkpoint_bytes)}",
        f"disk         up to {size_text(needs.disk_bytes)}; {size_text(needs.disk_free_bytes)} is free",
        f"memory       about {size_text(needs.memory_bytes)} of tensors a process, with {processes} of them "
        f"and micro-batches of {needs.micro_batch_size}",
        "The settings, the data and the disk are in order. Nothing was written.",
        sep="\n",
    )
