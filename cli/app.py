"""Parse the command line, run the command, and turn what goes wrong into a message and an exit code."""

import sys
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from lrplan.cli import once

COMMANDS = (
    "demo",
    "prepare",
    "train",
    "plan",
    "extend",
    "cooldown",
    "transfer",
    "forecast",
    "sweep",
    "fit-lr",
    "report",
    "dashboard",
    "eval",
    "export",
)


def build_app(wanted: str | None = None) -> App:
    """The app with the one command that is `wanted`, or with all of them."""
    app = App(
        name="lrplan",
        help="LLM pretraining whose learning-rate decisions are computed, not guessed.",
        version=lambda: import_module("importlib.metadata").version("lrplan"),  # slow to import
        default_parameter=Parameter(negative=()),  # no --no-FLAG or --empty-FLAG unless a flag asks
        suppress_keyboard_interrupt=False,
    )
    for position, command in enumerate(COMMANDS):
        if wanted == command or wanted not in COMMANDS:
            name = command.replace("-", "_")
            module = import_module(f"lrplan.cli.commands.{name}")
            app.command(getattr(module, name), name=command, sort_key=position)
    return app


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    command = words[0] if words and words[0] in COMMANDS else None
    try:
        build_app(command)(words, exit_on_error=False, print_error=False, result_action="return_none")
    except CycloptsError as error:
        once.report(f"{error}\nSee `lrplan {command + ' ' if command else ''}--help`.")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `lrplan plan ... | head`
        return 141
    except Exception as error:
        code = _exit_code(error)
        if code is not None:
            once.report(_message(error))
            return code
        if once.reported_elsewhere():  # we only lost our connection to the process that failed
            return 1
        raise
    return 0


def _exit_code(error: Exception) -> int | None:
    """2 for the user's mistake, 1 for an expected failure, None for a bug."""
    if type(error).__module__.startswith("lrplan."):
        return 2 if isinstance(error, ValueError) else 1
    return 2 if isinstance(error, OSError) else None


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    return str(error)
