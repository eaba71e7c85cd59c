"""The error that this package raises for a user's mistake or a damaged file."""


class DataError(ValueError):
    """A source, a token store or a request for batches is unusable. The message gives the fix."""
