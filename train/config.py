"""The settings of a run, their presets and their checks."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from lrplan.models import ModelConfig
from lrplan.scheduler import Schedule, named_schedule

DEFAULT_PRESET = "124m"

# The defaults below are the recipe of Schaipp et al. (2025). Only tiny departs from it.
TINY = {
    "steps": 600,
    "lr": 4e-3,
    "warmup": 10,
    "batch_size": 16,
    "seq_len": 128,
    "eval_sequences": 128,
    "log_every": 10,
    "eval_every": 50,
    "checkpoint_every": 100,
}


class ConfigError(ValueError):
    """A setting is unknown, or its value cannot be used."""


@dataclass(frozen=True)
class Rule:
    """What a setting may be. `convert` gives its one stored form, or raises."""

    wanted: str
    convert: Callable[[Any], Any]
    holds: Callable[[Any], bool] = lambda value: True

    def check(self, name: str, value: Any) -> Any:
        try:
            if self.holds(converted := self.convert(value)):
                return converted
        except (TypeError, ValueError, OverflowError):
            pass
        raise ConfigError(f"{flag(name)} is {value!r}. Give {self.wanted}.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _exactly(*kinds: type) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if type(value) not in kinds:  # isinstance would take true for 1
            raise TypeError
        return kinds[0](value)

    return convert


def _several(kind: Callable[[str], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda value: tuple(
        kind(str(item)) for item in (value.split(",") if type(value) is str else value)
    )


def _seconds(value: Any) -> float:
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value)):
        return float(
            sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    unit = {"s": 1, "m": 60, "h": 3600, "d": 86400}.get(str(value)[-1:])
    return float(str(value)[:-1]) * unit if unit else float(str(value))


def one_of(*choices: str) -> Rule:
    return Rule("one of " + ", ".join(choices), _exactly(str), lambda value: value in choices)


COUNT = Rule("a whole number, 1 or more", _exactly(int), lambda n: 1 <= n < 2**63)
WHOLE = Rule("a whole number, 0 or more", _exactly(int), lambda n: 0 <= n < 2**63)
RATE = Rule("a positive, finite number, such as 1e-3", _exactly(float, int), lambda x: 0 < x < math.inf)
AMOUNT = Rule("a finite number, 0 or more", _exactly(float, int), lambda x: 0 <= x < math.inf)
TEXT = Rule("a name", _exactly(str), bool)
SWITCH = Rule("true or false", _exactly(bool))
BETAS = Rule(
    "two numbers from 0 to below 1, such as 0.9,0.95",
    _several(float),
    lambda betas: len(betas) == 2 and all(0 <= beta < 1 for beta in betas),
)
STEPS = Rule("steps, such as 30000,40000", _several(int), lambda steps: all(step > 0 for step in steps))
DURATION = Rule("seconds, or a time such as 90m, 23.5h or 1-12:00:00", _seconds, lambda s: 0 < s < math.inf)


def _setting(default: Any, rule: Rule) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What decides the result. It is fixed for the life of a run."""

    steps: int = _setting(50_000, COUNT)  # optimiser updates
    lr: float = _setting(1e-3, RATE)
    schedule: str = _setting("wsd", TEXT)
    warmup: int = _setting(300, WHOLE)  # updates
    cooldown: float | None = _setting(None, AMOUNT)  # a fraction of steps; None: the schedule's default
    shape: str | None = _setting(None, TEXT)
    final: float | None = _setting(None, AMOUNT)
    batch_size: int = _setting(200, COUNT)  # sequences an update, over all processes
    seq_len: int = _setting(512, COUNT)  # tokens
    seed: int = _setting(0, WHOLE)
    weight_decay: float = _setting(0.1, AMOUNT)
    betas: tuple[float, float] = _setting((0.9, 0.95), BETAS)
    clip: float = _setting(1.0, AMOUNT)  # the largest gradient norm; 0: no clipping
    layers: int = _setting(12, COUNT)
    width: int = _setting(768, COUNT)
    heads: int = _setting(12, COUNT)
    eval_sequences: int = _setting(1600, COUNT)


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """How the work is done. Any of it may change at a resume."""

    micro_batch_size: int = _setting(50, COUNT)  # the most sequences in one forward pass
    log_every: int = _setting(50, COUNT)  # updates, like the next two
    eval_every: int = _setting(200, COUNT)
    checkpoint_every: int = _setting(1000, COUNT)
    keep_last: int = _setting(3, COUNT)  # checkpoints
    keep_every: int | None = _setting(None, COUNT)  # multiples of this step are saved and never pruned
    keep_steps: tuple[int, ...] = _setting((), STEPS)  # and so are these
    stop_at: int | None = _setting(None, COUNT)
    max_time: float | None = _setting(None, DURATION)  # seconds
    allow_repeat: bool = _setting(False, SWITCH)
    parallel: str = _setting("ddp", one_of("ddp", "fsdp"))
    activation_checkpointing: bool = _setting(False, SWITCH)
    precision: str = _setting("auto", one_of("auto", "bf16", "fp32"))
    compile: bool | None = _setting(None, SWITCH)  # None: on CUDA
    profile: bool = _setting(False, SWITCH)
    wandb: str | None = _setting(None, TEXT)  # the project


