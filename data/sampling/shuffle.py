"""The order in which a run draws the sequences of one store, through growth and changes of recipe.

Sequences are drawn by an index that counts on from pass to pass. After a change of length or seed the store
is cut and shuffled anew, and the rest of that pass leaves out each sequence that overlaps one drawn before.
So a sequence is always unbroken text, and no token is a target twice in a pass.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.permutation import permute
from lrplan.data.store.shards import tokens_of
from lrplan.data.store.store import TokenStore

CHUNK = 1024  # places that are shuffled in one call, which costs about as much as for one
SEGMENTS, SEGMENT = 256, 2**16  # the most counts in `unseen`, and the places worth a count of their own

Spent = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Leg:
    """One store in one stage of a run, as it was when the stage began."""

    first_step: int
    path: str
    fingerprint: str  # of the train tokens
    parts: tuple[int, ...]  # train tokens at the end of each part
    first_index: int = 0  # sequences of this store that were drawn, or left out, before first_step
    earlier_repeats: int = 0  # passes after the first that began before the store grew
    # The order feistel-v1 has only the fields above.
    name: str = ""
    weight: int = 1
    head: str = ""  # see TokenStore.head
    spent: Spent = ()  # each earlier sequence length of one pass, the places gone through at it, and its seed
    spent_pass: int = 0  # that pass
    unseen: tuple[int, ...] = ()  # the sequences that are left in each equal segment of it

    def may_overlap(self, store: TokenStore) -> bool:
        """A quick test. Comparing fingerprints can take the reading of a shard."""
        return (
            not self.head or store.train_tokens < tokens_of(self.head) or store.contains("train", self.head)
        )

    def is_in(self, store: TokenStore) -> bool:
        return self.may_overlap(store) and store.contains("train", self.fingerprint)


def sequences_in(tokens: int, seq_len: int) -> int:
    return max(tokens - 1, 0) // seq_len


def parts_of(store: TokenStore) -> tuple[int, ...]:
    return tuple(sorted({part.train_tokens for part in store.manifest.parts}))


class Shuffle:
    def __init__(self, leg: Leg, seed: int, seq_len: int) -> None:
        self.leg, self.seed, self.seq_len = leg, seed, seq_len
        self.sequences = sequences_in(leg.parts[-1], seq_len)
        self.spent = tuple((*each, seed)[:3] for each in leg.spent)  # earlier releases stored no seed
        # The sequences that are left out take the first indices of their pass, so none draws them.
        self.left_out = self.sequences - sum(leg.unseen) if leg.spent else 0
        self._ready: tuple[int, int, np.ndarray] = (0, 0, np.empty(0))  # the sequences of a range of indices

    def sequence(self, index: int) -> int:
        """Sequence i is tokens i * seq_len to (i + 1) * seq_len, both included."""
        first, end, ids = self._ready
        if not first <= index < end:
            first, ids = self._around(index)
            self._ready = first, first + len(ids), ids
        return int(ids[index - first])

    def grown(self, index: int, store: TokenStore) -> Leg:
        """The leg that goes on from `index` in `store`, which contains this one's tokens."""
        leg = replace(self.leg, path=str(store.path), first_index=index)
        if sequences_in(store.train_tokens, self.seq_len) == self.sequences:
            return leg
        new_parts = [tokens for tokens in parts_of(store) if tokens > leg.parts[-1]]
        leg = replace(leg, fingerprint=store.fingerprint, parts=(*leg.parts, *new_parts))
        if repeats := self._pass_before(index):  # back to the first pass, where the new tokens begin
            leg = replace(leg, first_index=self.sequences, earlier_repeats=leg.earlier_repeats + repeats)
            return replace(leg, spent=(), spent_pass=0, unseen=())
        return (
            Shuffle(leg, self.seed, self.seq_len)._counted(drawn=index - self.left_out) if leg.spent else leg
        )

    def recut(self, seq_len: int, seed: int) -> Leg:
        """The leg that begins where this one does, with sequences of another length or in another order."""
        leg, number = self.leg, self._pass_before(self.leg.first_index)
        places = leg.first_index - number * self.sequences
        spent = self.spent if number == leg.spent_pass else ()
        if spent and places > self.left_out:
            segment, before = self._segment_of(places - self.left_out - 1)
            places = int(self._survivors(segment)[0][places - self.left_out - 1 - before]) + 1
        elif spent:
            places = 0
        if places:
            spent += ((self.seq_len, places, self.seed),)
        leg = replace(leg, spent=spent, spent_pass=number)
        return Shuffle(leg, seed, seq_len)._counted(drawn=0) if spent else leg

    def _counted(self, drawn: int) -> Leg:
        """Go once through the pass, so that no later start has to."""
        leg = replace(self.leg, unseen=(0,) * min(SEGMENTS, self.sequences // SEGMENT + 1))
        shuffle = Shuffle(leg, self.seed, self.seq_len)
        unseen = tuple(len(shuffle._survivors(segment)[0]) for segment in range(len(leg.unseen)))
        first_index = (leg.spent_pass + 1) * self.sequences - sum(unseen) + drawn
        return replace(leg, unseen=unseen, first_index=first_index)

    def _pass_before(self, index: int) -> int:
        """The pass that the run is in. One that has just ended still counts, as the store may yet grow."""
        return max((index - 1) // max(self.sequences, 1), self.leg.spent_pass)

    def _around(self, index: int) -> tuple[int, np.ndarray]:
        """An index no later than this one, and the sequences from there to at least this one."""
        if not self.sequences:
            raise DataError(
                f"The token store {self.leg.path} is too small for one sequence of {self.seq_len} tokens."
            )
        number, place = divmod(index, self.sequences)
        if self.leg.spent and number == self.leg.spent_pass:
            segment, before = self._segment_of(place - self.left_out)
            return number * self.sequences + self.left_out + before, self._survivors(segment)[1]
        places = np.arange(place, min(place + CHUNK, self.sequences))
        return index, self._permuted(places, number, self.seq_len, self.seed)

    def _segment_of(self, survivor: int) -> tuple[int, int]:
        """The segment that has this one of the sequences left, and how many lie in the segments before."""
        before = [0, *accumulate(self.leg.unseen)]
        segment = bisect_right(before, survivor) - 1
        return segment, before[segment]

    def _survivors(self, segment: int) -> tuple[np.ndarray, np.ndarray]:
        """The places in a segment whose sequences overlap nothing drawn before, and those sequences."""
        count = len(self.leg.unseen)
        places = np.arange(segment * self.sequences // count, (segment + 1) * self.sequences // count)
        ids = self._permuted(places, self.leg.spent_pass, self.seq_len, self.seed)
        keep = self._untouched(ids, self.seq_len, self.spent)
        return places[keep], ids[keep]

    def _untouched(self, ids: np.ndarray, seq_len: int, spent: Spent) -> np.ndarray:
        keep = np.ones(len(ids), bool)
        for depth, (other_len, places, seed) in enumerate(spent):
            rows = np.flatnonzero(keep)
            others = ids[rows] * seq_len // other_len  # the first of that length that each overlaps
            end = sequences_in(self.leg.parts[-1], other_len)
            while (more := (others * other_len < (ids[rows] + 1) * seq_len) & (others < end)).any():
                rows, others = rows[more], others[more]
                drawn = self._permuted(others, self.leg.spent_pass, other_len, seed, back=True) < places
                if seq_len % other_len:  # it reaches beyond this sequence, so it may itself be left out
                    drawn[drawn] = self._untouched(others[drawn], other_len, spent[:depth])
                keep[rows[drawn]] = False
                rows, others = rows[~drawn], others[~drawn] + 1
        return keep

    def _permuted(
        self, values: np.ndarray, number: int, seq_len: int, seed: int, back: bool = False
    ) -> np.ndarray:
        """Each part of a store is shuffled by itself, so that growth leaves the order of the others alone."""
        keyed_pass = number + self.leg.earlier_repeats if number else 0
        result = np.empty_like(values)
        for first, end in pairwise([0, *(sequences_in(tokens, seq_len) for tokens in self.leg.parts)]):
            if (chosen := (first <= values) & (values < end)).any():
                key = f"train/{seed}/{keyed_pass}/{first}"
                result[chosen] = first + permute(values[chosen] - first, end - first, key, back)
        return result
