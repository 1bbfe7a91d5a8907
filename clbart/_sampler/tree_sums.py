"""Summing a forest over many cells or people, straight from its splits.

Looking a value up is the slow part. So the leaves of as many trees as fit in a byte are merged into
one *code*, which indexes a table of their summed values.
"""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.jit import step
from clbart._sampler.trees import goes_left, rule_of

_TILE = 2048


class Sums(NamedTuple):
    """Working space for `sum_forest`."""

    tables: Floats  # (codes, 256)
    code_of: Ints  # each tree's
    stride: Ints  # what its leaf is multiplied by there
    codes: Bytes  # (codes, _TILE)
    label: Bytes  # (_TILE,)


def new_sums(trees: int) -> Sums:
    """Allocate working space for summing a forest of ``trees`` trees."""
    code_of, stride = np.zeros((2, trees), np.int64)
    codes, label = np.zeros((trees, _TILE), np.uint8), np.zeros(_TILE, np.uint8)
    return Sums(np.zeros((trees, 256)), code_of, stride, codes, label)


@step
def _tabulate(leaves: Array, size: Ints, sums: Sums) -> int:
    """Fill the tables of summed leaves, and return their number."""
    code, entries = 0, 1
    sums.tables[0, 0] = 0.0
    for m in range(len(size)):
        if entries * size[m] > 256:
            code, entries = code + 1, 1
            sums.tables[code, 0] = 0.0
        table, sums.code_of[m], sums.stride[m] = sums.tables[code], code, entries
        for leaf in range(size[m] - 1, -1, -1):
            part, value = table[leaf * entries :], leaves[m, leaf].value
            for entry in range(entries):
                part[entry] = table[entry] + value
        entries *= size[m]
    return code + 1


@step
def _add_to_code(
    tree: Array, bins: Bytes, start: int, stride: int, label: Bytes, code: Bytes
) -> None:
    """Add a split tree's leaves. The first split needs no label, and the last leaves none."""
    rule, column, times = rule_of(tree, 1), bins[tree[1].moderator, start:], np.uint8(stride)
    if len(tree) == 2:
        for i in range(len(code)):
            code[i] += np.uint8(0) if goes_left(column[i], rule) else times
        return
    for i in range(len(code)):
        label[i] = not goes_left(column[i], rule)
    for split in range(2, len(tree)):
        rule, column = rule_of(tree, split), bins[tree[split].moderator, start:]
        parent, new = np.uint8(tree[split].parent), np.uint8(split)
        if split < len(tree) - 1:
            for i in range(len(code)):
                label[i] = (
                    new if (label[i] == parent) & (not goes_left(column[i], rule)) else label[i]
                )
        else:
            for i in range(len(code)):
                leaf = new if (label[i] == parent) & (not goes_left(column[i], rule)) else label[i]
                code[i] += leaf * times


@step
def sum_forest(leaves: Array, size: Ints, bins: Bytes, first: int, sums: Sums, tau: Floats) -> None:
    """Compute the sum of some trees (trees, leaves) for each column of bins[:, first:]."""
    codes = _tabulate(leaves, size, sums)
    for start in range(0, len(tau), _TILE):
        own = tau[start : start + _TILE]
        for c in range(codes):
            code = sums.codes[c]
            for i in range(len(own)):
                code[i] = 0
        for m in range(len(size)):
            if size[m] > 1:
                code = sums.codes[sums.code_of[m], : len(own)]
                _add_to_code(
                    leaves[m, : size[m]], bins, first + start, sums.stride[m], sums.label, code
                )
        for i in range(len(own)):
            own[i] = 0.0
        for c in range(0, codes - 2, 3):
            one, two, three = sums.tables[c], sums.tables[c + 1], sums.tables[c + 2]
            x, y, z = sums.codes[c], sums.codes[c + 1], sums.codes[c + 2]
            for i in range(len(own)):
                own[i] = own[i] + one[x[i]] + two[y[i]] + three[z[i]]
        for c in range(codes // 3 * 3, codes):
            one, x = sums.tables[c], sums.codes[c]
            for i in range(len(own)):
                own[i] += one[x[i]]
