"""Totals over a leaf's cells, found without visiting the cells.

Most leaves have rules on only a few moderators. A table of cumulative totals over those moderators'
bins then gives a leaf's total from its corners. A table is made once several leaves have wanted it.
Other leaves take a pass over the shortest of the `CellLists` that will do, and skip the tiles that
their rules exclude. Values are held as integers, so that all ways give the same bits, and no result
depends on which tables happen to exist.
"""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.cell_lists import NARROW, TILE, WHOLE, CellLists, list_cells, sum_into_shorter
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_BINS, MAX_LEAVES, Cells
from clbart._sampler.trees import Rule, goes_left

CASES = -1
"""The last quantity that is totalled: the cells' cases."""

NO_RULE = Rule(-1, 0, 0)

_MOST_MODERATORS = 4  # of a table
_MODERATOR_BITS = 14
_ENTRIES_A_CELL, _MOST_ENTRIES = 48, 1 << 26  # in all the tables together
_PASSES_A_TABLE = 4  # Making one costs about so many.
_TABLES_IN_THE_REST = 16  # No table takes more of the room that is left, so small ones always fit.
_LARGEST_TOTAL = 2e9  # in 32 bits, with room for rounding
_KEYS = 1 << 15
_LOW, _HIGH, _IS_LEFT = 1, 2, 3


class Totals(NamedTuple):
    """Some quantities in every cell, their tables, and working space."""

    cells: CellLists
    is_ignored: Array  # bool: the moderators whose rules let every cell pass, on both sides
    values: Array  # int32, (quantities, the cells of all the lists)
    unit: Floats  # of each quantity's values
    keys: Ints  # a hash table of the quantity and moderators of each table that was wanted
    starts: Ints  # where each begins among the entries, or minus the times that it was wanted
    entries: Array  # int32
    used: Ints  # the entries, and the keys
    path: Ints  # the rules above a leaf, on places and in order of moderator, (rules, 4)
    corners: Ints  # each moderator's offsets into a table and their signs, (2, moderators, corners)
    corner_counts: Ints
    entry: Array  # uint32, (TILE,)
    inside: Bytes  # (TILE,)


def table_bytes(cells: int) -> int:
    """Return the most that the tables of so many cells take."""
    return 4 * min(_ENTRIES_A_CELL * cells, _MOST_ENTRIES)


