"""Standard output holds a command's result; standard error holds its progress."""

import json
from typing import Any

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    """A console on which users' text stays text: no markup, emoji codes or highlighting."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))
