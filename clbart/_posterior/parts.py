"""Cutting a fit's cases into parts, whose sums are found apart and added. A small fit has one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Ints
from clbart._posterior.sample import Sample
from clbart._posterior.sizes import USUAL_SIZES, Sizes


class Part(NamedTuple):
    """One of so many. The parts depend on the data alone, and so no result does on the workers."""

    number: int
    of: int


def parts_of(sets: int, sizes: Sizes = USUAL_SIZES) -> list[Part]:
    """List the parts of so many sets."""
    count = int(np.clip(-(-sets // sizes.sets_a_part), 1, sizes.most_parts))
    return [Part(number, count) for number in range(count)]


def _in_part(key: Ints, part: Part) -> Array:
    """Say which values of the sets' key a part has. They are consecutive."""
    sizes = np.bincount(key)
    return (np.cumsum(sizes) - sizes) * part.of // len(key) == part.number


def cells_of(sample: Sample, part: Part) -> slice | None:
    """Return a part's share of the cells, if it has any."""
    cells = np.flatnonzero(_in_part(sample.data.grouping[1], part))
    return slice(cells[0], cells[-1] + 1) if len(cells) else None


def sets_of(sample: Sample, part: Part) -> Ints:
    """Return a part's sets, if it has any.

    Those of one cell stay together, so that its τ is found once. Where the cells are few, more is
    spared by keeping each window together.
    """
    data, sets = sample.data, len(sample.data.sets.weight)
    if part.of == 1:
        return np.arange(sets)
    by_cell = sample.model and sample.sizes.sets_a_cell * len(data.kinds.area) > sets
    key = data.grouping[1] if by_cell else data.rows.window
    return np.flatnonzero(_in_part(key, part)[key])


def restricted(sample: Sample, sets: Ints, with_unvarying: bool = False) -> Sample:
    """Return the same draws with some of the sets, and perhaps the cases that were not fitted."""
    if len(sets) == len(sample.data.sets.weight) and (with_unvarying or not sample.data.unvarying):
        return sample
    data = sample.data.take(sets)
    return sample.with_data(data if with_unvarying else replace(data, unvarying=None))
