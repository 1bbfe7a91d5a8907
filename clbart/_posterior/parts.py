"""Cutting a large fit's cases into parts, whose sums can be found apart and added."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clbart._arrays import Ints
from clbart._posterior.sample import Sample

_SETS_A_PART = 125_000
_MOST_PARTS = 64


class Part(NamedTuple):
    """One of so many. The parts depend on the data alone, and so no result does on the workers."""

    number: int
    of: int


def parts_of(sets: int) -> list[Part]:
    """List the parts of so many sets."""
    count = int(np.clip(-(-sets // _SETS_A_PART), 1, _MOST_PARTS))
    return [Part(number, count) for number in range(count)]


def sets_of(sample: Sample, part: Part) -> Ints:
    """Return a part's sets, if it has any. Those of one cell stay together, in the cells' order.

    The homogeneous model has no use for cells, and keeps each window together.
    """
    key = sample.data.grouping[1] if sample.model else sample.data.rows.window
    sizes = np.bincount(key)
    number = (np.cumsum(sizes) - sizes) * part.of // len(key)
    return np.flatnonzero((number == part.number)[key])


def restricted(sample: Sample, sets: Ints, with_unvarying: bool = False) -> Sample:
    """Return the same draws with some of the sets, and perhaps the cases that were not fitted."""
    data = sample.data.take(sets)
    return sample.with_data(data if with_unvarying else replace(data, unvarying=None))
