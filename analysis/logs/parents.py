"""Find the parent of a log that begins where it left another run."""

from pathlib import Path

import numpy as np

from lrplan.analysis.logs.curve import Origin, Series
from lrplan.analysis.logs.log import Log


def link_parents(logs: list[Log]) -> dict[Log, Log]:
    """Set `parent` on each log. Returns the parent of each branch that must begin with it.

    Such a parent begins before its branch, so following them comes to an end.
    """
    joined = {}
    for log in logs:
        earlier = [other for other in logs if other.losses.steps[0] < log.losses.steps[0]]
        if log.parent:
            name, folder = log.parent.name, Path(log.source).parent
            named = [other for other in logs if other is not log and (other.id or other.run) == name]
            named.sort(key=lambda other: (other not in earlier, Path(other.source).parent != folder))
            log.parent = log.parent._replace(name=named[0].name if named else "")
            ends = [each.steps[-1] for other in named[:1] for each in (other.losses, other.lrs) if each]
            if named and named[0] in earlier and log.lrs and max(ends) >= log.parent.step:
                joined[log] = named[0]
                log.note("parent", f"Joined to its parent {name!r} at step {log.parent.step:,}.")
        elif log.lrs and (found := _visibly_continued(log.losses, log.lrs, earlier)):
            joined[log], step = found
            log.parent = Origin(joined[log].name, step)
            log.note("parent", f"Joined to {log.parent.name!r} at step {step:,}, whose loss it continues.")
    return joined


def _visibly_continued(losses: Series, lrs: Series, earlier: list[Log]) -> tuple[Log, int] | None:
    """The only log whose loss and learning rate a branch continues, and the step at which it does."""
    if len(lrs.steps) < 2 or lrs.steps[0] <= 3 * (interval := lrs.steps[1] - lrs.steps[0]):
        return None
    step = int(min(losses.steps[0], lrs.steps[0] - interval))
    same, lower = [], []
    for log in earlier:
        if (
            log.lrs
            and log.losses.column == losses.column
            and log.lrs.steps[0] < step <= log.lrs.steps[-1] + 1
        ):
            loss = np.interp(losses.steps[0], log.losses.steps, log.losses.values)
            if not np.isclose(losses.values[0], loss, rtol=0.02):
                continue
            if np.isclose(lrs.values[0], np.interp(step, log.lrs.steps, log.lrs.values), rtol=0.15, atol=0):
                same.append(log)
            elif _lower_plateau(lrs, log.lrs, step):
                lower.append(log)
    starts = [log.losses.steps[0] for log in same or lower]
    trunks = [log for log in same or lower if log.losses.steps[0] == min(starts)]  # not their other branches
    return (trunks[0], step) if len(trunks) == 1 else None


def _lower_plateau(branch: Series, parent: Series, step: int) -> bool:
    """Whether the branch holds a lower LR from just where the parent's plateau ends, as `rho` does."""
    row = int(np.searchsorted(parent.steps, step, side="right")) - 1
    plateau = parent.values[row]
    held = (parent.values[row * 9 // 10 : row] == plateau).all()
    later = parent.values[parent.steps > branch.steps[1]]
    ends = not len(later) or later[: max(len(later) // 20, 1)].min() < plateau
    return bool(held and ends and np.ptp(branch.values[:10]) == 0 and branch.values[0] < plateau)
