"""Skip an update whose gradient norm is far above the recent ones, with no look from the host."""

import math
from typing import Any

import torch
from torch import Tensor

from lrplan.records.metrics import Row

WINDOW = 32  # updates


class SpikeGuard:
    """Every run keeps the recent norms, so that a branch which turns skipping on is guarded at once.

    Skipped norms count too. A rise that lasts thus becomes the median, and costs half a window of updates.
    """

    def __init__(self, factor: float | None, device: torch.device) -> None:
        self._factor = factor
        self._step = torch.zeros((), dtype=torch.int64, device=device)  # there, so that a graph counts too
        self._slots = torch.arange(WINDOW, device=device)
        self._recent = torch.full((WINDOW,), math.inf, device=device)  # so a young run skips nothing
        self._skipped = torch.zeros(2, dtype=torch.int64, device=device)  # how many, and the last step

    def skips(self, norm: Tensor) -> Tensor | bool:
        """Call it once for each update. The norm is that of all processes, so they agree."""
        spike: Tensor | bool = False
        if self._factor:
            spike = norm > self._factor * self._recent.sort().values[WINDOW // 2]
            count, last = self._skipped
            count += spike
            last.copy_(torch.where(spike, self._step + 1, last))
        self._recent.copy_(torch.where(self._slots == self._step % WINDOW, norm, self._recent))
        self._step += 1
        return spike

    def forget(self) -> None:
        """Other data, or a batch of another size, has norms of another size."""
        self._recent.fill_(math.inf)

    def to_row(self) -> Row:
        if not self._factor:
            return {}
        count, last = self._skipped.tolist()
        return {"skipped_updates": count} | ({"last_skipped_step": last} if count else {})

    def to_stored(self) -> dict[str, Any]:
        norms = [norm if math.isfinite(norm) else None for norm in self._recent.tolist()]
        return {"recent_norms": norms, "skipped": self._skipped.tolist()}

    def restore(self, step: int, stored: dict[str, Any] | None) -> int:
        """Returns the updates skipped so far. A checkpoint of the first release has nothing stored."""
        self._step.fill_(step)
        stored = stored or {"recent_norms": [None] * WINDOW, "skipped": [0, 0]}
        self._recent.copy_(torch.tensor([math.inf if n is None else n for n in stored["recent_norms"]]))
        self._skipped.copy_(torch.tensor(stored["skipped"]))
        return int(stored["skipped"][0])
