"""Grow, prune and change: proposals for a tree's structure, and the branching-process prior.

A new rule is drawn from its prior, so the chance of the rule cancels from every acceptance ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Ints
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_LEAVES, Cells, Prior
from clbart._sampler.state import CHANGE, GROW, PRUNE, SplitWeights, pick
from clbart._sampler.trees import Rule, cases_in_children, is_twig, rule_of

P_GROW = 0.3
P_PRUNE = 0.3  # The remaining 0.4 is for change.

_WAYS = 3
"""The missing go left, right, or alone against all the rest, with equal prior chances."""


class Move(NamedTuple):
    """A proposal for the twig with leaves ``left`` and ``right``; to grow, ``right`` is new."""

    kind: int
    left: int
    right: int
    rule: Rule
    ratio: float  # the structure's prior ratio times its proposal ratio; 0 if it is impossible


@step
def find_region(tree: Array, leaf: int, cells: Cells, region: Ints) -> int:
    """Describe what the rules above a leaf leave of each moderator, and return the leaf's depth.

    ``region`` receives three rows: each moderator's lowest bin; its number of bins, among which
    the missing count as one; and 1 if they reach the leaf. Passing ``tree[:k]`` and split k's
    parent describes the inner node that split k divides.
    """
    lowest, count, missing = region[0], region[1], region[2]
    for p in range(len(count)):
        lowest[p], count[p], missing[p] = 0, cells.n_bins[p], cells.missing[p]
    depth = 0
    for split in range(len(tree) - 1, 0, -1):
        on_right = split == leaf
        if not on_right and tree[split].parent != leaf:
            continue
        p, cut = tree[split].moderator, tree[split].high
        if cells.unordered[p]:
            count[p] = max(count[p] - 1, 1) if on_right else 1
        elif on_right:
            passed = max(cut + 1 - lowest[p], 0)
            lowest[p] += passed
            count[p] -= passed
        else:
            count[p] = min(count[p], cut + 1 - lowest[p])
        if on_right == (tree[split].low < 0):
            missing[p] = 0
        leaf = tree[split].parent
        depth += 1
    for p in range(len(count)):
        count[p] = max(count[p], 0) + missing[p]
    return depth


@step
def cut_points(region: Ints, p: int) -> int:
    """Count the cut-points that a region leaves of an ordered moderator."""
    return int(region[1, p] - region[2, p] - 1)


@step
def _level_is_taken(tree: Array, leaf: int, moderator: int, level: int) -> bool:
    for split in range(len(tree) - 1, 0, -1):
        if split == leaf:
            if tree[split].moderator == moderator and tree[split].low == level:
                return True
            leaf = tree[split].parent
    return False


@step
def log_open_weight(weights: SplitWeights, count: Ints) -> float:
    """Return log Σ s over the open moderators, of which there must be one."""
    total, largest = 0.0, -np.inf
    for p in range(len(count)):
        if count[p] > 1:
            total += weights.value[p]
            largest = max(largest, weights.log[p])
    if total > 1e-200:
        return math.log(total)
    total = 0.0
    for p in range(len(count)):
        if count[p] > 1:
            total += math.exp(weights.log[p] - largest)
    return largest + math.log(total)


@step
def _draw_moderator(weights: SplitWeights, count: Ints, rng: np.random.Generator) -> int:
    total = 0.0
    for p in range(len(count)):
        if count[p] > 1:
            total += weights.value[p]
    underflow = total < 1e-200
    log_total = log_open_weight(weights, count) if underflow else 0.0
    remaining = rng.random() * (1.0 if underflow else total)
    chosen = -1
    for p in range(len(count)):
        if count[p] > 1:
            chosen = p
            remaining -= math.exp(weights.log[p] - log_total) if underflow else weights.value[p]
            if remaining < 0.0:
                break
    return chosen


@step
def draw_rule(
    tree: Array,
    leaf: int,
    cells: Cells,
    weights: SplitWeights,
    region: Ints,
    rng: np.random.Generator,
) -> Rule:
    """Draw a rule from its prior, for the leaf that ``region`` describes."""
    p = _draw_moderator(weights, region[1], rng)
    if not cells.unordered[p]:
        cuts = cut_points(region, p)
        way = pick(_WAYS, rng) if region[2, p] else 0
        if way == _WAYS - 1 or not cuts:
            return Rule(p, -1, -1)
        return Rule(p, -way, region[0, p] + pick(cuts, rng))
    level = pick(cells.n_bins[p], rng)
    while _level_is_taken(tree, leaf, p, level):
        level = pick(cells.n_bins[p], rng)
    return Rule(p, level, level)


@step
def _chance_of_rule(rule: Rule, cells: Cells, region: Ints) -> float:
    """Return the chance that `draw_rule` gives a rule, once it has its moderator."""
    p = rule.moderator
    if cells.unordered[p]:
        return float(1.0 / region[1, p])
    cuts, ways = cut_points(region, p), _WAYS if region[2, p] else 1
    if rule.high < 0:
        return 1.0 / ways if cuts > 0 else 1.0 * (cuts == 0)
    return 1.0 / (ways * cuts) if 0 <= rule.high - region[0, p] < cuts else 0.0


@step
def count_open(region: Ints) -> int:
    """Return the number of moderators that have a cut-point left."""
    n_open = 0
    for count in region[1]:
        n_open += count > 1
    return n_open


@step
def _open_children(rule: Rule, region: Ints, cells: Cells, n_open: int) -> int:
    """Count the children that could split in turn; the others are leaves with probability 1."""
    if n_open > 1:
        return 2
    p = rule.moderator
    on_left = 1
    if not cells.unordered[p] and rule.high >= 0:
        on_left = rule.high + 1 - region[0, p] + int(rule.low < 0)
    return int(on_left > 1) + int(region[1, p] - on_left > 1)


@step
def _count_twigs(tree: Array) -> int:
    count = 0
    for split in range(1, len(tree)):
        count += is_twig(tree, split)
    return count


@step
def _draw_twig(tree: Array, rng: np.random.Generator) -> int:
    while True:
        split = 1 + pick(len(tree) - 1, rng)
        if is_twig(tree, split):
            return split


@step
def _in_twig(tree: Array, leaf: int) -> bool:
    """Say whether a leaf's sibling is a leaf too."""
    for split in range(len(tree) - 1, 0, -1):
        if split == leaf or tree[split].parent == leaf:
            return is_twig(tree, split)
    return False


