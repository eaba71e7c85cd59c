"""Which sequences of which store each step of a run trains on."""

import shlex
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.permutation import permute
from lrplan.data.shards import tokens_of
from lrplan.data.store import TokenStore

ORDER = "feistel-v1"


@dataclass(frozen=True, kw_only=True)
class Leg:
    """The steps from `first_step` on, which read one store as it was when the leg began."""

    first_step: int
    path: str
    fingerprint: str  # of the train tokens
    parts: tuple[int, ...]  # train tokens at the end of each part
    first_index: int = 0  # sequences of this store that were drawn before first_step
    earlier_repeats: int = 0  # passes after the first that began before the store grew


@dataclass(frozen=True, kw_only=True)
class DataOrder:
    """All that decides a run's batches. It depends on neither the run's length nor its processes."""

    seed: int
    batch_size: int  # sequences per update, over all processes
    seq_len: int
    vocab_size: int
    tokenizer: str  # its fingerprint
    legs: tuple[Leg, ...]
    val_path: str
    val_fingerprint: str

    @classmethod
    def begin(cls, store: TokenStore, *, seed: int, batch_size: int, seq_len: int) -> "DataOrder":
        """The order of a new run on `store`."""
        if batch_size < 1 or seq_len < 1:
            raise DataError(f"batch_size ({batch_size}) and seq_len ({seq_len}) must both be at least 1.")
        return cls(
            seed=seed,
            batch_size=batch_size,
            seq_len=seq_len,
            vocab_size=store.vocab_size,
            tokenizer=store.manifest.tokenizer.fingerprint,
            legs=(_first_leg(0, store),),
            val_path=str(store.path),
            val_fingerprint=store.manifest.parts[-1].val_fingerprint,
        )

    def to_dict(self) -> dict[str, Any]:
        legs = [{**asdict(leg), "parts": list(leg.parts)} for leg in self.legs]
        return {"order": ORDER, "fingerprint": self.legs[-1].fingerprint, **asdict(self), "legs": legs}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "DataOrder":
        try:
            if record["order"] != ORDER:
                raise DataError(
                    f"The run uses the data order {record['order']!r}, and this lrplan knows only "
                    f"{ORDER!r}. Upgrade lrplan."
                )
            fields = {key: value for key, value in record.items() if key not in ("order", "fingerprint")}
            fields["legs"] = tuple(Leg(**{**leg, "parts": tuple(leg["parts"])}) for leg in record["legs"])
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise DataError(
                f"The run's record of its data is damaged ({error!r}). Restore its run.json."
            ) from error

    @property
    def path(self) -> Path:
        """The store that the run reads now."""
        return Path(self.legs[-1].path)

    @property
    def val_sequences(self) -> int:
        return self._sequences(tokens_of(self.val_fingerprint))

    def leg_at(self, step: int) -> Leg:
        if step < 0:
            raise DataError(f"Steps count from 0, so there is no step {step}.")
        return next(leg for leg in reversed(self.legs) if leg.first_step <= step)

    def sequence_ids(self, step: int, rows: range) -> np.ndarray:
        """The sequences, in the store of `leg_at(step)`, of these rows of the 0-based step's batch."""
        leg = self.leg_at(step)
        bounds = [0, *map(self._sequences, leg.parts)]
        if bounds[-1] == 0:
            raise DataError(
                f"The token store {leg.path} is too small for one sequence of {self.seq_len} tokens."
            )
        passes, places = np.divmod(self._index(leg, step) + _as_array(rows, self.batch_size), bounds[-1])
        ids = np.empty_like(places)
        for number in set(passes.tolist()):
            keyed_pass = number + leg.earlier_repeats if number else 0
            for first, end in pairwise(bounds):
                if (chosen := (passes == number) & (first <= places) & (places < end)).any():
                    key = f"train/{self.seed}/{keyed_pass}/{first}"
                    ids[chosen] = first + permute(places[chosen] - first, end - first, key)
        return ids

    def validation_ids(self, rows: range) -> np.ndarray:
        return permute(_as_array(rows, self.val_sequences), self.val_sequences, "val")

    def branch(self, step: int, store: TokenStore) -> tuple["DataOrder", list[str]]:
        """The order of a branch that reads `store` from `step` on, and notes for the user."""
        self.require_tokenizer(store)
        kept = [leg for leg in self.legs if leg.first_step < step]
        ends = [leg.first_step for leg in kept[1:]] + [step]
        known = [
            (leg, end)
            for leg, end in zip(kept, ends, strict=False)
            if store.contains("train", leg.fingerprint)
        ]
        if known:
            earlier, end = known[-1]
            leg, notes = self._continue_leg(earlier, end, step, store)
            if end < step:
                _refuse_a_prefix(store, [later for later in kept if later.first_step >= end])
                notes.insert(
                    0, f"The run has read {store.path} before, and continues where it left it at step {end}."
                )
            elif leg.parts == earlier.parts:
                leg = replace(kept.pop(), path=leg.path)
        else:
            _refuse_a_prefix(store, kept)
            leg, notes = _first_leg(step, store), []
            if not store.contains("train", self.legs[0].fingerprint):
                notes.append(
                    f"{store.path} is not the store that the run has read so far, so overlap with the text "
                    "that it has trained on, or validates on, cannot be ruled out. The validation set stays "
                    "the same."
                )
        return replace(self, legs=(*kept, leg)).moved_to(store), notes

    def moved_to(self, store: TokenStore) -> "DataOrder":
        """The same order, pointing to `store` for the current leg and the validation set if it has them."""
        *earlier, leg = self.legs
        if store.contains("train", leg.fingerprint):
            leg = replace(leg, path=str(store.path))
        val_path = str(store.path) if store.contains("val", self.val_fingerprint) else self.val_path
        return replace(self, legs=(*earlier, leg), val_path=val_path)

    def passes(self, steps: int) -> float:
        """How often a run of `steps` updates goes through its current store; above 1 it repeats."""
        leg = self.legs[-1]
        sequences = self._sequences(leg.parts[-1])
        return self._index(leg, max(steps, leg.first_step)) / sequences if sequences else float("inf")

    def require(self, steps: int, allow_repeat: bool) -> None:
        """Refuse, with the fix, a store that is too small for a run of `steps` updates."""
        leg = self.legs[-1]
        sequences = self._sequences(leg.parts[-1])
        unseen_from = min(leg.first_index, sequences)
        enough = (unseen_from + max(steps - leg.first_step, 1) * self.batch_size) * self.seq_len + 1
        if sequences < self.batch_size:
            raise DataError(
                f"The token store {leg.path} is too small for one batch: it has {leg.parts[-1]:,} training "
                f"tokens, and {self.batch_size} sequences of {self.seq_len} need "
                f"{self.batch_size * self.seq_len + 1:,}. {_how_to_grow(leg, enough)}\n"
                "Or lower --batch-size or --seq-len."
            )
        if self.val_sequences == 0:
            raise DataError(
                f"The token store {self.val_path} is too small for one validation sequence: it has "
                f"{tokens_of(self.val_fingerprint):,} validation tokens, and --seq-len {self.seq_len} needs "
                f"{self.seq_len + 1:,}. Prepare it again in another folder with a larger --val-fraction or "
                "more text, or lower --seq-len."
            )
        if not allow_repeat and self._index(leg, steps) > sequences:
            raise DataError(
                f"Training to step {steps:,} takes {max(self.passes(steps), 1.01):.2f} passes over "
                f"{leg.path}: it has {leg.parts[-1]:,} training tokens, and {enough:,} are needed to repeat "
                f"none. {_how_to_grow(leg, enough)}\n"
                "Or give --allow-repeat to train on the same text again."
            )

    def require_tokenizer(self, store: TokenStore) -> None:
        theirs = store.manifest.tokenizer
        if theirs.fingerprint != self.tokenizer:
            raise DataError(
                f"{store.path} has another tokenizer ({theirs.name}, {theirs.vocab_size:,} ids) than the run "
                f"({self.vocab_size:,} ids), so its ids mean other text. Prepare the text with "
                f"--tokenizer {shlex.quote(str(self.path))}."
            )

    def _continue_leg(self, earlier: Leg, end: int, step: int, store: TokenStore) -> tuple[Leg, list[str]]:
        """A leg from `step` on that continues `earlier` from step `end`. `store` contains it."""
        index = self._index(earlier, end)
        leg = replace(earlier, first_step=step, path=str(store.path), first_index=index)
        sequences = self._sequences(earlier.parts[-1])
        if self._sequences(store.train_tokens) == sequences:
            return leg, []
        new_parts = [tokens for tokens in _parts(store) if tokens > earlier.parts[-1]]
        leg = replace(leg, fingerprint=store.fingerprint, parts=(*earlier.parts, *new_parts))
        if index > sequences:  # it was repeating: back to the first pass, where the new tokens begin
            repeats = earlier.earlier_repeats + (index - 1) // sequences
            leg = replace(leg, first_index=sequences, earlier_repeats=repeats)
        return leg, [
            f"The store has grown from {earlier.parts[-1]:,} to {store.train_tokens:,} training tokens. "
            "The branch repeats nothing while unseen tokens are left."
        ]

    def _index(self, leg: Leg, step: int) -> int:
        return leg.first_index + (step - leg.first_step) * self.batch_size

    def _sequences(self, tokens: int) -> int:
        return max(tokens - 1, 0) // self.seq_len


