"""Stores with weights, checked as a mixture, and the stage in which a run goes on with them."""

import math
import os
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import permutations

from lrplan.data.errors import DataError
from lrplan.data.sampling.shuffle import Leg, Shuffle, parts_of, sequences_in
from lrplan.data.sampling.stage import DataStage, HeldOut
from lrplan.data.store.store import TokenStore
from lrplan.records.stages import unused_name


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """How text became tokens. All stores of a run agree in it."""

    vocab_size: int
    tokenizer: str  # its fingerprint
    start_ids: tuple[int, ...] | None = None  # before each document. The first releases did not record it


@dataclass(frozen=True)
class Mixture:
    """Neither the order in which the stores were given nor their folders' names decide a batch."""

    stores: tuple[TokenStore, ...]
    weights: tuple[int, ...]  # with no common divisor
    idle: tuple[TokenStore, ...] = ()  # given at weight 0, and so only measured

    @classmethod
    def open(cls, weights: Mapping[str, Fraction | int]) -> "Mixture":
        """`weights` need not add up to 1."""
        given = [(TokenStore.open(path), Fraction(weight)) for path, weight in weights.items() if weight]
        idle = tuple(TokenStore.open(path) for path, weight in weights.items() if not weight)
        if len(given) == 1:
            return cls((given[0][0],), (1,), idle)
        first = given[0][0]
        for store, _ in given:
            require_tokenizer(store, encoding_of(first), first.path, first.path)
        heads = {store: store.head for store, _ in given}
        for small, large in permutations(heads, 2):
            if large.contains("train", heads[small]) and large.contains("train", small.fingerprint):
                raise DataError(
                    f"{large.path} holds the tokens of {small.path}, so a mixture of the two would repeat "
                    "them. Give --mix only one of the two."
                )
        given.sort(key=lambda pair: (heads[pair[0]].partition(":")[2], pair[0].fingerprint))
        scale = math.lcm(*(weight.denominator for _, weight in given))
        whole = [int(weight * scale) for _, weight in given]
        divisor = math.gcd(*whole)
        return cls(tuple(store for store, _ in given), tuple(weight // divisor for weight in whole), idle)

    @classmethod
    def of(cls, store: TokenStore) -> "Mixture":
        return cls((store,), (1,))

    @property
    def by_path(self) -> dict[str, int]:
        return {str(store.path): weight for store, weight in zip(self.stores, self.weights, strict=True)}

    def named(self, known: Sequence[Leg], measured: Sequence[HeldOut]) -> dict[str, TokenStore]:
        """A store keeps the name that it has among the `known` legs. A new one is named by its folder.

        The idle stores come last. A name under which other tokens have been `measured` is not used again.
        """
        taken, names, stores = {leg.name for leg in known}, list[str](), self.stores + self.idle
        folders = Counter(store.path.name for store in stores)
        for store in stores:
            name = next((leg.name for leg in reversed(known) if leg.is_in(store)), None)
            if name in names:
                raise DataError(
                    f"{stores[names.index(name)].path} and {store.path} both begin with the tokens that "
                    f"the run has read from {name}. Give --mix only one of them."
                )
            shared = {store.path.name} if folders[store.path.name] > 1 else set()
            shared |= {val.name for val in measured if val.name == store.path.name and not val.is_in(store)}
            names.append(name or unused_name(store.path, taken | shared))
            taken.add(names[-1])
        return dict(zip(names, stores, strict=True))


def encoding_of(store: TokenStore) -> Encoding:
    info, start_ids = store.manifest.tokenizer, () if store.start_id is None else (store.start_id,)
    return Encoding(vocab_size=info.vocab_size, tokenizer=info.fingerprint, start_ids=start_ids)


def require_tokenizer(store: TokenStore, wanted: Encoding, whose: object, like: os.PathLike[str]) -> None:
    theirs = store.manifest.tokenizer
    if theirs.fingerprint != wanted.tokenizer:
        raise DataError(
            f"{store.path} has another tokenizer ({theirs.name}, {theirs.vocab_size:,} ids) than {whose} "
            f"({wanted.vocab_size:,} ids), so its token ids do not match. Prepare the text with "
            f"--tokenizer {shlex.quote(str(like))}."
        )
    if wanted.start_ids not in (None, start_ids := encoding_of(store).start_ids):
        own, other = (
            f"the start token {ids[0]}" if ids else "no start token" for ids in (start_ids, wanted.start_ids)
        )
        how = "with" if wanted.start_ids else "without"
        raise DataError(
            f"The documents of {store.path} begin with {own}, and those of {whose} with {other}. Prepare "
            f"{store.path.name} again in another folder, {how} --start-token."
        )


def next_stage(
    past: Sequence[DataStage], stage: DataStage, mixture: Mixture, names: list[str]
) -> tuple[DataStage, list[str]]:
    """`stage` with a leg for each store of `mixture`, which goes on from where the `past` left it."""
    ends = [each.first_step + each.skipped_batches for each in [*past, stage][1:]]
    left = [
        (shuffle, index, end)
        for each, end in zip(past, ends, strict=True)
        for shuffle, index in each.places(end)
    ]
    legs, notes = [], list[str]()
    for store, weight, name in zip(mixture.stores, mixture.weights, names, strict=True):
        last = max((at for at, (shuffle, _, _) in enumerate(left) if shuffle.leg.is_in(store)), default=-1)
        _refuse_a_prefix(store, (shuffle.leg for shuffle, _, _ in left[last + 1 :]))
        leg = Leg(first_step=0, path=str(store.path), fingerprint=store.fingerprint, parts=parts_of(store))
        if last >= 0:
            shuffle, index, end = left[last]
            if end < stage.first_step:
                notes.append(
                    f"The run has read {store.path} before, and continues where it left it at step {end}."
                )
            leg = _continued(shuffle, index, store, stage, notes)
        legs.append(replace(leg, first_step=stage.first_step, name=name, weight=weight, head=store.head))
    is_same = past and past[-1].weights == mixture.weights and [leg.name for leg in past[-1].legs] == names
    return replace(stage, legs=tuple(legs), first_draw=past[-1].draws(ends[-1]) if is_same else 0), notes


def _continued(shuffle: Shuffle, index: int, store: TokenStore, stage: DataStage, notes: list[str]) -> Leg:
    leg, seq_len = shuffle.grown(index, store), stage.seq_len
    if leg.parts != shuffle.leg.parts:
        notes.append(
            f"{store.path} has grown from {shuffle.leg.parts[-1]:,} to {store.train_tokens:,} training "
            "tokens. The branch trains on all unseen tokens before it repeats any."
        )
    if (seq_len, stage.seed) == (shuffle.seq_len, shuffle.seed):
        return leg
    unseen = -leg.first_index % max(sequences_in(leg.parts[-1], shuffle.seq_len), 1) * shuffle.seq_len
    leg = Shuffle(leg, shuffle.seed, shuffle.seq_len).recut(seq_len, stage.seed)
    if seq_len != shuffle.seq_len and leg.spent and (usable := sum(leg.unseen) * seq_len) < 0.99 * unseen:
        notes.append(
            f"At a sequence length of {seq_len}, only {usable:,} of the {unseen:,} tokens left in this pass "
            f"over {store.path} form whole sequences. The others are skipped, so that no token is repeated."
        )
    return leg


def open_if_unchanged(leg: Leg) -> TokenStore | None:
    try:
        store = TokenStore.open(leg.path)
        return store if leg.is_in(store) else None
    except DataError:
        return None


def _refuse_a_prefix(store: TokenStore, legs: Iterable[Leg]) -> None:
    for leg in (leg for leg in legs if leg.may_overlap(store)):
        larger = open_if_unchanged(leg)
        # If that store is gone, the parts that the leg remembers tell whether it grew from this one.
        if larger.contains("train", store.fingerprint) if larger else store.train_tokens in leg.parts[:-1]:
            raise DataError(
                f"{store.path} holds only the first {store.train_tokens:,} tokens of {leg.path}, which the "
                f"run has been reading, so it has nothing new. Give {shlex.quote(leg.path)} in its place."
            )
