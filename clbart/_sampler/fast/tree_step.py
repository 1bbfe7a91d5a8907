"""One tree's update under the surrogate: moves with the leaves integrated out, then new leaves."""

import math

import numpy as np

from clbart._base.arrays import Array, Bytes, Ints, Singles
from clbart._sampler.elementary import choose, single
from clbart._sampler.fast.cut_shift import Shifts, can_shift, shift_cut
from clbart._sampler.fast.surrogate import RUN, Working, evidence_ratio, score_of_all
from clbart._sampler.jit import reduction, step
from clbart._sampler.model import Cells, Prior
from clbart._sampler.moves import Move, leaves_are_large_enough, propose
from clbart._sampler.state import CHANGE, GROW, PRUNE, SHIFT, SplitWeights, pick
from clbart._sampler.totals import CASES, NO_RULE, has_cells, leaf_total
from clbart._sampler.trees import Forest, goes_left, remove_split, rule_of, set_split
from clbart._sampler.widths import leaf_sd, propose_width

_P_SHIFT = 0.65  # the share of moves that shift a cut-point, if any moderator allows that
_ZERO = np.float32(0.0)


@reduction
def _add_values(
    residual: Singles,
    information: Singles,
    label: Bytes,
    leaf: int,
    values: tuple[float, float, float],
    pair: bool,
) -> tuple[float, float, float]:
    """Add information × value to residuals; return their total, and their sums in two leaves.

    ``values`` are for all other cells, for ``leaf``, and, if ``pair``, for the leaf after it.
    """
    one, two = np.uint8(leaf), np.uint8(leaf + 1)
    usual, value_one, value_two = single(values[0]), single(values[1]), single(values[2])
    total = sum_one = sum_two = _ZERO
    if pair:
        for i in range(len(label)):
            in_one, in_two = label[i] == one, label[i] == two
            value = choose(in_one, value_one, choose(in_two, value_two, usual))
            residual[i] = updated = residual[i] + information[i] * value
            total += updated
            sum_one += choose(in_one, updated, _ZERO)
            sum_two += choose(in_two, updated, _ZERO)
    else:
        for i in range(len(label)):
            in_one = label[i] == one
            residual[i] = updated = residual[i] + information[i] * choose(in_one, value_one, usual)
            total += updated
            sum_one += choose(in_one, updated, _ZERO)
    return float(total), float(sum_one), float(sum_two)


@step
def _take_out(tree: Array, label: Bytes, working: Working) -> None:
    """Remove a tree from the fit, and total the resulting residuals in each leaf.

    Most trees need one pass. The last pass, for leaves 1 and 2, adds leaf 0's value everywhere
    else, so any earlier ones, for further pairs of leaves, add only their difference from it.
    """
    last, root_value = len(tree) - 1, tree[0].value
    tree[0].score = 0.0
    for leaf in range(max(last - 1, 0) | 1, 0, -2):
        one, two = tree[min(leaf, last)], tree[min(leaf + 1, last)]
        later = 0.0 if leaf == 1 else root_value
        values = (root_value - later, one.value - later, two.value - later)
        total, sum_one, sum_two = 0.0, later * one.information, later * two.information
        for start in range(0, len(label), RUN):
            residual, information = working.residual[start:], working.information[start:]
            sums = _add_values(
                residual, information, label[start : start + RUN], leaf, values, leaf < last
            )
            total, sum_one, sum_two = total + sums[0], sum_one + sums[1], sum_two + sums[2]
        if leaf == 1:
            tree[0].score += total
        if leaf <= last:
            one.score = sum_one
            tree[0].score -= sum_one
        if leaf < last:
            two.score = sum_two
            tree[0].score -= sum_two
    for leaf in range(len(tree) if has_cells(working.totals) else 0):
        tree[leaf].score += score_of_all(working, tree, leaf)


@step
def _put_back(tree: Array, label: Bytes, working: Working) -> None:
    """Return a tree to the fit: subtract it from the residuals, two leaves in each pass."""
    residual, information, last = working.residual, working.information, len(tree) - 1
    for leaf in range(1, max(len(tree), 2), 2):
        earlier = 0.0 if leaf == 1 else tree[0].value
        one, two = np.uint8(leaf), np.uint8(leaf + 1)
        usual = np.float32(tree[0].value - earlier)
        value_one = np.float32(tree[min(leaf, last)].value - earlier)
        value_two = np.float32(tree[min(leaf + 1, last)].value - earlier)
        if leaf < last:
            for i in range(len(label)):
                value = value_one if label[i] == one else value_two if label[i] == two else usual
                residual[i] -= information[i] * value
        else:
            for i in range(len(label)):
                residual[i] -= information[i] * (value_one if label[i] == one else usual)


