"""The stages of a run: the recipe in force from step 0, and from each branch that changed it."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from lrplan.records.files import RunError

T = TypeVar("T")
SETTINGS = ("clip", "weight_decay", "batch_size", "seq_len", "skip_spikes")  # that a branch may change


@dataclass(frozen=True, kw_only=True)
class Stage:
    first_step: int  # 0-based, so the log's row of this step still belongs to the stage before
    batch_size: int
    seq_len: int
    clip: float | None = None  # None only where a run's config does not say
    weight_decay: float | None = None
    skip_spikes: float | None = None
    mix: dict[str, float] = field(default_factory=dict)  # each store's name, and its share of the tokens
    skipped_batches: int = 0  # of the stage before, left out at first_step
    lr_change: list[float] | None = None  # the old and new --lr. The run's schedule already has it

    @classmethod
    def of(cls, first_step: int, config: Mapping[str, Any], mix: dict[str, float], **events: Any) -> "Stage":
        settings: dict[str, Any] = {key: config.get(key) for key in SETTINGS}
        return cls(first_step=first_step, mix=mix, **settings, **events)

    @property
    def tokens_per_step(self) -> int:
        return self.batch_size * self.seq_len

    def replacing(self, other: "Stage") -> "Stage":
        """This stage, with what `other` did at the same step."""
        lrs = [*(other.lr_change or ()), *(self.lr_change or ())]
        skipped = other.skipped_batches + self.skipped_batches
        return dataclasses.replace(
            self, skipped_batches=skipped, lr_change=[lrs[0], lrs[-1]] if lrs else None
        )

    def changes(self, before: "Stage") -> dict[str, tuple[Any, Any]]:
        """Each setting that differs from `before`, with its old and new value. Skipped batches count."""
        pairs: dict[str, Any] = {"lr": self.lr_change or (None, None)}
        pairs |= {key: (getattr(before, key), getattr(self, key)) for key in (*SETTINGS, "mix")}
        pairs["skipped_batches"] = 0, self.skipped_batches
        return {key: (old, new) for key, (old, new) in pairs.items() if old != new}


def describe_changes(changes: Mapping[str, tuple[Any, Any]]) -> str:
    """
    >>> describe_changes({"batch_size": (8, 16), "mix": ({"a": 1.0}, {"a": 0.2, "b": 0.8})})
    'batch size from 8 to 16; data from a to a 20%, b 80%'
    """
    words = {"lr": "learning rate", "clip": "clipping", "seq_len": "sequence length", "mix": "data"}
    words["skip_spikes"] = "skipping of spikes"
    return "; ".join(
        f"{new:,} {'batch' if new == 1 else 'batches'} left out"
        if key == "skipped_batches"
        else f"{words.get(key, key.replace('_', ' '))} from {describe_value(old)} to {describe_value(new)}"
        for key, (old, new) in changes.items()
    )


def describe_value(value: Any) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, dict):
        return "off" if value is None else f"{value:g}"
    if len(value) == 1:
        return str(*value)
    shares = [
        f"{name} {100 * share:.3g}%" for name, share in sorted(value.items(), key=lambda pair: -pair[1])
    ]
    return ", ".join(sorted(shares[:6])) + (f" and {len(shares) - 6} more" if len(shares) > 6 else "")


def implied_stages(config: Mapping[str, Any], data: Mapping[str, Any]) -> tuple[Stage, ...]:
    """Those of a run of format 1, whose branches can only have changed their store."""
    legs, stages = data.get("legs", []), list[Stage]()
    for leg, name in zip(legs, leg_names(legs), strict=True):
        if not stages or name not in stages[-1].mix:
            stages.append(Stage.of(leg["first_step"], config, {name: 1.0}))
    return tuple(stages) or (Stage.of(0, config, {}),)


def leg_names(legs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Format 1 names no store. A leg that begins inside its store continues an earlier one."""
    names: list[str] = []
    for leg in legs:
        continued = [
            name
            for name, other in zip(names, legs, strict=False)
            if leg["first_index"] and list(leg["parts"][: len(other["parts"])]) == list(other["parts"])
            if other["fingerprint"] == leg["fingerprint"] or len(other["parts"]) < len(leg["parts"])
        ]
        names.append(continued[-1] if continued else unused_name(Path(leg["path"]), names))
    return names


def unused_name(store: Path, taken: Collection[str]) -> str:
    """The folder's name. If another store has that, with the name of the folder above, then a number."""
    longer = f"{store.parent.name}-{store.name}"
    names = (store.name if n == 0 else longer if n == 1 else f"{longer}-{n}" for n in count())
    return next(name for name in names if name not in taken)


def require_known(
    keys: Collection[str], known: Collection[str], where: object = "The run's run.json"
) -> None:
    if unknown := [key for key in keys if key not in known]:
        raise RunError(
            f"{where} has the key {unknown[0]!r}, which this lrplan does not know. Upgrade lrplan to open it."
        )


def build(kind: type[T], record: Mapping[str, Any], **parsed: Any) -> T:
    """A dataclass from its record in run.json, with some fields already `parsed`."""
    require_known(record, [each.name for each in dataclasses.fields(kind)])  # type: ignore[arg-type]
    return kind(**{**record, **parsed})


def view(kind: type[T], record: Mapping[str, Any]) -> T:
    """A named tuple of some of a record's keys. It skips the others, so a later release's run is read too."""
    return kind(**{key: record[key] for key in kind._fields if key in record})  # type: ignore[attr-defined]