def _parts(store: TokenStore) -> tuple[int, ...]:
    return tuple(sorted({part.train_tokens for part in store.manifest.parts}))


def _first_leg(step: int, store: TokenStore) -> Leg:
    return Leg(first_step=step, path=str(store.path), fingerprint=store.fingerprint, parts=_parts(store))


def _as_array(rows: range, limit: int) -> np.ndarray:
    if rows and not (0 <= rows[0] < limit and 0 <= rows[-1] < limit):
        raise DataError(f"The rows {rows} are not all within range({limit}).")
    return np.arange(rows.start, rows.stop, rows.step, dtype=np.int64)


def _open_if_unchanged(leg: Leg) -> TokenStore | None:
    try:
        store = TokenStore.open(leg.path)
        return store if store.contains("train", leg.fingerprint) else None
    except DataError:
        return None


def _refuse_a_prefix(store: TokenStore, legs: list[Leg]) -> None:
    for leg in legs:
        larger = _open_if_unchanged(leg)
        # If that store is gone, the parts that the leg remembers tell whether it grew from this one.
        if larger.contains("train", store.fingerprint) if larger else store.train_tokens in leg.parts[:-1]:
            raise DataError(
                f"{store.path} holds only the first {store.train_tokens:,} tokens of {leg.path}, which the "
                f"run has been reading, so it has nothing new. Give --data {shlex.quote(leg.path)}."
            )


def _how_to_grow(leg: Leg, tokens: int) -> str:
    store = _open_if_unchanged(leg)
    if store is None:
        return f"Prepare its source again with --max-tokens {tokens}."
    if store.train_tokens >= tokens:
        return "The store has grown since the run began; a new run or a branch would use the new tokens."
    if store.manifest.reading.used_up:
        return (
            "Its source is used up, so more text is needed:\n"
            f"  lrplan prepare MORE_TEXT --out NEW_STORE --tokenizer {shlex.quote(leg.path)} --max-tokens "
            f"{tokens}"
        )
    return f"Grow the store in place:\n  {store.manifest.command(store.path, tokens)}"
