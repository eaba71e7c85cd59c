"""Which store each draw from a mixture goes to. Integers only: stored runs rely on every bit of it.

The list of stores is halved again and again, and the draws are dealt to the two halves as evenly as can be.
Each halving rounds once. So in any stretch of draws, a store's count is off its share by less than the number
of halvings: 1 for two stores, and 7 for a hundred.
"""

from collections.abc import Sequence


def store_of(draw: int, weights: Sequence[int]) -> tuple[int, int]:
    """The store that this draw goes to, and how many went there before.

    >>> [store_of(draw, [2, 1]) for draw in range(4)]
    [(0, 0), (1, 0), (0, 1), (0, 2)]
    """
    if not (half := len(weights) // 2):
        return 0, draw
    left = _to_first_half(draw, weights)
    if _to_first_half(draw + 1, weights) > left:
        return store_of(left, weights[:half])
    store, before = store_of(draw - left, weights[half:])
    return half + store, before


def counts(draws: int, weights: Sequence[int]) -> list[int]:
    """How many of the first `draws` go to each store."""
    if not (half := len(weights) // 2):
        return [draws]
    left = _to_first_half(draws, weights)
    return counts(left, weights[:half]) + counts(draws - left, weights[half:])


def _to_first_half(draws: int, weights: Sequence[int]) -> int:
    part, whole = sum(weights[: len(weights) // 2]), sum(weights)
    return (draws * part + whole // 2) // whole
