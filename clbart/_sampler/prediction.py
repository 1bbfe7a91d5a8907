"""τ from stored forests: for given people, or averaged over a population."""

import numpy as np

from clbart._arrays import Array, Bytes, Floats, Ints
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.model import MAX_LEAVES
from clbart._sampler.trees import LEAF, Forest, Rule, goes_left, relabel, sum_trees


@kernel
def predict(leaves: Array, splits: Array, values: Floats, bins: Bytes) -> Floats:
    """Return τ as (draws, people), from the arrays of `Draws` and bins (moderators, people)."""
    (draws, trees), people = leaves.shape, bins.shape[1]
    forest = Forest(
        np.empty((trees, MAX_LEAVES), LEAF),
        np.empty(trees, np.int64),
        np.empty((trees, people), np.uint8),
    )
    code, table, tau = np.empty(people, np.uint8), np.empty(256), np.empty((draws, people))
    next_split = next_value = 0
    for draw in range(draws):
        for m in range(trees):
            forest.size[m] = leaves[draw, m]
            tree = forest.leaves[m, : forest.size[m]]
            for k in range(len(tree)):
                leaf = tree[k]
                leaf.value = values[next_value]
                next_value += 1
                if k > 0:
                    leaf.parent, leaf.moderator = splits[next_split, 0], splits[next_split, 1]
                    leaf.low, leaf.high = splits[next_split, 2], splits[next_split, 3]
                    next_split += 1
            relabel(tree, bins, forest.label[m])
        sum_trees(forest, tau[draw], code, table)
    return tau


@step
def _admit_all(members: Bytes) -> None:
    for i in range(len(members)):
        members[i] = 1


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


@reduction
def _share_of(members: Bytes, share: Floats) -> float:
    total = 0.0
    for i in range(len(members)):
        total += share[i] * np.int32(members[i])
    return total


@kernel
def partial_averages(
    leaves: Array,
    splits: Array,
    values: Floats,
    twin: Ints,
    known: Floats,
    bins: Bytes,
    share: Floats,
    setting_row: Ints,
    settings: Bytes,
    setting_share: Floats,
) -> tuple[Floats, Floats]:
    """Return the mean of τ over cells with some moderators fixed, as (draws, settings), and shares.

    A leaf adds its value, times the share of cells that pass its rules on the free moderators, to
    each setting that passes its rules on the fixed ones. Nobody is predicted.

    Args:
        leaves: as in `Draws`.
        splits: as in `Draws`.
        values: as in `Draws`.
        twin: for each tree, the first leaf of the earliest tree with the same splits.
        known: the shares that are returned when no moderator is fixed; or empty.
        bins: (moderators, cells)
        share: each cell's share of the cases.
        setting_row: each moderator's row of ``settings``, or −1 if it is free.
        settings: bins, (fixed moderators, settings)
        setting_share: if not empty, the settings are averaged with these weights into one column.
    """
    draws, trees = leaves.shape
    largest = 1
    for draw in range(draws):
        for m in range(trees):
            largest = max(largest, leaves[draw, m])
    cells_in = np.empty((largest, len(share)), np.uint8)
    settings_in = np.empty((largest, settings.shape[1]), np.uint8)
    out = np.zeros((draws, 1 if len(setting_share) else settings.shape[1]))
    next_split, next_value, shares = 0, 0, np.empty(len(values))
    for draw in range(draws):
        for m in range(trees):
            earliest = twin[draw * trees + m]
            is_known = len(known) > 0
            for split in range(next_split, next_split + leaves[draw, m] - 1):
                is_known &= setting_row[splits[split, 1]] < 0
            count = len(share) if earliest == next_value and not is_known else 0
            _admit_all(cells_in[0, :count])
            _admit_all(settings_in[0])
            for k in range(1, leaves[draw, m]):
                parent, p = splits[next_split, 0], splits[next_split, 1] + 0
                rule = Rule(p, splits[next_split, 2] + 0, splits[next_split, 3] + 0)
                free_row = p if setting_row[p] < 0 else -1
                _pass_down(cells_in[parent, :count], cells_in[k], bins, free_row, rule)
                _pass_down(settings_in[parent], settings_in[k], settings, setting_row[p], rule)
                next_split += 1
            for k in range(leaves[draw, m]):
                if count:
                    shares[next_value] = _share_of(cells_in[k], share)
                contribution = values[next_value] * (known if is_known else shares)[earliest + k]
                next_value += 1
                if len(setting_share):
                    out[draw, 0] += contribution * _share_of(settings_in[k], setting_share)
                    continue
                for s in range(settings.shape[1]):
                    out[draw, s] += contribution * settings_in[k, s]
    return out, shares
