"""What the user should know about a result. Code tests a note's kind, never its wording."""

from collections.abc import Iterable
from typing import NamedTuple


class Note(NamedTuple):
    kind: str
    text: str  # one or more full sentences


def texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """The notes as the released attributes and the JSON output give them."""
    return tuple(note.text for note in notes)
