"""One tree's update under the surrogate: moves with the leaves integrated out, then new leaves."""

import math

import numpy as np

from clbart._sampler.fast.cut_shift import Shifts, shift_cut
from clbart._sampler.fast.residuals import left_sums
from clbart._sampler.fast.surrogate import Working, evidence_ratio
from clbart._sampler.jit import step
from clbart._sampler.model import Array, Bytes, Cells, Ints, Prior
from clbart._sampler.moves import Move, leaves_are_large_enough, propose
from clbart._sampler.state import CHANGE, GROW, PRUNE, SHIFT, SplitWeights, pick
from clbart._sampler.trees import remove_split, rule_of, set_split


@step
def _try_move(
    move: Move,
    tree: Array,
    label: Bytes,
    cells: Cells,
    prior: Prior,
    variance: float,
    working: Working,
    rng: np.random.Generator,
) -> bool:
    """Accept or reject a move, and if accepted update the two leaves' sums."""
    left, right = tree[move.left], tree[move.right]
    if move.kind == GROW:
        right.score = right.information = 0.0
    score, information = left.score + right.score, left.information + right.information
    if move.kind == PRUNE:
        left_score, left_information = score, information
    else:
        left_score, left_information = left_sums(
            working, label, cells.bins, move.rule, move.left, move.right
        )
        left_information = min(left_information, information)
    right_score, right_information = score - left_score, information - left_information

    left_gain, left_factor = evidence_ratio(left, left_score, left_information, variance)
    right_gain, right_factor = evidence_ratio(right, right_score, right_information, variance)
    likelihood_ratio = math.exp(left_gain + right_gain) * math.sqrt(left_factor * right_factor)
    if not rng.random() < move.ratio * likelihood_ratio:
        return False
    maybe_small = min(left_information, right_information) < working.certain[0]
    if move.kind != PRUNE and maybe_small:
        if not leaves_are_large_enough(move, label, cells, prior):
            return False
    left.score, left.information = left_score, left_information
    right.score, right.information = right_score, right_information
    return True


@step
def update_tree(
    tree: Array,
    size: int,
    label: Bytes,
    cells: Cells,
    prior: Prior,
    weights: SplitWeights,
    sigma: float,
    moves: int,
    roots_only: bool,
    working: Working,
    shifts: Shifts,
    region: Ints,
    tally: Ints,
    rng: np.random.Generator,
) -> int:
    """Update a tree of ``size`` leaves, which the residuals leave out, and return its new size."""
    variance = sigma * sigma
    for _ in range(moves):
        if shifts.share and rng.random() < shifts.share:
            split = 1 + pick(size - 1, rng)
            if size > 1 and shifts.allowed[tree[split].moderator]:
                tally[SHIFT, 0] += 1
                tally[SHIFT, 1] += shift_cut(
                    tree[:size],
                    split,
                    label,
                    cells,
                    prior,
                    weights,
                    variance,
                    working,
                    shifts,
                    region,
                    rng,
                )
            continue
        move = propose(tree[:size], cells, prior, weights, region, rng)
        if move.ratio == 0.0 or (move.kind == CHANGE and move.rule == rule_of(tree, move.right)):
            continue
        if roots_only and move.right > 1:
            continue
        tally[move.kind, 0] += 1
        if not _try_move(move, tree, label, cells, prior, variance, working, rng):
            continue
        tally[move.kind, 1] += 1
        if move.kind == PRUNE:
            remove_split(tree[:size], label, move.right)
            size -= 1
        else:
            set_split(tree, label, cells.bins, move.left, move.right, move.rule)
            size += move.kind == GROW
    for leaf in tree[:size]:
        spread = variance / (1.0 + variance * leaf.information)
        leaf.value = spread * leaf.score + math.sqrt(spread) * rng.standard_normal()
    return size
