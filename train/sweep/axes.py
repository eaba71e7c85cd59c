"""The settings that a sweep varies."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

from lrplan.train.config import Recipe
from lrplan.train.setting import ConfigError, Rule, Settings, flag, integer, list_of, setting

AXES = {"lrs": "lr", "cooldowns": "cooldown", "horizons": "steps", "seeds": "seed"}  # and what each varies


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


def refuse_overridden(flags: Collection[str], given: Collection[str]) -> None:
    """An axis overrides a config file's value, but a flag that it would override is a mistake."""
    for axis, key in AXES.items():
        if axis in given and key in flags:
            raise ConfigError(f"{flag(key)} and {flag(axis)} set the same thing. Give one of them.")
