"""How a setting is declared. Its check, flag, help line, TOML key and stored value follow from that.

`--help` imports this file and the declarations, so they must not import numpy.
"""

import math
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, dataclass_transform

from lrplan.records.files import user_path
from lrplan.records.ranks import is_first_process


class ConfigError(ValueError):
    """A setting is unknown, or its value cannot be used."""


class _FractionError(ValueError):
    """A count, or an item in a list of counts, has a fraction. The argument is that number."""


def as_decimal(text: str) -> Decimal | None:
    """The exact number, or None if `text` is not a finite one."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


class Rule(NamedTuple):
    """The values that a setting accepts."""

    wanted: str  # ends the sentence "Give ..."
    flag_type: Any  # what the command line parses the flag as
    convert: Callable[[Any], Any]  # gives the value that is stored, or raises
    holds: Callable[[Any], bool] = lambda value: True

    def check(self, name: str, value: Any) -> Any:
        try:
            if self.holds(converted := self.convert(value)):
                return converted
        except _FractionError as error:
            fault = f"has the fraction {error.args[0]}, but it is a count. Give an integer"
            raise ConfigError(f"{flag(name)} {fault}.") from None
        except (TypeError, ValueError, OverflowError):
            pass
        raise ConfigError(f"{flag(name)} is {value!r}. Give {self.wanted}.")


def setting(
    default: Any, rule: Rule, help: str, *, shown: str = "", metavar: str | None = None, stored: bool = True
) -> Any:
    """A field of a `Settings` dataclass.

    `shown` is what help gives as the default, where the value alone does not say it. A setting that is not
    `stored` holds for one start of a run.
    """
    if not shown and default not in (None, ()):
        shown = as_word(default)
    about = {"rule": rule, "help": help, "shown": shown, "metavar": metavar, "stored": stored}
    return field(default=default, metadata=about)


@dataclass_transform(kw_only_default=True)
class Settings:
    """Each subclass is a frozen dataclass of settings, which checks and converts its values."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self: Any) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                object.__setattr__(self, each.name, each.metadata["rule"].check(each.name, value))

    @classmethod
    def take_from(cls, given: dict[str, Any]) -> Self:
        """Remove this group's settings from `given`, and check them."""
        return cls(**{key: given.pop(key) for key in keys_of(cls) if key in given})


def keys_of(declared: type) -> tuple[str, ...]:
    return tuple(each.name for each in fields(declared))


def warn(message: str) -> None:
    """For what every process sees, such as a flag."""
    if is_first_process():
        print(f"lrplan: warning: {message}", file=sys.stderr, flush=True)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_word(value: Any) -> str:
    """A value as it is typed after its flag."""
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def command_line(command: str, /, *paths: str | Path, **flags: object) -> str:
    """A command to paste. Unset flags are left out, and no value can be mistaken for a flag."""
    words = [f"./{path}" if str(path).startswith("-") else str(path) for path in paths]
    for name, value in flags.items():
        text = as_word(value)
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif text.startswith("-"):
            words += [flag(name), f"./{text}"] if isinstance(value, Path) else [f"{flag(name)}={text}"]
        elif value not in (None, ()):
            words += [flag(name), text]
    return shlex.join(["lrplan", command, *words])


def _exactly(*kinds: type) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if type(value) not in kinds:  # isinstance would take true for 1
            raise TypeError
        return kinds[0](value)

    return convert


def integer(text: str) -> int:
    """1e4 and 10.0 are integers. Nothing is rounded."""
    number = as_decimal(text)
    if number is None or number.adjusted() > 30:
        raise ValueError
    if number != number.to_integral_value():
        raise _FractionError(text)
    return int(number)


def _count(value: Any) -> int:
    if type(value) not in (int, float):
        raise TypeError
    return integer(repr(value))


def list_of(kind: Callable[[str], Any]) -> Callable[[Any], tuple[Any, ...]]:
    """Converts a list, or text with commas or spaces between the items."""

    def convert(value: Any) -> tuple[Any, ...]:
        items = value if isinstance(value, list | tuple) else str(value).replace(",", " ").split()
        return tuple(kind(str(item)) for item in items)

    return convert


