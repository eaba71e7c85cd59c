"""What a sweep varies. An axis is a setting of the recipe with its values."""

import json
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from lrplan.train.settings.config import Mix, Preset, Recipe
from lrplan.train.settings.declare import (
    COUNT,
    NON_NEGATIVE_INT,
    POSITIVE,
    SWITCH,
    TEXT,
    TOKENS,
    WEIGHTS,
    ConfigError,
    Rule,
    Settings,
    flag,
    integer,
    list_of,
    setting,
)

# The flags that are short for --vary, each with its setting.
SPELLINGS = {"lrs": "lr", "cooldowns": "cooldown", "horizons": "steps", "seeds": "seed"}
SPELLINGS |= {"widths": "width", "batch_sizes": "batch_size", "weight_decays": "weight_decay"}
STEP_SIZES = ("batch_size", "seq_len")  # beside an axis, their flags say what size of step --steps counts
RULES = {each.name: each.metadata["rule"] for kind in (Mix, Preset, Recipe) for each in fields(kind)}
RULES["data"] = TEXT
PARSERS: dict[type, Any] = {int: integer, float: float, bool: json.loads}
Values = tuple[float, ...] | None
AXES = Rule("KEY=A,B", tuple[str, ...], lambda axes: (axes,) if isinstance(axes, str) else tuple(axes))


def _axis(name: str, help: str) -> Any:
    item = RULES[SPELLINGS[name]]
    convert = list_of(lambda word: item.check(name, PARSERS[item.flag_type](word)))
    rule = Rule(f"a list with commas, each item {item.wanted}", str, convert, bool)
    return setting(None, rule, help, metavar="X,Y,...")


class Grid(Settings):
    lrs: Values = _axis("lrs", "Base learning rates, such as 5e-4,1e-3,2e-3. The fit needs three.")
    cooldowns: Values = _axis("cooldowns", "Cooldown fractions, such as 0.1,0.2,0.4. 1 is linear decay.")
    horizons: Values = _axis("horizons", "Lengths, in place of --steps.")
    seeds: Values = _axis("seeds", "Seeds, in place of --seed.")
    widths: Values = _axis("widths", "Widths. Without --heads, a head keeps the preset's size.")
    batch_sizes: Values = _axis("batch_sizes", "Each of these sees the tokens of --steps at --batch-size.")
    weight_decays: Values = _axis("weight_decays", "Weight decays, such as 0.1,0.5.")
    vary: tuple[str, ...] = setting(
        (), AXES, "Any recipe setting, as in optimizer=adamw,muon. Repeat it for each mix.", metavar="KEY=A,B"
    )
    mixtures: int | None = setting(None, COUNT, "Draw this many mixtures of the stores of --mix.")
    from_run: str | None = setting(None, TEXT, "Cool down from a checkpoint of this run.", metavar="RUN")
    from_step: int | None = setting(None, NON_NEGATIVE_INT, "Its step.", shown="where the cooldown begins")
    refine: bool = setting(False, SWITCH, "Add learning rates until each setting's best is inside the grid.")

    def axes(self, flags: Collection[str]) -> dict[str, list[Any]]:
        """An axis overrides a config file's value, but one of the `flags` that it overrides is a mistake."""
        spelled = [(flag(name), key, sorted(getattr(self, name) or ())) for name, key in SPELLINGS.items()]
        axes: dict[str, list[Any]] = {}
        for name, key, values in [*spelled, *map(_varied, self.vary)]:
            for other in ("data", "mix", "mixtures") if key == "mix" else (key,):
                if values and (other in flags or getattr(self, other, None)) and key not in STEP_SIZES:
                    raise ConfigError(f"{flag(other)} and {name} set the same thing. Give one of them.")
            for value in values:
                if value in axes.setdefault(key, []):
                    raise ConfigError(f"{name} has {value!r} twice. Give each value once.")
                axes[key].append(value)
        if not (axes or self.refine or self.mixtures):
            raise ConfigError("There is nothing to sweep. Give an axis such as --lrs, --seeds or --vary.")
        return axes


def _varied(text: object) -> tuple[str, str, list[Any]]:
    """The name, setting and values of one --vary. A value with commas of its own, as a mix, stands alone."""
    name, _, words = str(text).partition("=")
    key = name.strip("- ").replace("-", "_")
    if key not in RULES or not words:
        keys = ", ".join(RULES).replace("_", "-")
        raise ConfigError(f"--vary is {text!r}. Give KEY=A,B, where KEY is a setting of the recipe: {keys}.")
    rule, parse = RULES[key], PARSERS.get(RULES[key].flag_type, str.strip)
    typed = rule._replace(convert=lambda word: rule.convert(parse(word)))
    values = [
        typed.check(key, word) for word in ([words] if rule.flag_type == list[str] else words.split(","))
    ]
    if key == "data":
        key, values = "mix", [{store: 1} for store in values]
    return f"--vary {name}", key, values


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


def _sizes(text: str) -> dict[str, int]:
    pairs = (pair.rsplit("=", 1) for pair in text.split(","))
    return {name.strip(): AMOUNT.convert(count) for name, count in pairs}


SIZES = Rule("each store with its tokens, such as prose=20B,code=500M", str, _sizes)
FIGURES = WEIGHTS._replace(wanted="each name once with a number, and one above 0, such as prose=3.2,code=1.5")


class MixtureTarget(Settings):
    """What `lrplan fit-mix` is to find."""

    target: dict[str, float] | None = setting(
        None, FIGURES, "The losses to lower.", shown="all alike", metavar="NAME=WEIGHT,..."
    )
    at_most: dict[str, float] | None = setting(
        None, FIGURES, "Keep the forecasts of these losses this low.", metavar="NAME=LOSS,..."
    )
    to_tokens: int | None = setting(None, AMOUNT, "The length of the run, such as 20B.", shown="the runs'")
    max_passes: float = setting(1.0, POSITIVE, "The most passes that the run may make over any store.")
    store_tokens: dict[str, int] | None = setting(
        None, SIZES, "The stores' sizes, for a table with --to-tokens.", metavar="NAME=N,..."
    )
