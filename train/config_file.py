"""Read a TOML file of settings."""

import codecs
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lrplan.train.config import ConfigError, refuse_unknown

MAX_BYTES = 1 << 20


def read_config(path: Path, keys: Iterable[str]) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Give --config a TOML file.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is over the limit of 1 MiB. Give --config a TOML file of settings.")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        settings = tomllib.loads("\n".join(raw.decode("utf-16" if wide else "utf-8-sig").splitlines()))
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(
            f'{path} is not valid TOML: {error}. Write lines such as lr = 1e-3 and preset = "124m".'
        ) from None
    for key, value in settings.items():
        if isinstance(value, dict):
            raise ConfigError(
                f"{path}: [{key}] is a table. Remove that line: settings stand at the top level."
            )
    refuse_unknown(settings, keys, where=f"{path}: ")
    return settings
