"""Hashes of contents, which give an order that the file's own does not affect."""

from collections.abc import Iterable

import numpy as np

from clbart._arrays import Array

_AT_ONCE = 16_384  # so that the work stays in the cache


def scramble(values: Array) -> Array:
    """Hash 64-bit integers (the SplitMix64 finaliser)."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def mix(key: Array, columns: Iterable[Array]) -> Array:
    """Fold columns of whole numbers, or the bits of floats, into a key."""
    key = key.astype(np.uint64, order="C")
    for column in columns:
        bits = (column + 0.0).view(np.uint64) if column.dtype.kind == "f" else column
        for start in range(0, len(key), _AT_ONCE):
            own, more = key[start : start + _AT_ONCE], bits[start : start + _AT_ONCE]
            own[...] = scramble(scramble(own + np.uint64(1)) + more.astype(np.uint64))
    return key


def first_of_each(numbers: Array) -> Array:
    """Say where each number first stands, given things that are numbered as they appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
