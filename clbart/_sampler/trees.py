"""Trees, and which leaf each cell falls in.

A tree is an array of leaves, numbered in the order in which they arose. Leaf 0 starts as the root.
Leaf k > 0 also records *split k*, which made it: of the cells then in leaf ``parent``, those whose
bin of ``moderator`` lies in ``low``..``high`` stayed (the left child), and the rest moved to leaf k
(the right child). Applying the splits in order therefore labels every cell with its leaf.

Those who lack an ordered moderator are in bin −1. So they go left if ``low`` is −1, and right if it
is 0; and if ``high`` is −1 too, they alone go left.
"""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.elementary import choose
from clbart._sampler.jit import inlined, kernel, reduction, step
from clbart._sampler.model import MAX_LEAVES

LEAF = np.dtype(
    [
        ("parent", np.int16),
        ("moderator", np.int16),
        ("low", np.int16),
        ("high", np.int16),
        ("value", np.float64),  # μ
        ("score", np.float64),  # The fast method's sums over the leaf's cells.
        ("information", np.float64),
    ]
)


class Forest(NamedTuple):
    """The trees of one term. In a chain's state, each array has the term as a first axis."""

    leaves: Array  # LEAF, (trees, MAX_LEAVES)
    size: Ints  # leaves in use, (trees,)
    label: Bytes  # each cell's leaf, (trees, cells)
    width: Floats  # the standard deviation of a wide tree's leaves, or else 0: (trees,)


class Rule(NamedTuple):
    """Sends left the bins ``low`` to ``high`` of a moderator."""

    moderator: int
    low: int
    high: int


def stumps(shape: tuple[int, ...], cells: int) -> Forest:
    """Return bare roots, in the shape (trees,) or (terms, trees)."""
    return Forest(
        np.zeros((*shape, MAX_LEAVES), LEAF),
        np.ones(shape, np.int64),
        np.zeros((*shape, cells), np.uint8),
        np.zeros(shape),
    )


@inlined
def forest_of(forests: Forest, k: int) -> Forest:
    """Return a view of one term's trees."""
    return Forest(forests.leaves[k], forests.size[k], forests.label[k], forests.width[k])


@step
def rule_of(tree: Array, split: int) -> Rule:
    """Return a split's rule."""
    return Rule(tree[split].moderator + 0, tree[split].low + 0, tree[split].high + 0)


@step
def goes_left(bin_: int, rule: Rule) -> bool:
    """Apply a rule to a bin, in byte arithmetic so that loops take 32 cells at a time."""
    return bool(np.uint8(bin_ - np.uint8(rule.low)) <= np.uint8(rule.high - rule.low))


@step
def is_twig(tree: Array, split: int) -> bool:
    """Say whether both children of a split are leaves (the paper's NOG)."""
    for later in range(split + 1, len(tree)):
        if tree[later].parent == split or tree[later].parent == tree[split].parent:
            return False
    return True


@step
def divide(label: Bytes, bins: Bytes, rule: Rule, left: int, right: int) -> None:
    """Share out the cells of two leaves between them by a rule."""
    column, stay, move = bins[rule.moderator], np.uint8(left), np.uint8(right)
    for i in range(len(label)):
        side = stay if goes_left(column[i], rule) else move
        label[i] = side if (label[i] == stay) | (label[i] == move) else label[i]


@step
def relabel(tree: Array, bins: Bytes, label: Bytes) -> None:
    """Find every cell's leaf from the splits."""
    for i in range(len(label)):
        label[i] = 0
    for split in range(1, len(tree)):
        divide(label, bins, rule_of(tree, split), tree[split].parent + 0, split)


@step
def write_split(tree: Array, left: int, right: int, rule: Rule) -> None:
    """Record the split that makes leaf ``right``, and leave the labels alone."""
    split = tree[right]
    split.parent, split.moderator, split.low, split.high = left, rule.moderator, rule.low, rule.high


@step
def set_split(tree: Array, label: Bytes, bins: Bytes, left: int, right: int, rule: Rule) -> None:
    """Give a twig a new rule, or grow one if ``right`` is a new leaf."""
    write_split(tree, left, right, rule)
    divide(label, bins, rule, left, right)


@step
def remove_split(tree: Array, label: Bytes, split: int) -> None:
    """Merge a twig's right leaf into its left, and renumber the later leaves."""
    gone, kept = np.uint8(split), np.uint8(tree[split].parent)
    for i in range(len(label)):
        label[i] = kept if label[i] == gone else np.uint8(label[i] - (label[i] > gone))
    for later in range(split, len(tree) - 1):
        tree[later] = tree[later + 1]
        if tree[later].parent > split:
            tree[later].parent -= 1


@reduction
def cases_in_children(
    cases: Floats, label: Bytes, bins: Bytes, rule: Rule, left: int, right: int
) -> tuple[float, float]:
    """Count the cases that a rule would send each way, of those now in two leaves."""
    column = bins[rule.moderator]
    on_left = on_right = 0.0
    for i in range(len(label)):
        weight = cases[i]
        inside = weight if (label[i] == np.uint8(left)) | (label[i] == np.uint8(right)) else 0.0
        sent_left = inside if goes_left(column[i], rule) else 0.0
        on_left += sent_left
        on_right += inside - sent_left
    return on_left, on_right


@reduction
def sum_in_leaf(values: Floats, label: Bytes, leaf: int) -> float:
    """Total the values of a leaf's cells."""
    total, wanted = 0.0, np.uint8(leaf)
    for i in range(len(label)):
        total += choose(label[i] == wanted, values[i], 0.0)
    return total


@step
def sum_trees(forest: Forest, tau: Floats, code: Bytes, table: Floats) -> None:
    """Compute each cell's τ afresh from the trees.

    Looking a value up is the slow part, so the labels of as many trees as fit in a byte are merged
    into one ``code`` (cells,), which indexes a ``table`` (256,) of their summed leaves.
    `tree_sums.sum_forest` gives the same bits with no labels, but is slower where cells are few.
    """
    for i in range(len(tau)):
        tau[i] = 0.0
    m = 0
    while m < len(forest.size):
        entries = 1
        table[0] = 0.0
        for i in range(len(code)):
            code[i] = 0
        while m < len(forest.size) and entries * forest.size[m] <= 256:
            label, stride = forest.label[m], np.uint8(entries)
            for i in range(len(code)):
                code[i] += label[i] * stride
            for leaf in range(forest.size[m] - 1, -1, -1):
                part, value = table[leaf * entries :], forest.leaves[m, leaf].value
                for entry in range(entries):
                    part[entry] = table[entry] + value
            entries *= forest.size[m]
            m += 1
        for i in range(len(tau)):
            tau[i] += table[code[i]]


@step
def copy_trees(source: Forest, target: Forest) -> None:
    """Copy splits, leaves and widths, without the labels."""
    for m in range(len(source.size)):
        target.size[m], target.width[m] = source.size[m], source.width[m]
        for leaf in range(source.size[m]):
            target.leaves[m, leaf] = source.leaves[m, leaf]


@kernel
def relabel_forests(forests: Forest, bins: Bytes) -> None:
    """Find every cell's leaf in every tree of every term."""
    for k in range(len(forests.size)):
        for m in range(forests.size.shape[1]):
            relabel(forests.leaves[k, m, : forests.size[k, m]], bins, forests.label[k, m])
