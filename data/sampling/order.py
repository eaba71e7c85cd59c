"""Which sequences of which store each step of a run trains on."""

import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain, product, repeat
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.data.errors import DataError
from lrplan.data.permutation import permute
from lrplan.data.sampling import capacity
from lrplan.data.sampling.mixture import (
    Encoding,
    Mixture,
    encoding_of,
    next_stage,
    open_if_unchanged,
    require_tokenizer,
)
from lrplan.data.sampling.overlap import refuse_overlap
from lrplan.data.sampling.shuffle import Leg, sequences_in
from lrplan.data.sampling.stage import DataStage, HeldOut
from lrplan.data.store.shards import tokens_of
from lrplan.data.store.store import TokenStore
from lrplan.records import Run
from lrplan.records.files import RunError
from lrplan.records.stages import build, leg_names, unused_name

ORDER, FIRST_ORDER = "mixture-v1", "feistel-v1"  # the second is read, and no longer written
# Stored beside the stages that they follow from, for readers of run.json that need no more.
SUMMARY_KEYS = ("fingerprint", "seed", "batch_size", "seq_len", "val_path", "val_fingerprint")
FULL_SAMPLES = 4  # more stores than this share that many times eval_sequences


@dataclass(frozen=True, kw_only=True)
class DataOrder(Encoding):
    """All that decides a run's batches. It depends on neither the run's length nor its processes."""

    stages: tuple[DataStage, ...]
    held_out: tuple[HeldOut, ...]

    @classmethod
    def begin(cls, store: TokenStore | Mixture, *, seed: int, batch_size: int, seq_len: int) -> "DataOrder":
        """The order of a new run on `store`."""
        if batch_size < 1 or seq_len < 1:
            raise DataError(f"batch_size ({batch_size}) and seq_len ({seq_len}) must both be at least 1.")
        mixture = store if isinstance(store, Mixture) else Mixture.of(store)
        named, first = mixture.named([], []), mixture.stores[0]
        stage = DataStage(first_step=0, seed=seed, batch_size=batch_size, seq_len=seq_len)
        stage, _ = next_stage([], stage, mixture, list(named)[: len(mixture.stores)])
        held_out = _held_out(named, mixture.weights)
        return cls(**vars(encoding_of(first)), stages=(stage,), held_out=held_out)

    @classmethod
    def of(cls, run: Run) -> "DataOrder":
        """The order of a stored run, whose stores may have moved with it."""
        order = cls.from_dict(run.data)
        stores = [store for leg in order.legs if (store := _moved_store(leg, run.path))]
        if order.start_ids is None:
            stores += filter(None, map(open_if_unchanged, order.legs))
        return order.moved_to(*stores) if stores else order

    def to_dict(self) -> dict[str, Any]:
        summary = {key: getattr(self, key) for key in SUMMARY_KEYS}
        return {"order": ORDER, **summary, **json.loads(json.dumps(asdict(self)))}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "DataOrder":
        try:
            if record["order"] == FIRST_ORDER:
                record = _converted(record)
            elif record["order"] != ORDER:
                raise DataError(
                    f"The run uses the data order {record['order']!r}, and this lrplan knows only "
                    f"{FIRST_ORDER!r} and {ORDER!r}. Upgrade lrplan."
                )
            fields = {
                key: _tuples(value) for key, value in record.items() if key not in ("order", *SUMMARY_KEYS)
            }
            stages = tuple(
                build(DataStage, stage, legs=tuple(build(Leg, leg) for leg in stage["legs"]))
                for stage in fields["stages"]
            )
            held_out = tuple(build(HeldOut, each) for each in fields["held_out"])
            return build(cls, fields, stages=stages, held_out=held_out)
        except RunError as error:
            raise DataError(str(error)) from None
        except (KeyError, TypeError) as error:
            raise DataError(
                f"The run's record of its data is damaged ({error!r}). Restore its run.json."
            ) from error

    @property
    def seed(self) -> int:
        return self.stages[-1].seed

    @property
    def batch_size(self) -> int:
        """Sequences per update, over all processes. Like `seq_len`, it is that of the last stage."""
        return self.stages[-1].batch_size

    @property
    def seq_len(self) -> int:
        return self.stages[-1].seq_len

    @property
    def legs(self) -> list[Leg]:
        """Those of all stages."""
        return [leg for stage in self.stages for leg in stage.legs]

    @property
    def fingerprint(self) -> str:
        """That of the tokens which the run trains on now."""
        return _joint(self.stages[-1].legs)

    @property
    def val_fingerprint(self) -> str:
        """That of the tokens which val_loss is measured on."""
        return _joint([each for each in self.held_out if each.weight])

    @property
    def val_path(self) -> str:
        return self.held_out[0].path

    @property
    def path(self) -> Path:
        """The store that the run reads now. Of a mixture, any one."""
        return Path(self.legs[-1].path)

    @property
    def weights(self) -> dict[str, int]:
        """The paths of the stores that the run reads now, with their weights."""
        return dict(sorted((leg.path, leg.weight) for leg in self.stages[-1].legs))

    @property
    def validated(self) -> list[HeldOut]:
        """The splits that the run is measured on: its first mixture's, its current one's, and the watched."""
        now = {*self.stages[-1].shares, *(each.name for each in self.held_out if each.watched)}
        return sorted(
            (each for each in self.held_out if each.weight or each.name in now), key=lambda each: each.name
        )

    @property
    def val_sequences(self) -> int:
        return self.sequences_of(self.held_out[0])

    def sequences_of(self, split: HeldOut, eval_sequences: int | None = None) -> int:
        """Those in a validation split, or in the run's sample of it."""
        full = sequences_in(tokens_of(split.fingerprint), self.seq_len)
        return min(full, math.ceil(split.sample * eval_sequences)) if eval_sequences else full

    def stage_at(self, step: int) -> DataStage:
        if step < 0:
            raise DataError(f"Steps count from 0, so there is no step {step}.")
        return next(stage for stage in reversed(self.stages) if stage.first_step <= step)

    def sequences(self, step: int, rows: range) -> list[tuple[Leg, int]]:
        """The store and the sequence in each of these rows of the 0-based step's batch."""
        stage = self.stage_at(step)
        return stage.sequences(step, _within(rows, stage.batch_size))

    def validation_ids(self, rows: range, split: HeldOut | None = None) -> np.ndarray:
        count = self.sequences_of(split or self.held_out[0])
        return permute(np.array(_within(rows, count), np.int64), count, "val")

    def tokens_by_store(self, steps: int) -> dict[str, int]:
        """The tokens that the first `steps` updates take from each store."""
        tokens = Counter[str]()
        ends = [min(stage.first_step, steps) for stage in self.stages[1:]]
        for stage, end in zip(self.stages, [*ends, steps], strict=True):
            for shuffle, index in stage.places(end):
                tokens[shuffle.leg.name] += (index - shuffle.leg.first_index) * stage.seq_len
        return dict(sorted(tokens.items()))

    def change(
        self,
        step: int,
        mixture: Mixture,
        batch_size: int,
        seq_len: int,
        skips: int = 0,
        seed: int | None = None,
    ) -> tuple["DataOrder", list[str]]:
        """The order of a branch at `step` that first leaves out `skips` batches, and notes."""
        for store in mixture.stores:
            self.require_tokenizer(store)
        named = mixture.named(self.legs, self.held_out)
        names = list(named)[: len(mixture.stores)]
        # A stage that begins at `step` makes no update here, but its batches may be the ones to leave out.
        skipping = skips or any(each.first_step == step and each.skipped_batches for each in self.stages)
        past = [each for each in self.stages if each.first_step < step + bool(skipping)]
        seed = self.seed if seed is None else seed
        stage = DataStage(first_step=step, seed=seed, batch_size=batch_size, seq_len=seq_len)
        stage, notes = next_stage(past, replace(stage, skipped_batches=skips), mixture, names)
        if len(names) == 1 and names[0] not in {leg.name for leg in self.legs}:
            notes.append(
                f"{mixture.stores[0].path} is new to this run, and overlap with its earlier training "
                "text cannot be ruled out. val_loss is still measured on the same text."
            )
        stages = past if past and not skips and _recipe(past[-1]) == _recipe(stage) else [*past, stage]
        measured = {each.name for each in self.held_out}
        joining = {name: store for name, store in named.items() if name not in measured}
        if len(named) == 1 and mixture.stores[0].val_tokens <= seq_len:
            joining = {}
        order = replace(self, stages=tuple(stages), held_out=self.held_out + _held_out(joining))
        return order.moved_to(*mixture.stores), notes

    def watching(self, stores: Iterable[TokenStore]) -> "DataOrder":
        """The same order, with these as its watched stores. One that it knows keeps its name and sample."""
        splits = {each.name: replace(each, watched=False) for each in self.held_out}
        for store in stores:
            self.require_tokenizer(store)
            known = (each for each in self.held_out if each.is_in(store))
            (new,) = _held_out({store.path.name: store})
            split = max(known, key=lambda each: each.path == new.path, default=new)
            if (other := splits.get(split.name, split)).fingerprint != split.fingerprint:
                raise DataError(
                    f"{store.path} would be logged as val_loss/{split.name}, which is already the loss on "
                    f"other tokens, from {other.path}. Give its folder another name."
                )
            splits[split.name] = replace(split, path=new.path, watched=True)
        return replace(self, held_out=tuple(splits.values()))

    def moved_to(self, store: TokenStore, *others: TokenStore) -> "DataOrder":
        """The same order, pointing to these stores, or to those that moved with them, for their tokens."""
        stages, found = [], dict[str, TokenStore]()
        for stage in self.stages:
            legs = []
            for leg in stage.legs:
                if place := next(filter(leg.is_in, (store, *others)), None) or _moved_store(leg, store.path):
                    found[leg.name] = place
                legs.append(replace(leg, path=str(place.path)) if place else leg)
            stages.append(replace(stage, legs=tuple(legs)))
        held_out = []
        for split in self.held_out:
            place = found.get(split.name, None if others or len(self.held_out) > 1 else store)
            held_out.append(replace(split, path=str(place.path)) if place and split.is_in(place) else split)
        start_ids = next((encoding_of(each).start_ids for each in found.values()), None)
        start_ids = start_ids if self.start_ids is None else self.start_ids
        return replace(self, stages=tuple(stages), held_out=tuple(held_out), start_ids=start_ids)

    def is_read_from(self, mixture: Mixture) -> bool:
        """Whether `mixture` has the stores that the run reads now, wherever they lie, at the same weights."""
        pairs, legs = list(zip(mixture.stores, mixture.weights, strict=True)), self.stages[-1].legs
        return len(pairs) == len(legs) and all(
            any(weight == leg.weight and leg.is_in(store) for store, weight in pairs) for leg in legs
        )

    def uses(self, steps: int) -> list[capacity.Use]:
        """What a run of `steps` updates takes of each store that it reads now."""
        return capacity.uses(self.stages[-1], steps)

    def require(self, steps: int, allow_repeat: bool) -> None:
        """Refuse, with the fix, a store that is too small for a run of `steps` updates."""
        capacity.require_a_batch(self.stages[-1], steps)
        self.require_validation()
        if not allow_repeat:
            capacity.refuse_repeats(self.stages[-1], steps)

    def require_validation(self) -> None:
        for split in self.validated:
            if not self.sequences_of(split):
                raise DataError(
                    f"The token store {split.path} is too small for one validation sequence: it has "
                    f"{tokens_of(split.fingerprint):,} validation tokens, and --seq-len {self.seq_len} needs "
                    f"{self.seq_len + 1:,}. Prepare it again in another folder with a larger "
                    "--val-fraction or more text, or lower --seq-len."
                )

    def refuse_overlap(self, earlier: Run | None) -> None:
        """No store may train on what another validates on. What met in the `earlier` run was compared."""
        compared = DataOrder.from_dict(earlier.data)._pairs() if earlier else {}
        for key, (split, leg) in self._pairs().items():
            if key not in compared and (trained := open_if_unchanged(leg)):  # an earlier stage's may be gone
                refuse_overlap(TokenStore.open(split.path), trained)

    def _pairs(self) -> dict[tuple[str, str], tuple[HeldOut, Leg]]:
        """Each split that is measured with each other store that is or was trained on, by their tokens."""
        pairs = product(self.validated, {leg.name: leg for leg in self.legs}.values())
        return {(val.fingerprint, leg.fingerprint): (val, leg) for val, leg in pairs if val.name != leg.name}

    def require_tokenizer(self, store: TokenStore) -> None:
        require_tokenizer(store, self, "the run", self.path)