def _seconds(value: Any) -> float:
    """No library reads Slurm's D-HH:MM:SS."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value)):
        return float(
            sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    unit = {"s": 1, "m": 60, "h": 3600, "d": 86400}.get(str(value)[-1:])
    return float(str(value)[:-1]) * unit if unit else float(str(value))


def _tokens(value: Any) -> int:
    """Parsed as a decimal, since a float would make 20.5B or 0.0025M inexact."""
    match = re.fullmatch(
        r"(\d{1,3}(?:,\d{3})+|\d[\d_]*(?:\.\d+)?(?:e\+?\d\d?)?)([kmbt]?)", str(value).strip().lower()
    )
    count = match and Decimal(match[1].replace(",", "")) * 1000 ** " kmbt".index(match[2] or " ")
    if count is None or count != int(count):
        raise ValueError
    return int(count)


def _weights(value: Any) -> dict[str, Fraction]:
    """Converts a table, or text such as a=0.7,b=0.3. A path may hold commas, spaces and equals signs."""
    if isinstance(value, Mapping):
        pairs = [(str(path), str(weight)) for path, weight in value.items()]
    else:
        pair, text = r"(.+?)\s*=\s*([-+.\deE]+%?)(?:[,\s]+|$)", _exactly(str)(value).strip()
        pairs = re.findall(pair, text)
        if re.sub(pair, "", text):
            raise ValueError
    weights = {}
    for path, word in pairs:
        weight = as_decimal(word.removesuffix("%"))
        if weight is None or weight < 0 or abs(weight.adjusted()) > 30 or path in weights:
            raise ValueError
        weights[path] = Fraction(weight) / (100 if word.endswith("%") else 1)
    return weights


def _paths(value: Any) -> tuple[str, ...]:
    """Each is made absolute, so that a run resumes from any folder. What is not here may be on the Hub."""
    items = value if isinstance(value, list | tuple) else _exactly(str)(value).split(",")
    paths = map(user_path, filter(None, map(str.strip, items)))
    return tuple(dict.fromkeys(str(path.absolute() if path.exists() else path) for path in paths))


def one_of(*choices: str) -> Rule:
    return Rule("one of " + ", ".join(choices), Literal[choices], _exactly(str), lambda name: name in choices)


def or_off(rule: Rule, off: int | str) -> Rule:
    """Also accept `off`, as None. A stored setting could otherwise never be turned off."""
    return Rule(
        f"{rule.wanted}, or {off!r} for none",
        rule.flag_type,
        lambda value: None if value == off and value is not False else rule.convert(value),
        lambda value: value is None or rule.holds(value),
    )


_number = _exactly(float, int)
INTEGER = Rule("an integer", str, integer)
COUNT = Rule("an integer, 1 or more", int, _count, lambda n: 1 <= n < 2**63)
NON_NEGATIVE_INT = Rule("an integer, 0 or more", int, _count, lambda n: 0 <= n < 2**63)
COUNT_OR_AUTO = Rule(
    "an integer, 1 or more, or auto",
    str,
    lambda value: value if value == "auto" else integer(str(value)),
    lambda value: value == "auto" or COUNT.holds(value),
)
POSITIVE = Rule("a positive, finite number, such as 1e-3", float, _number, lambda x: 0 < x < math.inf)
NON_NEGATIVE = Rule("a finite number, 0 or more", float, _number, lambda x: 0 <= x < math.inf)
TEXT = Rule("a name", str, _exactly(str), bool)
TOKENS = Rule("an integer, such as 5000000, 5e6, 5M or 20.5B", str, _tokens)
PATHS = Rule("paths on this machine with commas between them, or '' for none", str, _paths)
SWITCH = Rule("true or false", bool, _exactly(bool))
BETAS = Rule(
    "two numbers from 0 to below 1, such as 0.9,0.95",
    list[str],
    list_of(float),
    lambda betas: len(betas) == 2 and all(0 <= beta < 1 for beta in betas),
)
FORECAST = Rule(
    "a loss and the ends of its interval, such as 3.1,3.0,3.2",
    list[str],
    list_of(float),
    lambda losses: len(losses) == 3 and 0 <= losses[1] <= losses[0] <= losses[2] < math.inf,
)
WEIGHTS = Rule(
    "each store once, with a weight of 0 or more and one of them above 0, such as prose=0.7,code=0.3",
    list[str],
    _weights,
    lambda weights: any(weights.values()),
)
STEPS = Rule(
    "steps with no comma inside a number, such as 30000,40000",
    str,
    list_of(integer),
    lambda steps: all(step > 0 for step in steps),
)
DURATION = Rule(
    "seconds, or a time such as 90m, 23.5h or 1-12:00:00", str, _seconds, lambda s: 0 < s < math.inf
)
