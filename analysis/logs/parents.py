"""Find the parent of a log that begins where it left another run."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.columns import is_lr_factor
from lrplan.analysis.logs.curve import Origin, Series
from lrplan.analysis.logs.log import Log
from lrplan.analysis.logs.schedule_fit.samples import Floats, rounding_error


class Samples(NamedTuple):
    """A log with its columns chosen."""

    log: Log
    losses: Series
    lrs: Series | None

    @property
    def has_factors(self) -> bool:
        """Whether the log has a multiplier on the base learning rate, and not the learning rate itself."""
        return self.lrs is not None and is_lr_factor(self.lrs.column)

    def agrees(self, lrs: Floats) -> bool:
        """Whether the logged learning rates, if any, are these, within 5% of the peak or their rounding."""
        if self.lrs is None:
            return True
        steps, values = self.lrs.steps, self.lrs.values
        lrs = lrs / lrs.max() if self.has_factors else lrs
        # A row may hold this update's or the next one's, and Lightning's count falls behind at a resume.
        errors = [abs(lrs[(steps + shift).clip(0, len(lrs) - 1)] - values) for shift in (-1, 0, 1)]
        return bool((np.min(errors, axis=0) <= np.maximum(rounding_error(values), 0.05 * lrs.max())).all())


def link_parents(runs: Sequence[Samples]) -> dict[int, int]:
    """Set `parent` on each log. Returns the index of the parent for each branch that must begin with it.

    Such a parent begins before its branch, so following them comes to an end.
    """
    joined = {}
    for i, branch in enumerate(runs):
        log = branch.log
        earlier = {j: other for j, other in enumerate(runs) if other.losses.steps[0] < branch.losses.steps[0]}
        if log.parent:
            name, folder = log.parent.name, Path(log.source).parent
            named = [j for j, other in enumerate(runs) if j != i and (other.log.id or other.log.run) == name]
            named.sort(key=lambda j: (j not in earlier, Path(runs[j].log.source).parent != folder))
            log.parent = log.parent._replace(name=runs[named[0]].log.name if named else "")
            if named and named[0] in earlier and branch.lrs:
                joined[i] = named[0]
                log.note("parent", f"Joined to its parent {name!r} at step {log.parent.step:,}.")
        elif found := _visibly_continued(branch, earlier):
            joined[i], step, why = found
            log.parent = Origin(runs[joined[i]].log.name, step)
            log.note("parent", f"Joined to {log.parent.name!r} at step {step:,}, where {why}.")
    return joined


def _visibly_continued(branch: Samples, earlier: dict[int, Samples]) -> tuple[int, int, str] | None:
    """The only log that the branch continues, the step at which it does, and the evidence."""
    if branch.lrs is None:
        return None
    steps = branch.lrs.steps
    if len(steps) < 2 or steps[0] <= 3 * (steps[1] - steps[0]):
        return None
    step = int(min(branch.losses.steps[0], steps[0] - (steps[1] - steps[0])))
    close = {}  # the learning rates of the logs that pass through `step` with about the loss of the branch
    for i, (_, losses, lrs) in earlier.items():
        if lrs and losses.column == branch.losses.column and lrs.steps[0] < step <= lrs.steps[-1] + 1:
            loss = np.interp(branch.losses.steps[0], losses.steps, losses.values)
            if np.isclose(branch.losses.values[0], loss, rtol=0.02):
                close[i] = lrs
    at_step = {i: np.interp(step, lrs.steps, lrs.values) for i, lrs in close.items()}
    fitting = [i for i, lr in at_step.items() if np.isclose(branch.lrs.values[0], lr, rtol=0.15, atol=0)]
    why = "both have the same learning rate and loss"
    if not fitting:
        fitting = [i for i, lrs in close.items() if _lower_plateau(branch.lrs, lrs, step)]
        why = "both have the same loss, and one plateau follows the other"
    starts = {i: earlier[i].losses.steps[0] for i in fitting}
    trunks = [i for i in fitting if starts[i] == min(starts.values())]  # not their other branches
    return (trunks[0], step, why) if len(trunks) == 1 else None


def _lower_plateau(branch: Series, parent: Series, step: int) -> bool:
    """Whether the branch holds a lower LR from just where the parent's plateau ends, as `rho` does."""
    row = int(np.searchsorted(parent.steps, step, side="right")) - 1
    plateau = parent.values[row]
    held = (parent.values[row * 9 // 10 : row] == plateau).all()
    later = parent.values[parent.steps > branch.steps[1]]
    ends = not len(later) or later[: max(len(later) // 20, 1)].min() < plateau
    return bool(held and ends and np.ptp(branch.values[:10]) == 0 and branch.values[0] < plateau)