def _moved_store(leg: Leg, near: Path) -> TokenStore | None:
    """If the leg's store is gone: one with its tokens, under the end of its path in a folder above `near`."""
    if os.path.exists(leg.path):  # noqa: PTH110 (pathlib raises where it may not look)
        return None
    parts = Path(leg.path).parts
    places = (above.joinpath(*parts[at:]) for above in near.resolve().parents for at in range(1, len(parts)))
    return next(filter(None, (open_if_unchanged(replace(leg, path=str(place))) for place in places)), None)


def _held_out(stores: Mapping[str, TokenStore], weights: Iterable[int] = ()) -> tuple[HeldOut, ...]:
    return tuple(
        HeldOut(
            name=name,
            path=str(store.path),
            fingerprint=store.manifest.parts[-1].val_fingerprint,
            weight=weight,
            sample=min(1.0, FULL_SAMPLES / len(stores)),
        )
        for (name, store), weight in zip(stores.items(), chain(weights, repeat(0)), strict=False)
    )


def _converted(record: dict[str, Any]) -> dict[str, Any]:
    """A record of feistel-v1, which has one store in each stage and one validation split, as mixture-v1."""
    record = dict(record)
    legs, val_path = record.pop("legs"), record["val_path"]
    legs = [leg | {"name": name} for leg, name in zip(legs, leg_names(legs), strict=True)]
    shape = {key: record[key] for key in ("seed", "batch_size", "seq_len")}
    names = {leg["path"]: leg["name"] for leg in legs}
    name = names.get(val_path) or unused_name(Path(val_path), set(names.values()))
    return record | {
        "stages": [{"first_step": leg["first_step"], "legs": [leg], **shape} for leg in legs],
        "held_out": [{"name": name, "path": val_path, "fingerprint": record["val_fingerprint"], "weight": 1}],
    }


def _joint(parts: Sequence[Leg] | Sequence[HeldOut]) -> str:
    """One fingerprint for several splits and their weights."""
    if len(parts) == 1:
        return parts[0].fingerprint
    digest = hashlib.sha256(" ".join(f"{part.fingerprint}*{part.weight}" for part in parts).encode())
    return f"{sum(tokens_of(part.fingerprint) for part in parts)}:{digest.hexdigest()[:32]}"


def _recipe(stage: DataStage) -> object:
    return stage.seed, stage.batch_size, stage.seq_len, [(x.name, x.weight, x.parts) for x in stage.legs]


def _within(rows: range, limit: int) -> range:
    if rows and not (0 <= rows[0] < limit and 0 <= rows[-1] < limit):
        raise DataError(f"The rows {rows} are not all within range({limit}).")
    return rows


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(each) for key, each in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
