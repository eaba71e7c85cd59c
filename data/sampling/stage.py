"""A stage of a data order: steps with one batch size, sequence length and mixture."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from lrplan.data.sampling.interleave import counts, store_of
from lrplan.data.sampling.shuffle import Leg, Shuffle
from lrplan.data.store.store import TokenStore


@dataclass(frozen=True, kw_only=True)
class DataStage:
    first_step: int
    seed: int
    batch_size: int
    seq_len: int
    legs: tuple[Leg, ...] = ()  # one for each store
    first_draw: int = 0  # sequences that this mixture gave before, so a small share is not set back
    skipped_batches: int = 0  # of the stage before, which neither stage trains on

    @cached_property
    def shuffles(self) -> list[Shuffle]:
        return [Shuffle(leg, self.seed, self.seq_len) for leg in self.legs]

    @cached_property
    def weights(self) -> tuple[int, ...]:
        return tuple(leg.weight for leg in self.legs)

    @property
    def shares(self) -> dict[str, float]:
        whole = sum(self.weights)
        return {leg.name: leg.weight / whole for leg in sorted(self.legs, key=lambda leg: leg.name)}

    def draws(self, step: int) -> int:
        """The sequences that the mixture has given before the 0-based `step`."""
        return self.first_draw + (step - self.first_step) * self.batch_size

    def places(self, step: int) -> list[tuple[Shuffle, int]]:
        """The index at which each store is before `step`, or at the stage's start if that is later."""
        drawn = zip(self._origins, counts(self.draws(max(step, self.first_step)), self.weights), strict=True)
        return list(zip(self.shuffles, map(sum, drawn), strict=True))

    def sequences(self, step: int, rows: range) -> list[tuple[Leg, int]]:
        """The store and the sequence in each of these rows of the batch."""
        first, found = self.draws(step), []
        for row in rows:
            store, count = store_of(first + row, self.weights)
            found.append((self.legs[store], self.shuffles[store].sequence(self._origins[store] + count)))
        return found

    @cached_property
    def _origins(self) -> list[int]:
        drawn = counts(self.first_draw, self.weights)
        return [leg.first_index - count for leg, count in zip(self.legs, drawn, strict=True)]


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """A store's validation split, as it was when the family first read or watched that store."""

    name: str
    path: str
    fingerprint: str
    weight: int  # in val_loss. It is 0 for a store that the first mixture did not have
    sample: float = 1.0  # the part of eval_sequences that it gets
    watched: bool = False  # it is measured whether or not the run trains on its store

    def is_in(self, store: TokenStore) -> bool:
        return store.contains("val", self.fingerprint)


def weighted_loss(losses: Mapping[HeldOut, float]) -> float:
    """The loss of the first mixture, from those of its stores."""
    whole = sum(split.weight for split in losses)
    return sum(split.weight / whole * loss for split, loss in losses.items() if split.weight)
