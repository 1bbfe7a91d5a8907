"""Shorter lists of the cells, in which the moderators that have many bins are summed out.

A total needs only a list that tells apart the moderators of its rules. Every list has the *narrow*
moderators, whose bins have few combinations. The whole list has all the others too, and each
shorter one at most one of them. The lists stand end to end, each from the start of a tile.
"""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Ints
from clbart._sampler.model import Cells

TILE = 512
WHOLE, NARROW = 0, 1
"""The numbers of the list of all the cells, and of the list of narrow moderators alone."""

_SHORTER = 3  # times, at least, for a list to be worth having


class CellLists(NamedTuple):
    """The whole and shorter lists. A *place* is a bin, counted from −1 if a moderator has that."""

    places: Bytes  # (moderators, the cells of all the lists)
    spans: Bytes  # the least and the greatest place in each tile, (moderators, tiles, 2)
    extent: Ints  # where each list begins and ends, (lists, 2)
    list_with: Ints  # the shortest that has each moderator
    missing: Ints  # 1 if a moderator has the bin −1
    width: Ints  # the number of its places


def _choose_lists(width: Ints, cells: int) -> tuple[Ints, list[int]]:
    """Return the narrow moderators, and the other moderator of each further list."""
    order = np.argsort(width, kind="stable")
    is_narrow = np.cumsum(np.log(width[order])) <= np.log(cells) / 2
    narrow, wide = order[is_narrow], order[~is_narrow]
    lengths = np.prod(width[narrow]) * width[wide]
    return narrow, wide[(_SHORTER * lengths <= cells) & (np.cumsum(lengths) <= cells)].tolist()


def list_cells(cells: Cells) -> CellLists:
    """Make the `CellLists`. The shorter ones have every combination of places, met or not."""
    width, count = cells.n_bins + cells.missing, len(cells.cases)
    narrow, wide = _choose_lists(width, max(count, 1))
    own = [narrow, *(np.append(p, narrow) for p in wide)]
    lengths = np.array([count, *(np.prod(width[moderators]) for moderators in own)])
    starts = np.append(0, np.cumsum(lengths + -lengths % TILE))
    places = np.zeros((len(width), starts[-1]), np.uint8)
    places[:, :count] = cells.bins + cells.missing.astype(np.uint8)[:, None]
    for moderators, start, length in zip(own, starts[1:], lengths[1:], strict=False):
        rest = np.arange(length)
        for p in moderators[::-1]:
            rest, places[p, start : start + length] = divmod(rest, width[p])
    tiles = places.reshape(len(width), starts[-1] // TILE, TILE)
    list_with = np.full(len(width), WHOLE)
    list_with[narrow], list_with[wide] = NARROW, NARROW + 1 + np.arange(len(wide))
    return CellLists(
        places,
        np.stack([tiles.min(axis=2), tiles.max(axis=2)], axis=2),
        np.column_stack([starts[:-1], starts[:-1] + lengths]),
        list_with,
        cells.missing.astype(np.int64),
        width,
    )


def sum_into_shorter(lists: CellLists, values: Array) -> None:
    """Given the whole list's values (quantities, cells of all the lists), fill in the others'."""
    count = lists.extent[WHOLE, 1]
    places, by_width = lists.places[:, :count], np.argsort(lists.width, kind="stable")
    combination = np.zeros(count, np.int32)
    for p in by_width[lists.list_with[by_width] == NARROW]:
        combination = combination * np.int32(lists.width[p]) + places[p]
    combinations = np.ptp(lists.extent[NARROW])
    for number, (start, stop) in enumerate(lists.extent[NARROW:], NARROW):
        cell = combination.astype(np.int64)
        if number != NARROW:
            cell += combinations * places[np.argmax(lists.list_with == number)].astype(np.int64)
        for own in values:
            own[start:stop] = np.bincount(cell, own[:count], stop - start)
