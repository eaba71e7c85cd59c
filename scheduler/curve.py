"""The noise term of the bound at every step, Σ_{k<t} w_k/(S_t - S_k) with S = cumsum(η), in linear time.

This is a fast multipole method in one dimension. Blocks of steps are paired into ever longer ones, and each
longer block is stood in for by ORDER Chebyshev points. Two blocks far enough apart in S act on each other
through those points alone; the others are split and tried again, down to single steps. Every distance is
a sum of lengths, never a difference of positions, so it stays exact where a schedule nears zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrplan.scheduler.checks import Array

ORDER = 16  # points in a block
APART = 0.7  # blocks are far when their gap is this many times the longer one: the error is below 1e-10
BATCH = 1024  # blocks handled at once, to stay in the processor's cache

_ANGLES = np.pi * (np.arange(ORDER) + 0.5) / ORDER
_POINTS = (1 + np.cos(_ANGLES[:, None])) / 2  # in (0, 1)
_TO_SERIES = np.cos(np.outer(np.arange(ORDER), _ANGLES)) * 2 / ORDER  # values there -> Chebyshev coefficients
_TO_SERIES[0] /= 2


class Blocks(NamedTuple):
    """Consecutive blocks. All but `length` have the shape (ORDER, blocks)."""

    length: Array
    from_left: Array  # each point's distance from its block's left edge
    to_right: Array
    weights: Array


class Pairs(NamedTuple):
    """Earlier blocks that have still to act on later ones."""

    source: NDArray[np.intp]
    target: NDArray[np.intp]
    gap: Array

    def where(self, chosen: NDArray[np.bool_] | slice) -> "Pairs":
        return Pairs(self.source[chosen], self.target[chosen], self.gap[chosen])


def earlier_noise(factors: Array, weights: Array) -> Array:
    """Σ_{k<t} weights[k]/(factors[k+1] + ... + factors[t]) for every t. All factors must be positive."""
    padding = (0, -factors.size % ORDER)
    steps = np.pad(factors, padding, mode="edge").reshape(-1, ORDER).T.copy()
    from_left, to_right = np.cumsum(steps, axis=0), np.zeros_like(steps)
    np.cumsum(steps[:0:-1], axis=0, out=to_right[-2::-1])
    blocks = Blocks(from_left[-1], from_left, to_right, np.pad(weights, padding).reshape(-1, ORDER).T.copy())

    noise, near = _from_far_blocks(blocks)
    _interact(blocks, near, noise)
    for batch in _batches(blocks.length.size):  # within each block
        distance = np.zeros_like(steps[:, batch])
        for lag in range(1, ORDER):
            distance = distance[:-1] + steps[lag:, batch]
            noise[lag:, batch] += blocks.weights[:-lag, batch] / distance
    return noise.T.ravel()[: factors.size]


def _from_far_blocks(blocks: Blocks) -> tuple[Array, Pairs]:
    """The noise that reaches each point through longer blocks, and the pairs that those left over."""
    count = blocks.length.size
    if count == 1:
        return np.zeros((ORDER, 1)), Pairs(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
    parents, places = _merge(blocks)
    parent_noise, pairs = _from_far_blocks(parents)
    far = pairs.gap >= APART * np.maximum(parents.length[pairs.source], parents.length[pairs.target])
    _interact(parents, pairs.where(far), parent_noise)

    series = np.repeat(_TO_SERIES @ parent_noise, 2, axis=1)
    noise = np.empty((ORDER, count))
    for batch in _batches(count):
        noise[:, batch] = np.einsum("dpb,db->pb", _chebyshev(places[:, batch]), series[:, batch])
    return noise, _split(pairs.where(~far), blocks.length)


def _merge(blocks: Blocks) -> tuple[Blocks, Array]:
    """Blocks of twice the length, and where in them, from -1 to 1, the points of their halves lie."""
    count = blocks.length.size
    halves = np.arange(0, count, 2)
    length = np.add.reduceat(blocks.length, halves)
    places = blocks.from_left.copy()
    places[:, 1::2] += blocks.length[:-1:2]
    places *= 2 / np.repeat(length, 2)[:count]
    places -= 1

    moments = np.zeros((ORDER, 2 * halves.size))
    for batch in _batches(count):
        moments[:, batch] = np.einsum("dpb,pb->db", _chebyshev(places[:, batch]), blocks.weights[:, batch])
    weights = _TO_SERIES.T @ (moments[:, ::2] + moments[:, 1::2])
    from_left = _POINTS * length
    return Blocks(length, from_left, from_left[::-1], weights), places


def _split(pairs: Pairs, length: Array) -> Pairs:
    """The four pairs of halves of each pair of blocks, and the two halves of every block."""
    left, right, firsts = 2 * pairs.source, 2 * pairs.target, np.arange(0, length.size, 2)
    after_left, before_right = length[left + 1], length[right]
    gap = pairs.gap
    gaps = np.zeros(firsts.size), gap, gap + after_left, gap + before_right, gap + after_left + before_right
    halves = Pairs(
        np.concatenate([firsts, left + 1, left, left + 1, left]),
        np.concatenate([firsts + 1, right, right, right + 1, right + 1]),
        np.concatenate(gaps),
    )
    return halves.where(halves.target < length.size)


def _interact(blocks: Blocks, pairs: Pairs, noise: Array) -> None:
    """Add what each point of a source gives to each point of its target."""
    rows = np.arange(ORDER)[:, None] * blocks.length.size
    for batch in _batches(pairs.gap.size):
        source, target, gap = pairs.where(batch)
        reach = blocks.from_left.take(target, axis=1) + gap
        total = np.zeros_like(reach)
        for weights, to_right in zip(blocks.weights, blocks.to_right, strict=True):
            total += weights[source] / (reach + to_right[source])
        np.add.at(noise.reshape(-1), (rows + target).ravel(), total.ravel())


def _chebyshev(x: Array) -> Array:
    """The first ORDER Chebyshev polynomials at x, along a new first axis."""
    values, twice = np.empty((ORDER, *x.shape)), 2 * x
    values[0], values[1] = 1.0, x
    for degree in range(2, ORDER):
        values[degree] = twice * values[degree - 1] - values[degree - 2]
    return values


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, min(start + BATCH, count)) for start in range(0, count, BATCH))
