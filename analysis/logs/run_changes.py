"""The changes that a run of ours states, across which one loss model does not hold."""

from itertools import pairwise

import numpy as np

from lrplan.analysis.logs.curve import Change, Series
from lrplan.records import Run, Stage
from lrplan.records.metrics import Row
from lrplan.records.stages import describe_changes

# The loss model follows any learning rate. Clipping and skipped batches do not move the curve for long.
UNMODELLED = ("mix", "batch_size", "seq_len", "weight_decay")


def changes_of(run: Run, keys: tuple[str, ...] = UNMODELLED) -> tuple[Change, ...]:
    found = (_between(before, stage, stage.first_step, keys) for before, stage in pairwise(run.stages))
    return tuple(filter(None, found))


def change_from(parent: Run, branch: Run, step: int) -> Change | None:
    """How the two differ at the branch step, where the branch may have replaced a stage of its parent."""
    return _between(parent.stage_at(step), branch.stage_at(step), step, UNMODELLED)


def _between(before: Stage, stage: Stage, step: int, keys: tuple[str, ...]) -> Change | None:
    changed = {key: pair for key, pair in stage.changes(before).items() if key in keys}
    return Change(step, describe_changes(changed), tuple(changed)) if changed else None


def loss_on_own_data(run: Run, rows: list[Row]) -> Series | None:
    """The validation loss under the weights of the last mixture. `val_loss` keeps those of the first."""
    weights = {f"val_loss/{name}": share for name, share in run.stages[-1].mix.items()}
    rows = [row for row in rows if weights and all(isinstance(row.get(key), float) for key in weights)]
    losses = [sum(share * row[key] for key, share in weights.items()) for row in rows]
    steps = np.array([row["step"] for row in rows], np.int64)
    return Series("val_loss on the last mixture", "step", steps, np.array(losses)) if rows else None
