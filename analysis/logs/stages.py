"""The changes that a run of ours states, across which one loss model does not hold."""

from itertools import pairwise

import numpy as np

from lrplan.analysis.logs.curve import Change, Series
from lrplan.records import Run
from lrplan.records.metrics import Row
from lrplan.records.stages import describe_changes

# The loss model follows any learning rate. Clipping and skipped batches do not move the curve for long.
UNMODELLED = ("mix", "batch_size", "seq_len", "weight_decay")


def changes_of(run: Run, keys: tuple[str, ...] = UNMODELLED) -> tuple[Change, ...]:
    found = []
    for before, stage in pairwise(run.stages):
        if changed := {key: pair for key, pair in stage.changes(before).items() if key in keys}:
            found.append(Change(stage.first_step, describe_changes(changed), tuple(changed)))
    return tuple(found)


def loss_on_own_data(run: Run, rows: list[Row]) -> Series | None:
    """The validation loss under the weights of the last mixture. `val_loss` keeps those of the first."""
    weights = {f"val_loss/{name}": share for name, share in run.stages[-1].mix.items()}
    rows = [row for row in rows if weights and all(isinstance(row.get(key), float) for key in weights)]
    losses = [sum(share * row[key] for key, share in weights.items()) for row in rows]
    steps = np.array([row["step"] for row in rows], np.int64)
    return Series("val_loss on the last mixture", "step", steps, np.array(losses)) if rows else None
