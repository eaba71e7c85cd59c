"""The settings that a sweep varies."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

from lrplan.train.settings.config import Recipe
from lrplan.train.settings.declare import (
    COUNT,
    POSITIVE,
    SWITCH,
    TEXT,
    TOKENS,
    ConfigError,
    Rule,
    Settings,
    flag,
    integer,
    list_of,
    setting,
)

# Each axis, and the setting that it varies. Runs that differ along a scale axis share no update.
SCALE_AXES = {"widths": "width", "batch_sizes": "batch_size", "weight_decays": "weight_decay"}
AXES = {"lrs": "lr", "cooldowns": "cooldown", "horizons": "steps", "seeds": "seed"} | SCALE_AXES


def _axis(name: str, example: str, help: str) -> Any:
    (item,) = (each.metadata["rule"] for each in fields(Recipe) if each.name == AXES[name])
    parse = integer if item.flag_type is int else item.flag_type
    convert = list_of(lambda word: item.check(name, parse(word)))
    rule = Rule(f"a list such as {example}, each {item.wanted}", str, convert, bool)
    return setting(None, rule, help.format(example), metavar="X,Y,...")


class Grid(Settings):
    lrs: tuple[float, ...] | None = _axis(
        "lrs", "5e-4,1e-3,2e-3", "Base learning rates, such as {}. The fit needs three."
    )
    cooldowns: tuple[float, ...] | None = _axis(
        "cooldowns", "0.1,0.2,0.4", "Cooldown fractions, such as {}. 1 is linear decay."
    )
    horizons: tuple[int, ...] | None = _axis("horizons", "10000,20000", "Lengths, in place of --steps.")
    seeds: tuple[int, ...] | None = _axis("seeds", "0,1,2", "Seeds, in place of --seed.")
    widths: tuple[int, ...] | None = _axis(
        "widths", "128,256,512", "Widths, such as {}. Without --heads, a head keeps the preset's size."
    )
    batch_sizes: tuple[int, ...] | None = _axis(
        "batch_sizes", "16,32,64", "Batch sizes, such as {}. Each sees the tokens of --steps at --batch-size."
    )
    weight_decays: tuple[float, ...] | None = _axis("weight_decays", "0.1,0.5", "Weight decays, such as {}.")
    refine: bool = setting(False, SWITCH, "Add learning rates until each setting's best is inside the grid.")


def refuse_overridden(flags: Collection[str], given: Collection[str]) -> None:
    """An axis overrides a config file's value, but a flag that it would override is a mistake."""
    for axis, key in AXES.items():
        if axis in given and key in flags and key != "batch_size":  # at which --steps is counted
            raise ConfigError(f"{flag(key)} and {flag(axis)} set the same thing. Give one of them.")


AMOUNT = TOKENS._replace(holds=lambda count: 1 <= count < 10**18)


class ScaleTarget(Settings):
    """The large run of `lrplan scale`."""

    to_parameters: int | None = setting(
        None, AMOUNT, "The size without the embedding, such as 1.07B. A table must count it the same way."
    )
    to_preset: str | None = setting(None, TEXT, "Or the shape of this preset.")
    to_width: int | None = setting(None, COUNT, "Or the largest run's model at this width.")
    to_tokens: int | None = setting(None, AMOUNT, "The tokens to train on, such as 20B.")
    flops: float | None = setting(None, POSITIVE, "Or a budget, such as 1e20. With no size, it chooses one.")
    gpu_hours: float | None = setting(None, POSITIVE, "Or a budget in hours, summed over all devices.")
    tokens_per_s: float | None = setting(
        None, POSITIVE, "One device's speed with the target, or with the largest run if no size is given."
    )
    to_batch_tokens: int | None = setting(None, AMOUNT, "Fix the tokens in one update.", shown="the best")

    def require_one_of_each(self) -> None:
        for what, keys in (
            ("length", ("to_tokens", "gpu_hours", "flops")),
            ("size", ("to_parameters", "to_preset", "to_width")),
        ):
            count = sum(getattr(self, key) is not None for key in keys)
            if count > 1 or (count == 0 and (what == "length" or self.to_tokens)):
                raise ConfigError(f"Give the target's {what} by exactly one of {', '.join(map(flag, keys))}.")
        if self.tokens_per_s and not self.gpu_hours:
            raise ConfigError("--tokens-per-s turns --gpu-hours into tokens. Without them, leave it out.")
