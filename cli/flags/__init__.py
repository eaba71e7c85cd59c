"""The groups of flags that several commands share."""

from cyclopts import Parameter


def default(text: str) -> Parameter:
    """Show `[default: text]` in the help of a flag whose None means that it was not given."""
    return Parameter(show_default=lambda _: text)