@step
def _grow_ratio(prior: Prior, depth: int, open_children: int, leaves: int, twigs: int) -> float:
    """Return the structural terms of r_grow, from a tree of ``leaves`` to one of ``twigs``."""
    rho = prior.split_probability[depth]
    children_stop = (1.0 - prior.split_probability[depth + 1]) ** open_children
    prior_ratio = rho * children_stop / (1.0 - rho)
    forward = (P_GROW if leaves > 1 else 1.0) / leaves
    backward = P_PRUNE / twigs
    return prior_ratio * backward / forward


@step
def propose(
    tree: Array,
    cells: Cells,
    prior: Prior,
    weights: SplitWeights,
    region: Ints,
    rng: np.random.Generator,
) -> Move:
    """Draw a move for a tree. A bare root can only grow."""
    leaves = len(tree)
    u = rng.random() if leaves > 1 else 0.0
    if u < P_GROW:
        kind, left, right = GROW, pick(leaves, rng), leaves
    else:
        kind, right = PRUNE if u < P_GROW + P_PRUNE else CHANGE, _draw_twig(tree, rng)
        left = tree[right].parent + 0
    above = tree[:right]
    depth = find_region(above, left, cells, region)
    n_open = count_open(region)
    if n_open == 0 or right == MAX_LEAVES:
        return Move(kind, left, right, Rule(0, 0, 0), 0.0)

    if kind == PRUNE:
        rule = rule_of(tree, right)
    else:
        rule = draw_rule(above, left, cells, weights, region, rng)
    open_children = _open_children(rule, region, cells, n_open)
    if kind == GROW:
        twigs = _count_twigs(tree) + 1 - _in_twig(tree, left)
        ratio = _grow_ratio(prior, depth, open_children, leaves, twigs)
    elif kind == PRUNE:
        ratio = 1.0 / _grow_ratio(prior, depth, open_children, leaves - 1, _count_twigs(tree))
    else:
        gained = open_children - _open_children(rule_of(tree, right), region, cells, n_open)
        ratio = (1.0 - prior.split_probability[depth + 1]) ** gained
    return Move(kind, left, right, rule, ratio)


@step
def log_prior(
    tree: Array, cells: Cells, prior: Prior, weights: SplitWeights, region: Ints
) -> float:
    """Return the log prior of a tree's structure, apart from ``min_leaf``."""
    total = 0.0
    for leaf in range(len(tree)):
        depth = find_region(tree, leaf, cells, region)
        if count_open(region):
            total += math.log1p(-prior.split_probability[depth])
    for split in range(1, len(tree)):
        depth = find_region(tree[:split], tree[split].parent + 0, cells, region)
        rule = rule_of(tree, split)
        chance = _chance_of_rule(rule, cells, region)
        if chance == 0.0:
            return -np.inf
        total += math.log(prior.split_probability[depth] * chance)
        total += weights.log[rule.moderator] - log_open_weight(weights, region[1])
    return total


@step
def leaves_are_large_enough(move: Move, label: Bytes, cells: Cells, prior: Prior) -> bool:
    """Say whether both leaves of a grow or change would hold ``min_leaf`` cases."""
    left, right = cases_in_children(
        cells.cases, label, cells.bins, move.rule, move.left, move.right
    )
    return min(left, right) >= prior.min_leaf
