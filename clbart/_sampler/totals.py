"""Totals over a leaf's cells, found without visiting the cells.

Most leaves have rules on only a few moderators. A table of cumulative totals over those moderators'
bins then gives a leaf's total from its corners. A table is made once several leaves have wanted it;
other leaves take a pass over the cells. Values are held as integers, so that both ways give the
same bits, and no result depends on which tables happen to exist.
"""

from typing import NamedTuple

import numpy as np

from clbart._arrays import Array, Bytes, Floats, Ints
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_BINS, MAX_LEAVES, Cells
from clbart._sampler.trees import Rule, goes_left

CASES = -1
"""The last quantity that is totalled: the cells' cases."""

NO_RULE = Rule(-1, 0, 0)

TABLE_BYTES = 1 << 27
"""The most that the tables take."""

_MOST_MODERATORS = 4  # of a table
_MODERATOR_BITS = 14
_ENTRIES_A_CELL = 48  # in all the tables together
_PASSES_A_TABLE = 4  # Making one costs about so many.
_LARGEST_TOTAL = 2e9  # in 32 bits, with room for rounding
_KEYS = 1 << 15
_TILE = 2048
_LOW, _HIGH, _IS_LEFT = 1, 2, 3


class Totals(NamedTuple):
    """Some quantities in every cell, their tables, and working space."""

    bins: Bytes  # (moderators, cells)
    missing: Ints  # 1 if a moderator has the bin −1, which puts its other bins one place on
    width: Ints  # its places in a table
    is_ignored: Array  # bool: the moderators whose rules let every cell pass, on both sides
    values: Array  # int32, (quantities, cells)
    unit: Floats  # of each quantity's values
    keys: Ints  # a hash table of the quantity and moderators of each table that was wanted
    starts: Ints  # where each begins among the entries, or minus the times that it was wanted
    entries: Array  # int32
    used: Ints  # the entries, and the keys
    path: Ints  # the rules above a leaf, in order of moderator, (rules, 4)
    corners: Ints  # each moderator's offsets into a table and their signs, (2, moderators, corners)
    corner_counts: Ints
    places: Array  # uint32, (_TILE,)
    inside: Bytes  # (_TILE,)


