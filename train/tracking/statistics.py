"""The figures of a row that cover every update since the row before, and the size of the weights."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from lrplan.records.metrics import MEAN_LOSS, Row
from lrplan.train.jobs.job import Job
from lrplan.train.machine.distributed import World


@dataclass
class Totals:
    """Of the updates that follow the row of the step `after`. A checkpoint between two rows holds them."""

    after: int
    updates: int = 0
    loss: float = 0.0
    grad_norm_max: float = 0.0
    clipped: int = 0


class UpdateStatistics:
    """An update leaves two numbers on the device. The host reads them only at a row or a save.

    It adds them in the order of the steps, so no figure depends on where a run was stopped.
    """

    def __init__(self, job: Job, world: World, start: int) -> None:
        config = job.config
        self._world, self._clip = world, config.clip
        most = min(config.log_every, config.eval_every, config.checkpoint_every, config.steps)
        # The sum of a few fp32 losses is exact in fp64, whatever order the processes are added in.
        self._unread = torch.zeros((2, most), dtype=torch.float64, device=world.device)
        self._count = 0
        self._totals = _restore(job, start) if world.is_leader else Totals(start)

    def add(self, loss: Tensor, grad_norm: Tensor) -> None:
        self._unread[0, self._count], self._unread[1, self._count] = loss, grad_norm
        self._count += 1

    def to_row(self, step: int) -> Row:
        """Start again from `step`. The figures are left out unless they cover every update."""
        totals, self._totals = self._read(), Totals(step)
        if totals.after + totals.updates != step:
            return {}
        return {
            MEAN_LOSS: totals.loss / totals.updates,
            "grad_norm_max": totals.grad_norm_max,
            "clipped_fraction": totals.clipped / totals.updates,
        }

    def to_stored(self) -> dict[str, Any] | None:
        totals = self._read()
        return asdict(totals) if math.isfinite(totals.loss) else None  # JSON has no NaN

    def _read(self) -> Totals:
        totals, unread = self._totals, self._unread[:, : self._count]
        if self._count:
            self._world.sum(unread[0])  # the norms are global already
            for loss, norm in unread.T.tolist():
                totals.updates += 1
                totals.loss += loss / self._world.size
                totals.grad_norm_max = max(totals.grad_norm_max, norm)
                totals.clipped += 0 < self._clip < norm
        self._count = 0
        return totals


def _restore(job: Job, start: int) -> Totals:
    """A checkpoint of version 0.1.0 has no totals, and a retrained one may count from another row."""
    after = max((row["step"] for row in job.run.metrics() if row["step"] <= start), default=0)
    if after < start:
        with suppress(KeyError, TypeError):
            if (stored := Totals(**job.run.checkpoints.about(start)["since_row"])).after == after:
                return stored
    return Totals(after)


@torch.no_grad()
def weight_rms(parameters: Iterable[Tensor], world: World) -> float:
    """The root mean square of all parameters, each of which this process holds in full or has a shard of."""
    norms, values = [], 0
    for parameter in parameters:
        values += parameter.numel()
        if isinstance(parameter, DTensor) or world.is_leader:
            local = parameter.to_local() if isinstance(parameter, DTensor) else parameter
            # By rows: over a whole embedding a CPU's fp32 sum loses digits, and fp64 would take a copy.
            norms.append(torch.linalg.vector_norm(local, dim=-1).flatten())
    rows = torch.cat(norms) if norms else torch.zeros(1, device=world.device)
    return math.sqrt(world.sum(rows.double().square().sum()).item() / values)
