"""Parse the command line, run the command, and turn what goes wrong into a message and an exit code."""

import io
import os
import shutil
import sys
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from lrplan.cli import once
from lrplan.cli.flags.values import read_values
from lrplan.train.machine.memory import is_out_of_memory

COMMANDS = (
    "demo",
    "doctor",
    "prepare",
    "train",
    "status",
    "save",
    "pin",
    "plan",
    "extend",
    "cooldown",
    "branch",
    "batch",
    "transfer",
    "forecast",
    "sweep",
    "rank",
    "fit-lr",
    "fit-mix",
    "scale",
    "report",
    "dashboard",
    "eval",
    "sample",
    "export",
)
FEWEST_COLUMNS = 40  # rich never finishes laying out the help in a very narrow terminal


def build_app(wanted: str | None = None) -> App:
    """The app with the one command that is `wanted`, or with all of them."""
    app = App(
        name="lrplan",
        help="LLM pretraining whose learning-rate decisions are computed, not guessed.",
        version=lambda: import_module("importlib.metadata").version("lrplan"),  # slow to import
        default_parameter=Parameter(negative=()),  # no --no-FLAG or --empty-FLAG unless a flag asks
        suppress_keyboard_interrupt=False,
        config=read_values,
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
    _fit_terminal()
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


def _fit_terminal() -> None:
    if shutil.get_terminal_size().columns < FEWEST_COLUMNS or os.environ.get("COLUMNS") == "0":
        os.environ["COLUMNS"] = str(FEWEST_COLUMNS)
    # Escape what the encoding lacks, as standard error does. The exception gives a file name's bytes back.
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper) and (out.encoding, out.errors) != ("utf-8", "surrogateescape"):
        out.reconfigure(errors="backslashreplace")


def _exit_code(error: Exception) -> int | None:
    """2 for the user's mistake, 1 for an expected failure, None for a bug."""
    if type(error).__module__.startswith("lrplan."):
        return 2 if isinstance(error, ValueError) else 1
    return 2 if isinstance(error, OSError) else 1 if is_out_of_memory(error) else None


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    if is_out_of_memory(error):
        return (
            "There is not enough memory for this command. Give it a smaller model, input or "
            "--micro-batch-size, or run it on a machine with more."
        )
    return str(error)
