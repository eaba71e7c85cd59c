"""Describe lrplan's public interface as plain data, and compare it with a released one.

tests/fixtures/interface-v1.json holds these descriptions of the first release. Never regenerate it.
"""

import inspect
import json
import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import numpy as np

MODULES = ("scheduler", "scheduler.theory", "records", "models", "data", "analysis", "cli")
FIXTURE = Path(__file__).parent / "fixtures" / "interface-v1.json"
REQUIRED = "(required)"
KINDS = {bool: "bool", int: "number", float: "number", str: "str", bytes: "bytes", os.PathLike: "path"}


def released(*keys):
    part = json.loads(FIXTURE.read_text())
    for key in keys:
        part = part[key]
    return part


def breaks(old, new, where=""):
    """What `old` offers and `new` does not. Additions are allowed, unless a caller has to supply them."""
    if old is None:  # a value that the example did not fill
        return []
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{where} was {old!r}, and is {new!r}"]
    found = [f"{where}/{key} is gone" for key in old if key not in new and key != REQUIRED]
    found += [fault for key in old if key in new for fault in breaks(old[key], new[key], f"{where}/{key}")]
    added = {key: value for key, value in new.items() if key not in old}
    needed = [key for key, about in added.items() if isinstance(about, dict) and REQUIRED in about]
    return found + [f"{where}/{key} is new and required" for key in [*needed, *added.keys() & {REQUIRED}]]


def signature(function):
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        about = described[parameter.name] = {"kind": parameter.kind.name}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            about["position"] = position
        if parameter.default is not parameter.empty:
            about["default"] = "a function" if callable(parameter.default) else repr(parameter.default)
        elif "VAR" not in parameter.kind.name:
            about[REQUIRED] = True
    return described


def is_method(member):
    return inspect.isroutine(member) and callable(member)  # a cached property is only the first


def members(cls):
    """The public methods and properties that lrplan defines on a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("lrplan")]
    names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    return {name: signature(m) if is_method(m := getattr(cls, name)) else None for name in names}


def names():
    described = {}
    for module in (import_module(f"lrplan.{name}") for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Exception):
                about = {"is a ValueError": issubclass(value, ValueError)}
            elif inspect.isclass(value):
                about = {"()": signature(value), **members(value)}
            else:
                about = signature(value) if callable(value) else repr(value)
            described[f"{module.__name__}.{name}"] = about
    return described


def flags():
    from lrplan.cli.app import COMMANDS, build_app

    described = {}
    for command in COMMANDS:
        about, app = described.setdefault(command, {}), build_app(command)
        for argument in app[command].assemble_argument_collection(default_parameter=app.default_parameter):
            default = argument.field_info.default
            for name in argument.names:
                if name.startswith("--") and not argument.children:
                    about[name] = {"is a switch": argument.is_flag()}
                    if argument.required:
                        about[name][REQUIRED] = True
                    elif default is not None:
                        about[name]["default"] = str(default)
                    elif callable(shown := argument.parameter.show_default):  # what None stands for
                        about[name]["default"] = shown(None).partition(",")[0]
    return described


def shape(value):
    """The keys or fields of a value, and the type of each, all the way down."""
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        return f"array of {value.dtype.kind}"
    for kind, name in KINDS.items():
        if isinstance(value, kind):
            return name
    if isinstance(value, Mapping):
        return {str(key): shape(item) for key, item in value.items()}
    if type(value).__module__.startswith("lrplan"):
        methods = members(type(value))
        public = sorted({*methods, *(name for name in getattr(value, "__dict__", ()) if name[0] != "_")})
        if type(value).__name__ == "Schedule":  # it holds another schedule
            return "Schedule"
        return {
            name: methods[name] if methods.get(name) is not None else shape(getattr(value, name))
            for name in public
        }
    if isinstance(value, list | tuple):
        return {f"{type(value).__name__} of": shape(value[0]) if value else None}
    return type(value).__name__
