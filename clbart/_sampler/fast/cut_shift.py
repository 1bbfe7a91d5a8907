"""Moving a split's cut-point a little, whether or not there are splits below it.

Grow, prune and change almost never improve a cut-point that the data support. A shift often does.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler.fast.residuals import left_sums
from clbart._sampler.fast.surrogate import Working, evidence_ratio
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_LEAVES, Array, Bytes, Cells, Floats, Ints, Prior
from clbart._sampler.moves import find_region, log_prior
from clbart._sampler.state import SplitWeights, metropolis
from clbart._sampler.trees import cases_in_leaf, divide, relabel, rule_of

_SHARE = 0.6  # of a tree's moves, if any moderator allows shifts
_STEP = 0.12  # a shift's standard deviation, as a share of the bins that reach the node


class Shifts(NamedTuple):
    """What can be shifted, and working space for a tree's leaves as they would be."""

    share: float
    allowed: Array  # bool: the ordered moderators of three or more bins
    below: Array  # bool: whether a leaf is below the split
    score: Floats
    information: Floats
    label: Bytes


def new_shifts(cells: Cells) -> Shifts:
    """Allocate working space."""
    allowed = (cells.n_bins > 2) & ~cells.unordered
    return Shifts(
        _SHARE if allowed.any() else 0.0,
        allowed,
        below=np.zeros(MAX_LEAVES, bool),
        score=np.zeros(MAX_LEAVES),
        information=np.zeros(MAX_LEAVES),
        label=np.zeros(len(cells.cases), np.uint8),
    )


@step
def _merge_below(tree: Array, split: int, shifts: Shifts) -> int:
    """Give a split's parent the sums of all the leaves below it, and return the last of those."""
    parent, last, below = tree[split].parent + 0, split, shifts.below
    score = information = 0.0
    for leaf in range(len(tree)):
        below[leaf] = (
            below[tree[leaf].parent] if leaf > split else (leaf == parent) | (leaf == split)
        )
        if below[leaf]:
            score += tree[leaf].score
            information += tree[leaf].information
            last = leaf
    shifts.score[parent], shifts.information[parent] = score, information
    return last


@step
def _divide_below(
    tree: Array, split: int, label: Bytes, bins: Bytes, working: Working, shifts: Shifts
) -> None:
    """Share those sums out again, by the rules of a tree that ends at the last leaf below."""
    if split < len(tree) - 1:
        label = shifts.label
        relabel(tree[:split], bins, label)
    for right in range(split, len(tree)):
        if shifts.below[right]:
            rule, left = rule_of(tree, right), tree[right].parent + 0
            score, information = left_sums(working, label, bins, rule, left, right)
            information = min(information, shifts.information[left])
            shifts.score[right] = shifts.score[left] - score
            shifts.information[right] = shifts.information[left] - information
            shifts.score[left], shifts.information[left] = score, information
            if right < len(tree) - 1:
                divide(label, bins, rule, left, right)


@step
def shift_cut(
    tree: Array,
    split: int,
    label: Bytes,
    cells: Cells,
    prior: Prior,
    weights: SplitWeights,
    variance: float,
    working: Working,
    shifts: Shifts,
    region: Ints,
    rng: np.random.Generator,
) -> bool:
    """Propose a symmetric step of a cut-point, and accept it on the likelihood, then the prior."""
    p, old, parent = tree[split].moderator, tree[split].high + 0, tree[split].parent + 0
    find_region(tree[:split], parent, cells, region)
    lowest, highest = region[0, p], region[0, p] + region[1, p] - 2
    distance = rng.standard_normal() * _STEP * region[1, p]
    cut = old + int(distance) + (1 if distance > 0 else -1)
    if not lowest <= cut <= highest:
        return False
    tree[split].high, last = cut, _merge_below(tree, split, shifts)
    _divide_below(tree[: last + 1], split, label, cells.bins, working, shifts)

    score, information, gain, factor = shifts.score, shifts.information, 0.0, 1.0
    # The prior changes only if the moderator opens or closes in a child, or is split on again.
    same_prior = lowest < min(old, cut) and max(old, cut) < highest
    for k in range(last + 1):
        if shifts.below[k]:
            leaf_gain, leaf_factor = evidence_ratio(tree[k], score[k], information[k], variance)
            gain += leaf_gain
            factor *= leaf_factor
            same_prior &= k <= split or tree[k].moderator != p
    accepted, log_prior_ratio = rng.random() < math.exp(gain) * math.sqrt(factor), 0.0
    for side_of_ratio in range(2 if accepted and not same_prior else 0):
        tree[split].high = cut if side_of_ratio else old
        log_prior_ratio = log_prior(tree, cells, prior, weights, region) - log_prior_ratio
    if not (accepted and metropolis(log_prior_ratio, rng)):
        tree[split].high = old
        return False

    if last == split:
        divide(label, cells.bins, rule_of(tree, split), parent, split)
    else:
        relabel(tree, cells.bins, label)
    for k in range(last + 1):
        maybe_small = shifts.below[k] and information[k] < working.certain[0]
        if maybe_small and cases_in_leaf(cells.cases, label, k) < prior.min_leaf:
            tree[split].high = old
            relabel(tree, cells.bins, label)
            return False
    for k in range(last + 1):
        if shifts.below[k]:
            tree[k].score, tree[k].information = score[k], information[k]
    return True
