"""Work of the system and of cyclopts that a process with thousands of commands to run can do without.

conftest.py and driver.py take these shortcuts. A test that starts `lrplan` as a program takes none.
"""

import copy
import os
import sys

from cyclopts import App, ArgumentCollection

assemble, parse = App.assemble_argument_collection, App.parse_args
assembled = {}


def take():
    os.fsync = lambda descriptor: None  # no test cuts the power. Those that count the calls still see them
    App.assemble_argument_collection, App.parse_args = assemble_once, parse_without_pydantic


def assemble_once(app, **options):
    """Read each command's signature once. Parsing fills the arguments in, so it gets copies."""
    if options:
        return assemble(app, **options)
    key = app.default_command, repr(app.app_stack.default_parameter)
    if key not in assembled:
        assembled[key] = assemble(app)
    copies = {id(argument): copy.copy(argument) for argument in assembled[key]}
    for argument in copies.values():
        argument.tokens = []
        argument.children = ArgumentCollection(copies[id(child)] for child in argument.children)
    return ArgumentCollection(copies.values())


def parse_without_pydantic(app, *words, **options):
    """As in the real program. Once wandb has imported pydantic, cyclopts builds a schema for every value."""
    pydantic = sys.modules.pop("pydantic", None)
    try:
        return parse(app, *words, **options)
    finally:
        if pydantic:
            sys.modules["pydantic"] = pydantic
