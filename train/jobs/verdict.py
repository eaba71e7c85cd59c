"""Judge a run's health as it trains, exactly as `plan` would, and leave the verdict in its folder."""

from dataclasses import replace

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.health import Health, failed_gradient, health_of
from lrplan.analysis.logs.read import read_curve
from lrplan.records.divergence import Divergence, write_divergence
from lrplan.train.jobs.job import Job


def health_so_far(job: Job, failed_at: int | None = None) -> Health:
    """`failed_at` is the update whose gradient was not finite."""
    try:
        return health_of(replace(read_curve(job.run.folder), failed_at=failed_at))
    except LogError:  # too few losses so far
        return failed_gradient(failed_at) if failed_at else Health("healthy")


def judge(job: Job, failed_at: int | None = None) -> Health:
    """For the first process alone."""
    health = health_so_far(job, failed_at)
    write_divergence(job.run, Divergence(health.reason, failed_at) if health.kind == "diverged" else None)
    return health
