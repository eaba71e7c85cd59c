"""The `lrplan` command. One thin file per command; heavy imports are made inside the command."""

from lrplan.cli.app import main

__all__ = ["main"]