def new_totals(cells: Cells, quantities: int) -> Totals:
    """Allocate room for some quantities besides `CASES`. Untouched entries take no memory."""
    values = np.zeros((quantities + 1, len(cells.cases)), np.int32)
    unit = np.full(quantities + 1, max(cells.cases.sum() / _LARGEST_TOTAL, 1.0))
    values[CASES] = np.round(cells.cases / unit[CASES])
    return Totals(
        cells.bins,
        cells.missing.astype(np.int64),
        cells.n_bins + cells.missing,
        np.zeros(len(cells.n_bins), bool),
        values,
        unit,
        keys=np.zeros(_KEYS, np.int64),
        starts=np.zeros(_KEYS, np.int64),
        entries=np.empty(min(_ENTRIES_A_CELL * len(cells.cases), TABLE_BYTES // 4), np.int32),
        used=np.zeros(2, np.int64),
        path=np.zeros((MAX_LEAVES + 1, 4), np.int64),
        corners=np.zeros((2, _MOST_MODERATORS, MAX_BINS), np.int64),
        corner_counts=np.zeros(_MOST_MODERATORS, np.int64),
        places=np.zeros(_TILE, np.uint32),
        inside=np.zeros(_TILE, np.uint8),
    )


def set_quantities(totals: Totals, values: Floats) -> None:
    """Give the cells new values (quantities, cells), and forget the tables."""
    for k, own in enumerate(values):
        totals.unit[k] = max(np.abs(own).sum() / _LARGEST_TOTAL, 1e-300)
        totals.values[k] = np.round(own / totals.unit[k])
    totals.keys[:] = totals.used[:] = 0


@step
def _add_rule(path: Ints, rules: int, p: int, low: int, high: int, is_left: bool) -> None:
    while rules and path[rules - 1, 0] > p:
        for column in range(4):
            path[rules, column] = path[rules - 1, column]
        rules -= 1
    path[rules, 0], path[rules, _LOW], path[rules, _HIGH] = p, low, high
    path[rules, _IS_LEFT] = is_left


@step
def _list_rules(tree: Array, leaf: int, further: Rule, totals: Totals) -> int:
    path, rules = totals.path, int(further.moderator >= 0)
    _add_rule(path, 0, further.moderator, further.low, further.high, True)
    for split in range(len(tree) - 1, 0, -1):
        rule = tree[split]
        if split != leaf and rule.parent != leaf:
            continue
        if not totals.is_ignored[rule.moderator]:
            _add_rule(path, rules, rule.moderator + 0, rule.low + 0, rule.high + 0, split != leaf)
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
def _pass_over_cells(totals: Totals, quantity: int, path: Ints) -> int:
    total, inside = 0, totals.inside
    for start in range(0, totals.values.shape[1], _TILE):
        values = totals.values[quantity, start : start + _TILE]
        for i in range(len(values)):
            inside[i] = 1
        for r in range(len(path)):
            rule = Rule(path[r, 0], path[r, _LOW], path[r, _HIGH])
            column, is_right = totals.bins[rule.moderator, start:], np.uint8(not path[r, _IS_LEFT])
            for i in range(len(values)):
                inside[i] &= np.uint8(np.uint8(goes_left(column[i], rule)) ^ is_right)
        total += _total_inside(values, inside)
    return total


@step
def _is_first_on_its_moderator(path: Ints, r: int) -> bool:
    return bool(r == 0 or path[r - 1, 0] != path[r, 0])


@step
def _tabulate(totals: Totals, quantity: int, path: Ints, table: Array) -> None:
    """Fill a table, in which the path's first moderator changes fastest."""
    for entry in range(len(table)):
        table[entry] = 0
    for start in range(0, totals.values.shape[1], _TILE):
        values, places, stride = totals.values[quantity, start : start + _TILE], totals.places, 1
        for i in range(len(values)):
            places[i] = 0
        for r in range(len(path)):
            if _is_first_on_its_moderator(path, r):
                column, shift = totals.bins[path[r, 0], start:], totals.missing[path[r, 0]]
                for i in range(len(values)):
                    places[i] += np.uint32(np.uint8(column[i] + shift)) * np.uint32(stride)
                stride *= totals.width[path[r, 0]]
        for i in range(len(values)):
            table[places[i]] += values[i]
    stride = 1
    for r in range(len(path)):
        if _is_first_on_its_moderator(path, r):
            run = stride * totals.width[path[r, 0]]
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
            key, size = (key << _MODERATOR_BITS) + path[r, 0] + 1, size * totals.width[path[r, 0]]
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
        start, cells = totals.used[0], totals.values.shape[1]
        is_due = -totals.starts[slot] * cells > _PASSES_A_TABLE * (cells + 8 * size)
        if is_due and start + size <= len(totals.entries):
            _tabulate(totals, quantity, path, totals.entries[start : start + size])
            totals.starts[slot], totals.used[0] = start, start + size
    return int(max(totals.starts[slot], -1))


@step
def _list_corners(totals: Totals, rules: Ints, stride: int, axis: int) -> None:
    """Find where the bins that pass some rules on one moderator begin and end."""
    offsets, signs, count = totals.corners[0, axis], totals.corners[1, axis], 0
    shift, last = totals.missing[rules[0, 0]], totals.width[rules[0, 0]] - 1
    edge, was_inside = -1, False
    while True:  # Each turn takes a run of bins that the rules treat alike.
        end, inside = last, edge < last
        for r in range(len(rules)):
            low, high = rules[r, _LOW] + shift, rules[r, _HIGH] + shift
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
            first, stride, axis = r, stride * totals.width[path[first, 0]], axis + 1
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
    """Say whether there is anything to total."""
    if (
        totals is None
    ):  # numba drops the other branch, so small data's sampler compiles none of this.
        return False
    return bool(totals.values.shape[1] > 0)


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
