"""Hashes of contents, which give an order that the file's own does not affect."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Ints, pieces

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
        for own in pieces(len(key), _AT_ONCE):
            key[own] = scramble(scramble(key[own] + np.uint64(1)) + bits[own].astype(np.uint64))
    return key


def distinct_values(values: Array) -> tuple[Array, Ints]:
    """Return them in order, with any NaN last, and each one's place there.

    Where they are few, this is many times quicker than NumPy's ``unique``, which sorts them all.
    """
    as_met, distinct = pd.factorize(values, use_na_sentinel=False)
    order = np.argsort(distinct)
    return distinct[order], np.argsort(order)[as_met]


def first_of_each(numbers: Array) -> Array:
    """Say where each number first stands, given things that are numbered as they appear."""
    so_far = np.maximum.accumulate(numbers)
    return np.searchsorted(so_far, np.arange(so_far[-1] + 1 if len(so_far) else 0))
