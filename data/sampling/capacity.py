"""Whether the stores of a stage have enough tokens for a run, and how to get more."""

import math
import shlex
from typing import NamedTuple

from lrplan.data.errors import DataError
from lrplan.data.sampling.mixture import open_if_unchanged
from lrplan.data.sampling.shuffle import Leg, Shuffle
from lrplan.data.sampling.stage import DataStage


class Use(NamedTuple):
    """What a run takes of one store."""

    name: str
    path: str
    share: float
    train_tokens: int  # that the store has
    passes: float  # by the end of the run; above 1 it repeats


def uses(stage: DataStage, steps: int) -> list[Use]:
    shares, found = stage.shares, []
    for shuffle, end in stage.places(steps):
        leg, passes = shuffle.leg, end / shuffle.sequences if shuffle.sequences else math.inf
        found.append(Use(leg.name, leg.path, shares[leg.name], leg.parts[-1], passes))
    return sorted(found)


def require_a_batch(stage: DataStage, steps: int) -> None:
    """Each store must have its part of one batch, and a new mixture must draw from each."""
    whole = sum(stage.weights)
    for shuffle, end in stage.places(max(steps, stage.first_step + 1)):
        leg = shuffle.leg
        if shuffle.sequences < (rows := -(-stage.batch_size * leg.weight // whole)):
            raise DataError(
                f"The token store {leg.path} is too small for one batch: it has {leg.parts[-1]:,} training "
                f"tokens, and {rows} sequences of {stage.seq_len} need {rows * stage.seq_len + 1:,}. "
                f"{_how_to_grow(leg, _enough(shuffle, end))}\nOr lower --batch-size or --seq-len."
            )
        if end == leg.first_index and not stage.first_draw:
            raise DataError(
                f"{leg.path} has a share of {leg.weight / whole:.3g} in --mix, so it would get none of the "
                f"{stage.draws(steps):,} sequences up to step {steps:,}. Give it a larger weight, or "
                "leave it out."
            )


def refuse_repeats(stage: DataStage, steps: int) -> None:
    faults = []
    for shuffle, end in stage.places(steps):
        if end > shuffle.sequences and steps > stage.first_step:
            leg, enough = shuffle.leg, _enough(shuffle, end)
            whole = f", of which {sum(leg.unseen) * shuffle.seq_len:,} are unseen and form whole sequences"
            faults.append(
                f"Training to step {steps:,} takes {max(end / shuffle.sequences, 1.01):.2f} passes over "
                f"{leg.path}: it has {leg.parts[-1]:,} training tokens{whole if leg.spent else ''}, and "
                f"{enough:,} are needed for one pass. {_how_to_grow(leg, enough)}\n"
            )
    if faults:
        lower = "lower the weight in --mix, or " if len(stage.legs) > 1 else ""
        raise DataError(f"{''.join(faults)}Or {lower}give --allow-repeat to train on the same text again.")


def _enough(shuffle: Shuffle, end: int) -> int:
    """After a change of length, the sequence that joins old tokens to new ones may be left out too."""
    first = shuffle.leg.first_index
    return (min(first, shuffle.sequences) + end - first + bool(shuffle.leg.spent)) * shuffle.seq_len + 1


def _how_to_grow(leg: Leg, tokens: int) -> str:
    store = open_if_unchanged(leg)
    if store is None:
        return f"Prepare its source again with --max-tokens {tokens}."
    if store.train_tokens >= tokens:
        return "The store has grown since the run began; a new run or a branch would use the new tokens."
    if store.manifest.reading.used_up:
        return (
            "Its source has been read to the end, so more text is needed:\n"
            f"  lrplan prepare MORE_TEXT --out NEW_STORE --tokenizer {shlex.quote(leg.path)} --max-tokens "
            f"{tokens}{'' if store.start_id is None else ' --start-token'}"
        )
    return f"Grow the store in place:\n  {store.manifest.command(store.path, tokens)}"
