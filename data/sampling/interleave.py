"""Which store each draw from a mixture goes to. Integers only: stored runs rely on every bit of it."""

from collections.abc import Sequence
from itertools import accumulate


class Interleave:
    """Halves the list of stores again and again, and deals the draws to the two halves as evenly as can be.

    Each halving rounds once. So in any stretch of draws, a store's count is off its share by less than
    the number of halvings: 1 for two stores, and 7 for a hundred.

    >>> mixture = Interleave([2, 1])
    >>> [mixture.at(draw) for draw in range(4)], mixture.counts(300)
    ([(0, 0), (1, 0), (0, 1), (0, 2)], [200, 100])
    """

    def __init__(self, weights: Sequence[int]) -> None:
        self._sums = [0, *accumulate(weights)]

    def at(self, draw: int) -> tuple[int, int]:
        """The store that this draw goes to, and how many went there before."""
        first, end, sums = 0, len(self._sums) - 1, self._sums
        while end - first > 1:
            middle = (first + end) // 2
            part, whole = sums[middle] - sums[first], sums[end] - sums[first]
            left, rest = divmod(draw * part + whole // 2, whole)
            if rest + part >= whole:
                draw, end = left, middle
            else:
                draw, first = draw - left, middle
        return first, draw

    def counts(self, draws: int) -> list[int]:
        """How many of the first `draws` go to each store."""
        return self._counts(draws, 0, len(self._sums) - 1)

    def _counts(self, draws: int, first: int, end: int) -> list[int]:
        if end - first == 1:
            return [draws]
        middle, sums = (first + end) // 2, self._sums
        part, whole = sums[middle] - sums[first], sums[end] - sums[first]
        left = (draws * part + whole // 2) // whole
        return self._counts(left, first, middle) + self._counts(draws - left, middle, end)