@reduction
def _left_sums(move: Move, label: Bytes, column: Bytes, working: Working) -> tuple[float, float]:
    """Return the score and information of the left leaf that a grow or change proposes."""
    left, right = np.uint8(move.left), np.uint8(move.right)
    score = information = 0.0
    for start in range(0, len(label), RUN):
        labels, bins = label[start : start + RUN], column[start:]
        residuals, informations = working.residual[start:], working.information[start:]
        run_score = run_information = _ZERO
        for i in range(len(labels)):
            inside = ((labels[i] == left) | (labels[i] == right)) & goes_left(bins[i], move.rule)
            run_score += choose(inside, residuals[i], _ZERO)
            run_information += choose(inside, informations[i], _ZERO)
        score += float(run_score)
        information += float(run_information)
    return score, information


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
    left, right, above = tree[move.left], tree[move.right], tree[: move.right]
    if move.kind == GROW:
        right.score = right.information = 0.0
    score, information = left.score + right.score, left.information + right.information
    if move.kind == PRUNE:
        left_score, left_information = score, information
    else:
        column = cells.bins[move.rule.moderator]
        left_score, left_information = _left_sums(move, label, column, working)
        left_information = min(left_information, information)
        left_score += leaf_total(working.totals, working.term, above, move.left, move.rule)
    right_score, right_information = score - left_score, information - left_information

    left_gain, left_factor = evidence_ratio(left, left_score, left_information, variance)
    right_gain, right_factor = evidence_ratio(right, right_score, right_information, variance)
    likelihood_ratio = math.exp(left_gain + right_gain) * math.sqrt(left_factor * right_factor)
    if not rng.random() < move.ratio * likelihood_ratio:
        return False
    maybe_small = min(left_information, right_information) < working.certain[0]
    if move.kind != PRUNE and maybe_small:
        if has_cells(working.totals):
            on_left = leaf_total(working.totals, CASES, above, move.left, move.rule)
            both = leaf_total(working.totals, CASES, above, move.left, NO_RULE)
            if min(on_left, both - on_left) < prior.min_leaf:
                return False
        elif not leaves_are_large_enough(move, label, cells, prior):
            return False
    left.score, left.information = left_score, left_information
    right.score, right.information = right_score, right_information
    return True


@step
def _try_width(
    forest: Forest, m: int, sigma: float, prior: Prior, rng: np.random.Generator
) -> float:
    """Perhaps change a tree's width, with its leaves integrated out; return their variance."""
    width = forest.width[m]
    before = leaf_sd(width, sigma) ** 2
    if not (prior.widest and m):
        return before
    proposed, ratio = propose_width(width, prior.widest, len(forest.size), rng)
    if proposed == width:
        return before
    after, gain, determinants = leaf_sd(proposed, sigma) ** 2, 0.0, 1.0
    for leaf in forest.leaves[m, : forest.size[m]]:
        old, new = 1.0 + before * leaf.information, 1.0 + after * leaf.information
        gain += 0.5 * leaf.score**2 * (after / new - before / old)
        determinants *= old / new
    if not rng.random() < ratio * math.sqrt(determinants) * math.exp(gain):
        return before
    forest.width[m] = proposed
    return after


@step
def update_tree(
    forest: Forest,
    m: int,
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
) -> None:
    """Update tree m reversibly, for which its width moves both before and after its structure."""
    tree, size, label = forest.leaves[m], forest.size[m], forest.label[m]
    _take_out(tree[:size], label, working)
    variance = _try_width(forest, m, sigma, prior, rng)
    for _ in range(moves):
        if len(shifts.order) and rng.random() < _P_SHIFT:
            split = 1 + pick(size - 1, rng)
            if size > 1 and can_shift(tree[split].moderator + 0, shifts):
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
    forest.size[m] = size
    variance = _try_width(forest, m, sigma, prior, rng)
    for leaf in tree[:size]:
        spread = variance / (1.0 + variance * leaf.information)
        leaf.value = spread * leaf.score + math.sqrt(spread) * rng.standard_normal()
    _put_back(tree[:size], label, working)
