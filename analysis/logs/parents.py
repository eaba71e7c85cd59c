"""Find the parent of a log that begins where it left another run."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.analysis.logs.curve import Series
from lrplan.analysis.logs.log import Log


class Samples(NamedTuple):
    """A log with its columns chosen."""

    log: Log
    losses: Series
    rates: Series | None
    notes: list[str]


class Link(NamedTuple):
    parent: int  # its place among the logs
    step: int
    note: str


def find_parent(branch: Samples, logs: Sequence[Samples]) -> Link | None:
    """The log that the branch names or, failing a name, the only one that it visibly continues.

    A parent begins before its branch, so following parents comes to an end.
    """
    if branch.rates is None or branch.log.schedule is not None:
        return None
    first = branch.losses.steps[0]
    earlier = {i: other for i, other in enumerate(logs) if other.losses.steps[0] < first}
    if branch.log.parent:
        name, step = branch.log.parent
        named = [i for i, other in earlier.items() if other.log.run == name]
        folder = Path(branch.log.source).parent
        named.sort(key=lambda i: Path(logs[i].log.source).parent != folder)
        return Link(named[0], step, f"Joined to its parent {name!r} at step {step:,}.") if named else None
    steps = branch.rates.steps
    if len(steps) < 2 or steps[0] <= 3 * (steps[1] - steps[0]):
        return None
    step = int(min(first, steps[0] - (steps[1] - steps[0])))
    close = {i: rates for i, other in earlier.items() if (rates := _rates_if_close(branch, other, step))}
    fitting = [i for i, rates in close.items() if _same_rate(branch.rates, rates, step)]
    why = "both have the same rate and loss"
    if not fitting:
        fitting = [i for i, rates in close.items() if _new_level(branch.rates, rates, step)]
        why = "both have the same loss, and one plateau follows the other"
    earliest = min((logs[i].losses.steps[0] for i in fitting), default=0)
    fitting = [i for i in fitting if logs[i].losses.steps[0] == earliest]  # a trunk, not its other branches
    if len(fitting) != 1:
        return None
    name = logs[fitting[0]].log.name
    return Link(fitting[0], step, f"Joined to {name!r} at step {step:,}, where {why}.")


def _rates_if_close(branch: Samples, other: Samples, step: int) -> Series | None:
    """The rates of a log that passes through `step` with about the loss of the branch."""
    if other.rates is None or other.losses.column != branch.losses.column:
        return None
    passes = other.rates.steps[0] < step <= other.rates.steps[-1] + 1
    loss = np.interp(branch.losses.steps[0], other.losses.steps, other.losses.values)
    return other.rates if passes and np.isclose(branch.losses.values[0], loss, rtol=0.02) else None


def _same_rate(branch: Series, parent: Series, step: int) -> bool:
    return bool(np.isclose(branch.values[0], np.interp(step, parent.steps, parent.values), rtol=0.15, atol=0))


def _new_level(branch: Series, parent: Series, step: int) -> bool:
    """Whether the branch holds a lower rate from just where the parent's plateau ends, as `rho` does."""
    row = int(np.searchsorted(parent.steps, step, side="right")) - 1
    level = parent.values[row]
    held = (parent.values[row * 9 // 10 : row] == level).all()
    later = parent.values[parent.steps > branch.steps[1]]
    ends = not len(later) or later[: max(len(later) // 20, 1)].min() < level
    return bool(held and ends and np.ptp(branch.values[:10]) == 0 and branch.values[0] < level)