SCHEDULE_KEYS = ("steps", "schedule", "warmup", "cooldown", "shape", "final")
RECIPE_KEYS = tuple(setting.name for setting in fields(Recipe))
RUN_KEYS = tuple(setting.name for setting in fields(RunSettings))
ONE_START_KEYS = ("stop_at", "max_time", "profile")  # they hold for one start, and are not stored


@dataclass(frozen=True, kw_only=True)
class TrainConfig(RunSettings, Recipe):
    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                object.__setattr__(self, setting.name, setting.metadata["rule"].check(setting.name, value))

    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> "TrainConfig":
        """The settings of `given["preset"]`, overridden by the rest of `given`."""
        refuse_unknown(given, ("preset", *RECIPE_KEYS, *RUN_KEYS))
        given = dict(given)
        preset = TEXT.check("preset", given.pop("preset", DEFAULT_PRESET)).lower()
        model = ModelConfig.preset(preset)
        defaults: dict[str, Any] = {"layers": model.layers, "width": model.width, "heads": model.heads}
        if preset == "tiny":
            defaults |= TINY
        if given.get("schedule", "wsd") == "wsd":
            defaults |= {"cooldown": 0.2, "shape": "linear", "final": 0.0}
        return cls(**defaults | given)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], **changes: Any) -> "TrainConfig":
        """A run setting that a later release added cannot change the result, so it is passed over."""
        return cls(**{key: value for key, value in stored.items() if key in RECIPE_KEYS + RUN_KEYS} | changes)

    def to_stored(self) -> dict[str, Any]:
        settings = {key: value for key, value in asdict(self).items() if key not in ONE_START_KEYS}
        return {key: list(value) if type(value) is tuple else value for key, value in settings.items()}

    def micro_batches(self, processes: int) -> tuple[int, int]:
        """How many micro-batches each process takes for one update, and their size."""
        share = self.batch_size // processes
        count = math.ceil(share / self.micro_batch_size)
        return count, math.ceil(share / count)

    def build_schedule(self) -> Schedule:
        """The schedule that the flags describe. A branch's is in its run.json instead."""
        options = {key: getattr(self, key) for key in ("warmup", "cooldown", "shape", "final")}
        return named_schedule(self.schedule, self.steps, **options)


def refuse_unknown(given: Iterable[str], known: Iterable[str], where: str = "") -> None:
    known = list(known)
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key.lower().replace("-", "_"), known, n=1, cutoff=0.7)
            fix = f"Did you mean {close[0]!r}?" if close else f"The keys are: {', '.join(known)}."
            raise ConfigError(f"{where}{key!r} is not a setting of this command. {fix}")
