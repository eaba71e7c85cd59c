"""Find the parent of a log that begins where it left another run."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrplan.analysis.log import Log
from lrplan.analysis.series import Series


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
    fitting = [i for i, other in earlier.items() if _continues(branch, other, step)]
    earliest = min((logs[i].losses.steps[0] for i in fitting), default=0)
    fitting = [i for i in fitting if logs[i].losses.steps[0] == earliest]  # a trunk, not its other branches
    if len(fitting) != 1:
        return None
    name = logs[fitting[0]].log.name
    return Link(
        fitting[0], step, f"Joined to {name!r} at step {step:,}, where both have the same rate and loss."
    )


def _continues(branch: Samples, other: Samples, step: int) -> bool:
    if other.rates is None or branch.rates is None or other.losses.column != branch.losses.column:
        return False
    if not other.rates.steps[0] < step <= other.rates.steps[-1] + 1:
        return False
    rate = np.interp(step, other.rates.steps, other.rates.values)
    loss = np.interp(branch.losses.steps[0], other.losses.steps, other.losses.values)
    same_rate = np.isclose(branch.rates.values[0], rate, rtol=0.15, atol=0)
    return bool(same_rate and np.isclose(branch.losses.values[0], loss, rtol=0.02))
