"""What the user should know about a result. Code tests a note's kind, never its wording."""


class Note(str):
    """One or more full sentences. It is a string, so it can be printed, joined and written to JSON.

    >>> note = Note("unit", "The loss is in bits.")
    >>> note.kind, note
    ('unit', 'The loss is in bits.')
    """

    kind: str

    def __new__(cls, kind: str, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str]]:
        return Note, (self.kind, self.text)

    @property
    def text(self) -> str:
        return str(self)
