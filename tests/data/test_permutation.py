import hashlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lrplan.data.permutation import permute


def as_documented(index, size, key):
    """The algorithm of the format's page, in Python's own integers."""
    digest = hashlib.sha512(key.encode()).digest()
    keys = [int.from_bytes(digest[i : i + 8], "little") for i in range(0, 64, 8)]
    bits = max(2, (size - 1).bit_length())
    b = bits // 2

    def mix(x):
        x %= 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    while True:
        high, low = divmod(index, 2**b)
        for r in range(4):
            high ^= mix(low + keys[2 * r]) % 2 ** (bits - b)
            low ^= mix(high + keys[2 * r + 1]) % 2**b
        index = high * 2**b + low
        if index < size:
            return index


@given(st.integers(1, 3000), st.text())
def test_every_index_has_one_place(size, key):
    assert sorted(permute(np.arange(size), size, key).tolist()) == list(range(size))


@given(st.integers(1, 2**62), st.text(), st.data())
def test_it_is_the_documented_algorithm_at_any_size(size, key, data):
    index = data.draw(st.integers(0, size - 1))
    assert permute(np.array([index]), size, key).tolist() == [as_documented(index, size, key)]


def test_neighbours_land_independently_all_over_the_range():
    size = 1_171_875_000
    bins = permute(np.arange(40_000), size, "train/0/0/0") * 16 // size
    pairs = np.bincount(bins[::2] * 16 + bins[1::2], minlength=256)
    assert stats.chisquare(pairs).pvalue > 0.001