def new_totals(cells: Cells, quantities: int) -> Totals:
    """Allocate room for some quantities besides `CASES`. Untouched entries take no memory."""
    lists, count = list_cells(cells), len(cells.cases)
    values = np.zeros((quantities + 1, lists.places.shape[1]), np.int32)
    unit = np.full(quantities + 1, max(cells.cases.sum() / _LARGEST_TOTAL, 1.0))
    values[CASES, :count] = np.round(cells.cases / unit[CASES])
    sum_into_shorter(lists, values[CASES:])
    return Totals(
        lists,
        np.zeros(len(cells.n_bins), bool),
        values,
        unit,
        keys=np.zeros(_KEYS, np.int64),
        starts=np.zeros(_KEYS, np.int64),
        entries=np.empty(table_bytes(count) // 4, np.int32),
        used=np.zeros(2, np.int64),
        path=np.zeros((MAX_LEAVES + 1, 4), np.int64),
        corners=np.zeros((2, _MOST_MODERATORS, MAX_BINS), np.int64),
        corner_counts=np.zeros(_MOST_MODERATORS, np.int64),
        entry=np.zeros(TILE, np.uint32),
        inside=np.zeros(TILE, np.uint8),
    )


def set_quantities(totals: Totals, values: Floats) -> None:
    """Give the cells new values (quantities, cells), and forget the tables."""
    for k, own in enumerate(values):
        totals.unit[k] = max(np.abs(own).sum() / _LARGEST_TOTAL, 1e-300)
        totals.values[k, : len(own)] = np.round(own / totals.unit[k])
    sum_into_shorter(totals.cells, totals.values[:CASES])
    totals.keys[:] = totals.used[:] = 0


@step
def _add_rule(totals: Totals, rules: int, p: int, low: int, high: int, is_left: bool) -> None:
    path, shift = totals.path, totals.cells.missing[p]
    while rules and path[rules - 1, 0] > p:
        for column in range(4):
            path[rules, column] = path[rules - 1, column]
        rules -= 1
    path[rules, 0], path[rules, _LOW], path[rules, _HIGH] = p, low + shift, high + shift
    path[rules, _IS_LEFT] = is_left


@step
def _list_rules(tree: Array, leaf: int, further: Rule, totals: Totals) -> int:
    rules = int(further.moderator >= 0)
    if rules:
        _add_rule(totals, 0, further.moderator, further.low, further.high, True)
    for split in range(len(tree) - 1, 0, -1):
        rule = tree[split]
        if split != leaf and rule.parent != leaf:
            continue
        if not totals.is_ignored[rule.moderator]:
            _add_rule(totals, rules, rule.moderator + 0, rule.low + 0, rule.high + 0, split != leaf)
            rules += 1
        leaf = rule.parent + 0
    return rules


@step
def _total_inside(values: Array, inside: Bytes) -> int:
    total = np.int32(0)
    for i in range(len(values)):
        total = np.int32(total + (values[i] & np.int32(-np.int32(inside[i]))))
    return int(total)


@step
def _shortest_list(cells: CellLists, path: Ints) -> tuple[int, int]:
    """Return where the shortest list that has all of a path's moderators begins and ends."""
    number = NARROW
    for r in range(len(path)):
        own = cells.list_with[path[r, 0]]
        if own != NARROW and own != number:
            number = own if number == NARROW else WHOLE
    return cells.extent[number, 0], cells.extent[number, 1]


@step
def _can_reach(spans: Bytes, path: Ints, tile: int) -> bool:
    """Say whether some of a tile's cells may pass all the rules."""
    for r in range(len(path)):
        least, greatest = spans[path[r, 0], tile, 0], spans[path[r, 0], tile, 1]
        low, high = path[r, _LOW], path[r, _HIGH]
        all_right, all_left = greatest < low or least > high, low <= least and greatest <= high
        if all_right if path[r, _IS_LEFT] else all_left:
            return False
    return True


@step
def _pass_over_cells(totals: Totals, quantity: int, path: Ints) -> int:
    total, inside, (first, end) = 0, totals.inside, _shortest_list(totals.cells, path)
    for start in range(first, end, TILE):
        if not _can_reach(totals.cells.spans, path, start // TILE):
            continue
        values = totals.values[quantity, start : start + TILE]
        for i in range(len(values)):
            inside[i] = 1
        for r in range(len(path)):
            rule, is_right = Rule(path[r, 0], path[r, _LOW], path[r, _HIGH]), not path[r, _IS_LEFT]
            column = totals.cells.places[rule.moderator, start:]
            for i in range(len(values)):
                inside[i] &= np.uint8(np.uint8(goes_left(column[i], rule)) ^ np.uint8(is_right))
        total += _total_inside(values, inside)
    return total


@step
def _is_first_on_its_moderator(path: Ints, r: int) -> bool:
    return bool(r == 0 or path[r - 1, 0] != path[r, 0])


@step
def _tabulate(totals: Totals, quantity: int, path: Ints, table: Array) -> None:
    """Fill a table, in which the path's first moderator changes fastest."""
    width, (first, end) = totals.cells.width, _shortest_list(totals.cells, path)
    for entry in range(len(table)):
        table[entry] = 0
    for start in range(first, end, TILE):
        values, entries, stride = totals.values[quantity, start : start + TILE], totals.entry, 1
        for i in range(len(values)):
            entries[i] = 0
        for r in range(len(path)):
            if _is_first_on_its_moderator(path, r):
                column = totals.cells.places[path[r, 0], start:]
                for i in range(len(values)):
                    entries[i] += np.uint32(column[i]) * np.uint32(stride)
                stride *= width[path[r, 0]]
        for i in range(len(values)):
            table[entries[i]] += values[i]
    stride = 1
    for r in range(len(path)):
        if _is_first_on_its_moderator(path, r):
            run = stride * width[path[r, 0]]
            for start in range(0, len(table), run):
                for entry in range(start + stride, start + run):
                    table[entry] += table[entry - stride]
            stride = run


@step
def _find_table(totals: Totals, quantity: int, path: Ints) -> int:
    """Return where the table of a path's moderators begins, or −1 if there is none."""
    key, size, moderators = 1 + quantity % len(totals.values), 1, 0
    for r in range(len(path)):
        if _is_first_on_its_moderator(path, r):
            moderators += 1
            if moderators > _MOST_MODERATORS or path[r, 0] + 1 >= 1 << _MODERATOR_BITS:
                return -1
            key = (key << _MODERATOR_BITS) + path[r, 0] + 1
            size *= totals.cells.width[path[r, 0]]
    slot = key * 0x61C8864680B583EB >> 40 & (_KEYS - 1)
    while totals.keys[slot] != key and totals.keys[slot] != 0:
        slot = (slot + 1) & (_KEYS - 1)
    if totals.keys[slot] == 0:
        if totals.used[1] > _KEYS // 2:
            return -1
        totals.keys[slot], totals.starts[slot] = key, -1
        totals.used[1] += 1
    elif totals.starts[slot] < 0:
        totals.starts[slot] -= 1
        first, end = _shortest_list(totals.cells, path)
        start, cells = totals.used[0], end - first + TILE
        is_due = -totals.starts[slot] * cells > _PASSES_A_TABLE * (cells + 8 * size)
        if is_due and size * _TABLES_IN_THE_REST <= len(totals.entries) - start:
            _tabulate(totals, quantity, path, totals.entries[start : start + size])
            totals.starts[slot], totals.used[0] = start, start + size
    return int(max(totals.starts[slot], -1))


@step
def _list_corners(totals: Totals, rules: Ints, stride: int, axis: int) -> None:
    """Find where the bins that pass some rules on one moderator begin and end."""
    offsets, signs, count = totals.corners[0, axis], totals.corners[1, axis], 0
    edge, last, was_inside = -1, totals.cells.width[rules[0, 0]] - 1, False
    while True:  # Each turn takes a run of bins that the rules treat alike.
        end, inside = last, edge < last
        for r in range(len(rules)):
            low, high = rules[r, _LOW], rules[r, _HIGH]
            inside &= (low <= edge + 1 <= high) == (rules[r, _IS_LEFT] > 0)
            end = min(end, low - 1 if low - 1 > edge else high if high > edge else last)
        if inside != was_inside and edge >= 0:
            offsets[count], signs[count] = stride * edge, -1 if inside else 1
            count += 1
        if edge == last:
            break
        edge, was_inside = end, inside
    totals.corner_counts[axis] = count


@step
def _look_up(totals: Totals, path: Ints, table: Array) -> int:
    offsets, signs, count = totals.corners[0], totals.corners[1], totals.corner_counts
    for axis in range(_MOST_MODERATORS):
        offsets[axis, 0], signs[axis, 0], count[axis] = 0, 1, 1
    first, stride, axis = 0, 1, 0
    for r in range(1, len(path) + 1):
        if r == len(path) or _is_first_on_its_moderator(path, r):
            _list_corners(totals, path[first:r], stride, axis)
            first, stride, axis = r, stride * totals.cells.width[path[first, 0]], axis + 1
    total = 0
    for d in range(count[3]):
        for c in range(count[2]):
            for b in range(count[1]):
                offset = offsets[3, d] + offsets[2, c] + offsets[1, b]
                sign = signs[3, d] * signs[2, c] * signs[1, b]
                for a in range(count[0]):
                    total += sign * signs[0, a] * table[offset + offsets[0, a]]
    return total


@step
def has_cells(totals: Totals | None) -> bool:
    """Say whether there are `Totals`, and they have any cells to total over."""
    # numba drops the other branch, so small data's sampler compiles none of this.
    if totals is None:
        return False
    return bool(totals.cells.extent[WHOLE, 1] > 0)


@step
def leaf_total(totals: Totals | None, quantity: int, tree: Array, leaf: int, rule: Rule) -> float:
    """Total a quantity over those of a leaf's cells that a further rule, if any, sends left."""
    if totals is None:
        return 0.0
    if not has_cells(totals):
        return 0.0
    path = totals.path[: _list_rules(tree, leaf, rule, totals)]
    start = _find_table(totals, quantity, path)
    if start < 0:
        return float(totals.unit[quantity] * _pass_over_cells(totals, quantity, path))
    return float(totals.unit[quantity] * _look_up(totals, path, totals.entries[start:]))
