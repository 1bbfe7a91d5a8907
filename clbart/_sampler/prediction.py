"""τ from stored forests: for given people, or averaged over a population."""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.draws import ForestDraws
from clbart._sampler.jit import kernel, step
from clbart._sampler.model import MAX_LEAVES
from clbart._sampler.totals import CASES, NO_RULE, Totals, leaf_total
from clbart._sampler.tree_sums import Sums, new_sums, sum_forest
from clbart._sampler.trees import LEAF, Rule, goes_left, sum_in_leaf

_PEOPLE, _DRAWS = 2048, 32  # at a time


@step
def _read_splits(splits: Array, tree: Array) -> None:
    for k in range(1, len(tree)):
        leaf, split = tree[k], splits[k - 1]
        leaf.parent, leaf.moderator, leaf.low, leaf.high = split[0], split[1], split[2], split[3]


@step
def _read_forest(leaves: Array, splits: Array, values: Floats, trees: Array) -> int:
    """Read one draw's trees, and return the number of their leaves."""
    count = 0
    for m in range(len(trees)):
        tree = trees[m, : leaves[m]]
        _read_splits(splits[count - m :], tree)
        for k in range(len(tree)):
            tree[k].value = values[count + k]
        count += len(tree)
    return count


@step
def _transpose(strip: Floats, level: Floats, out: Floats, column: int) -> None:
    """Put each row of a strip, plus its level, in a column. Plain loads beat vector look-ups."""
    for i in range(len(out)):
        own, j = out[i, column:], np.uint64(0)
        while j + np.uint64(4) <= len(strip):
            for k in range(4):
                row = j + np.uint64(k)
                own[row] = strip[row, i] + level[row]
            j += np.uint64(4)
        for last in range(np.int64(j), len(strip)):
            own[last] = strip[last, i] + level[last]


class _Work(NamedTuple):
    """Working space for predicting τ."""

    trees: Array
    sums: Sums
    strip: Floats  # (some draws, some people), which is transposed while it is in the cache


@kernel
def _predict(
    leaves: Array,
    splits: Array,
    values: Floats,
    level: Floats,
    bins: Bytes,
    work: _Work,
    out: Floats,
    column: int,
) -> None:
    trees, sums, strip = work
    for first in range(0, len(out), _PEOPLE):
        people, done = min(_PEOPLE, len(out) - first), 0
        for start in range(0, len(leaves), _DRAWS):
            count = min(_DRAWS, len(leaves) - start)
            for draw in range(start, start + count):
                own_splits = splits[done - draw * len(trees) :]
                done += _read_forest(leaves[draw], own_splits, values[done:], trees)
                sum_forest(trees, leaves[draw], bins, first, sums, strip[draw - start, :people])
            _transpose(strip[:count], level[start:], out[first : first + people], column + start)


def predict(forest: ForestDraws, level: Floats, bins: Bytes, out: Floats, column: int) -> None:
    """Put τ plus each draw's ``level`` in ``out`` (people, columns), from a column on.

    ``bins`` is (moderators, people).
    """
    leaves, trees = forest.leaves.astype(np.int64), forest.leaves.shape[1]
    strip = np.empty((_DRAWS, min(len(out), _PEOPLE) | 8))  # Rows of 2ⁿ would clash in the cache.
    work = _Work(np.empty((trees, MAX_LEAVES), LEAF), new_sums(trees), strip)
    _predict(leaves, forest.splits, forest.values, level, bins, work, out, column)


@kernel
def cases_in_leaves(leaves: Array, splits: Array, twin: Ints, totals: Totals, out: Floats) -> None:
    """Count the cases in each leaf, by its rules on the moderators that are not ignored.

    ``twin`` has, for each tree, the first leaf of the earliest tree with the same splits. If any
    moderator is ignored, ``out`` must come with the counts for when none is.
    """
    tree, next_split, next_leaf = np.empty(MAX_LEAVES, LEAF), 0, 0
    is_first_count = True
    for is_ignored in totals.is_ignored:
        is_first_count &= not is_ignored
    for t in range(len(leaves)):
        is_due = is_first_count
        _read_splits(splits[next_split:], tree[: leaves[t]])
        for k in range(1, leaves[t]):
            is_due |= totals.is_ignored[tree[k].moderator]
        for k in range(leaves[t] if is_due else 0):
            if twin[t] == next_leaf:
                out[next_leaf + k] = leaf_total(totals, CASES, tree[: leaves[t]], k, NO_RULE)
            else:
                out[next_leaf + k] = out[twin[t] + k]
        next_split, next_leaf = next_split + leaves[t] - 1, next_leaf + leaves[t]


@step
def _pass_down(left: Bytes, right: Bytes, bins: Bytes, row: int, rule: Rule) -> None:
    """Divide the members of ``left`` by bins[row]; with no such row, both sides get them all."""
    if row < 0:
        for i in range(len(left)):
            right[i] = left[i]
        return
    column = bins[row]
    for i in range(len(left)):
        stays = np.uint8(goes_left(column[i], rule))
        right[i] = left[i] & ~stays
        left[i] &= stays


@kernel
def partial_averages(
    leaves: Array,
    splits: Array,
    contributions: Floats,
    setting_row: Ints,
    settings: Bytes,
    setting_share: Floats,
) -> Floats:
    """Return the mean of τ over the cases with some moderators fixed, as (draws, settings).

    A leaf adds its contribution to each setting that passes its rules on the fixed moderators.
    Nobody is predicted.

    Args:
        leaves: as in `Draws`.
        splits: as in `Draws`.
        contributions: each leaf's value, times the share of cases that pass its other rules.
        setting_row: each moderator's row of ``settings``, or −1 if it is free.
        settings: bins, (fixed moderators, settings)
        setting_share: if not empty, the settings are averaged with these weights into one column.
    """
    draws, trees = leaves.shape
    inside = np.empty((MAX_LEAVES, settings.shape[1]), np.uint8)
    out = np.zeros((draws, 1 if len(setting_share) else settings.shape[1]))
    next_split = next_leaf = 0
    for draw in range(draws):
        for m in range(trees):
            for s in range(settings.shape[1]):
                inside[0, s] = 1
            for k in range(1, leaves[draw, m]):
                parent, p = splits[next_split, 0], splits[next_split, 1] + 0
                rule = Rule(p, splits[next_split, 2] + 0, splits[next_split, 3] + 0)
                _pass_down(inside[parent], inside[k], settings, setting_row[p], rule)
                next_split += 1
            for k in range(leaves[draw, m]):
                contribution = contributions[next_leaf]
                next_leaf += 1
                if len(setting_share):
                    out[draw, 0] += contribution * sum_in_leaf(setting_share, inside[k], 1)
                    continue
                for s in range(settings.shape[1]):
                    out[draw, s] += contribution * inside[k, s]
    return out
