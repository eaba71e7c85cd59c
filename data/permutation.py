"""A keyed permutation of range(size), in constant memory. Stored runs rely on every bit of it."""

import hashlib

import numpy as np


def permute(indices: np.ndarray, size: int, key: str, backwards: bool = False) -> np.ndarray:
    """Map each of `indices`, all in range(size), to its place under the permutation `key`, or back.

    A Feistel network permutes the next power of two. A value that lands outside range(size) goes
    through it again (cycle walking), less than twice on average. Only 64-bit integer arithmetic is
    used, so no version of numpy can change the result.
    """
    round_keys = np.frombuffer(hashlib.sha512(key.encode()).digest(), dtype="<u8")
    bits = max(2, (size - 1).bit_length())
    values = _feistel(indices.astype(np.uint64), bits, round_keys, backwards)
    outside = np.flatnonzero(values >= np.uint64(size))
    while outside.size:
        values[outside] = again = _feistel(values[outside], bits, round_keys, backwards)
        outside = outside[again >= np.uint64(size)]
    return values.astype(np.int64)


def _feistel(values: np.ndarray, bits: int, round_keys: np.ndarray, backwards: bool) -> np.ndarray:
    low_bits = np.uint64(bits // 2)
    low_mask, high_mask = np.uint64(2 ** (bits // 2) - 1), np.uint64(2 ** (bits - bits // 2) - 1)
    high, low = values >> low_bits, values & low_mask
    for number in range(len(round_keys))[:: -1 if backwards else 1]:
        if number % 2:
            low ^= _mix(high + round_keys[number]) & low_mask
        else:
            high ^= _mix(low + round_keys[number]) & high_mask
    return (high << low_bits) | low


def _mix(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
