"""Read a TOML file of settings."""

import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from lrplan.train.settings.config import RUN_KEYS, STORED_KEYS
from lrplan.train.settings.declare import ConfigError
from lrplan.train.settings.warnings import warn_of_commas

MAX_BYTES = 1 << 20


def with_file(path: Path | None, keys: Collection[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the config file, if there is one, overridden by those that were `given`."""
    file = read_config(path, keys) if path else {}
    warn_of_commas({**file, **given})
    # A run remembers these, so that the same file does not undo a flag at a resume.
    remembered = {key: file.pop(key) for key in RUN_KEYS if key in file and key in STORED_KEYS}
    return {**file, **given} | ({"file_settings": remembered} if path else {})


def read_config(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """`keys` are the settings that the file may have."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Give --config a TOML file.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is over the limit of 1 MiB. Give --config a TOML file of settings.")
    try:
        settings = tomllib.loads("\n".join(raw.decode(json.detect_encoding(raw)).splitlines()))
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(
            f'{path} is not valid TOML: {error}. Write lines such as lr = 1e-3 and preset = "124m".'
        ) from None
    for key, value in settings.items():
        if isinstance(value, dict) and key != "mix":
            raise ConfigError(f"{path}: [{key}] is a table. Remove that line: settings are at the top level.")
        require_setting(key, keys, f"{path}: ")
    for store in settings["mix"] if isinstance(settings.get("mix"), dict) else ():
        if _closest(store, keys, cutoff=0.8) and not Path(store).is_dir():
            raise ConfigError(
                f"{path}: {store!r} comes after [mix], so it is read as a store, and there is none of that "
                "name. If it is a setting, move it above [mix]."
            )
    return settings


def require_setting(key: str, keys: Collection[str], where: str = "") -> None:
    if key not in keys:
        close = _closest(key, keys, cutoff=0.7)
        fix = f"Did you mean {close[0]!r}?" if close else f"The keys are: {', '.join(keys)}."
        raise ConfigError(f"{where}{key!r} is not a setting of this command. {fix}")


def _closest(key: str, keys: Collection[str], cutoff: float) -> list[str]:
    return difflib.get_close_matches(key.lower().replace("-", "_"), keys, n=1, cutoff=cutoff)
