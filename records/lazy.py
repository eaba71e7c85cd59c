"""Import a package's public names on their first use, so that a command loads only what it needs."""

import ast
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str) -> tuple[Callable[[str], Any], list[str]]:
    """The package's `__getattr__` and `__all__`, for the names that it imports under `if TYPE_CHECKING`."""
    tree = ast.parse(inspect.getsource(sys.modules[package]))
    imports: list[Any] = next(node.body for node in tree.body if isinstance(node, ast.If))
    modules = {alias.name: node.module for node in imports for alias in node.names}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(modules[name]), name)

    return get, sorted(modules)
