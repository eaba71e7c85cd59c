"""Read the value of every flag, of every command, before cyclopts converts it.

cyclopts would round a count that has a fraction, and leave a `~` that the shell did not expand.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from cyclopts import Argument, ArgumentCollection

from lrplan.records.files import user_path
from lrplan.train.settings.declare import INTEGER, ConfigError
from lrplan.train.settings.warnings import warn_of_cooldown, warn_of_final

NAMES = ("run", "name", "wandb")  # with the columns, the text flags whose value may be no path


def read_values(_app: object, _commands: object, arguments: ArgumentCollection) -> None:
    """A `config` hook of cyclopts."""
    given = {each.field_info.name: each for each in arguments if each.tokens and not each.children}
    for name, argument in given.items():
        kinds = _kinds(argument.hint)
        if kinds & {Path, str}:
            is_name = Path not in kinds and (name in NAMES or name.endswith("_column"))
            argument.tokens = [t.evolve(value=_path(argument, t.value, is_name)) for t in argument.tokens]
        for token in argument.tokens if int in kinds and not kinds & {float, str} else ():
            INTEGER.check(name, token.value)
    typed = {name: argument.tokens[-1].value for name, argument in given.items()}
    trains = any(each.field_info.name == "preset" for each in arguments)
    if not trains:  # there the settings may come from a file, so they are looked at once they are resolved
        with suppress(ValueError):  # cyclopts names what is no number
            for name in sorted(typed.keys() & {"final", "to_final"}):
                warn_of_final(name, float(typed[name]), float(typed["lr"]) if "lr" in typed else None)
            for name in sorted(typed.keys() & {"cooldown", "to_cooldown"}):
                steps = typed.get(name.replace("cooldown", "steps"), typed.get("steps", "0"))
                warn_of_cooldown(name, float(typed[name]), float(steps))


def _kinds(hint: Any) -> set[Any]:
    """The types inside an optional, a list or a tuple."""
    return {
        kind for each in get_args(hint) if isinstance(each, type) or get_args(each) for kind in _kinds(each)
    } or {hint}


def _path(argument: Argument, text: str, is_name: bool) -> str:
    if not text and (
        Path in _kinds(argument.hint) or argument.is_positional_only() or argument.is_var_positional()
    ):
        raise ConfigError(f"{argument.name} is empty. Give a value; if it is a shell variable, set it first.")
    path = user_path(text, may_be_url=Path not in _kinds(argument.hint))
    if text.startswith("~"):
        if is_name and "/" not in text:
            return text
        if not str(path).startswith("~"):
            return str(path)
        if not is_name and not path.exists():
            raise ConfigError(
                f"{text} does not exist, and there is no user {path.parts[0][1:]!r}. Write ~/ for your "
                "home folder, or ./ before a name that begins with ~."
            )
    # pathlib drops the ./ of ./~x or ./x:/y, which would then look like a home folder or a URL.
    is_odd = str(path).startswith("~") or (text.startswith("./") and ":/" in text)
    return str(path.absolute()) if is_odd and not is_name else text
