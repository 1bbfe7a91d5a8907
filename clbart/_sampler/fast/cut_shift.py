"""Moving a split's cut-point a little, whether or not there are splits below it.

Grow, prune and change almost never improve a cut-point that the data support. A shift often does,
and is cheap: only the cells between the old cut-point and the new are looked at.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.fast.surrogate import (
    RUN,
    Working,
    evidence_ratio,
    has_enough_cases,
    score_of_all,
)
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_BINS, MAX_LEAVES, Cells, Prior
from clbart._sampler.moves import cut_points, find_region, log_prior
from clbart._sampler.state import SplitWeights, metropolis
from clbart._sampler.totals import has_cells
from clbart._sampler.trees import goes_left, relabel, rule_of

_LEFT, _RIGHT = 1, 2
_STEP = 0.08  # a shift's standard deviation, as a share of the bins that reach the node


class Shifts(NamedTuple):
    """The cells sorted by each ordered moderator of three or more bins, and working space."""

    order: Array  # uint32
    start: Ints  # where each bin begins in order, (moderators, MAX_BINS + 1); 0 if not sorted
    side: Bytes  # the side of the split that each leaf is on, or 0
    lists: Array  # uint32: the cells that change sides, and those that pass a later split
    arrival: Bytes  # the new leaves of the cells that change sides
    change: Floats  # in each leaf's score and information, (2, MAX_LEAVES)


def index_cells(cells: Cells) -> Shifts:
    """Sort the cells by each moderator whose cut-points can be shifted."""
    moderators, count = cells.bins.shape
    shiftable = np.flatnonzero((cells.n_bins > 2) & ~cells.unordered)
    order = np.empty((len(shiftable), count), np.uint32)
    start = np.zeros((moderators, MAX_BINS + 1), np.int64)
    for row, p in enumerate(shiftable):
        order[row] = np.argsort(cells.bins[p], kind="stable")
        start[p, 1:] = np.cumsum(np.bincount(cells.bins[p], minlength=MAX_BINS))
        start[p] += row * count
    return Shifts(
        order.ravel(),
        start,
        side=np.zeros(MAX_LEAVES, np.uint8),
        lists=np.zeros((2, count + 1), np.uint32),
        arrival=np.zeros(count, np.uint8),
        change=np.zeros((2, MAX_LEAVES)),
    )


@step
def can_shift(moderator: int, shifts: Shifts) -> bool:
    """Say whether a moderator's cut-points can be shifted."""
    return bool(shifts.start[moderator, MAX_BINS] > 0)


@step
def _sums(cells: Array, working: Working) -> tuple[float, float]:
    """Total some cells' score and information. Two chains of additions beat vector look-ups."""
    residual, weight, half = working.residual, working.information, len(cells) // 2
    score = information = 0.0
    for start in range(0, half, RUN):
        ones, twos = cells[start : min(start + RUN, half)], cells[half + start :]
        score_one = score_two = information_one = information_two = np.float32(0.0)
        for i in range(len(ones)):
            score_one += residual[ones[i]]
            information_one += weight[ones[i]]
            score_two += residual[twos[i]]
            information_two += weight[twos[i]]
        score += float(score_one) + float(score_two)
        information += float(information_one) + float(information_two)
    if len(cells) % 2:
        score += residual[cells[-1]]
        information += weight[cells[-1]]
    return score, information


@step
def _mark_sides(tree: Array, split: int, side: Bytes) -> None:
    for leaf in range(len(tree)):
        side[leaf] = _LEFT if leaf == tree[split].parent else _RIGHT if leaf == split else 0
        if leaf > split:
            side[leaf] = side[tree[leaf].parent]


@step
def _list_on_side(cells: Array, label: Bytes, side: Bytes, wanted: int, out: Array) -> int:
    count = np.uint64(0)
    for i in range(len(cells)):
        out[count] = cells[i]
        count += np.uint64(side[label[cells[i]]] == wanted)
    return int(np.int64(count))


@step
def _follow(
    tree: Array,
    split: int,
    moved: Array,
    leaving: int,
    label: Bytes,
    bins: Bytes,
    working: Working,
    shifts: Shifts,
) -> None:
    """Find the new leaves of the cells that leave one side of a split, and what each leaf gains."""
    side, arrival, passing = shifts.side, shifts.arrival, shifts.lists[1]
    score, information = shifts.change[0], shifts.change[1]
    parent = tree[split].parent + 0
    entry, exit_ = (parent, split) if leaving == _RIGHT else (split, parent)
    for leaf in range(len(tree)):
        score[leaf] = information[leaf] = 0.0
    for i in range(len(moved)):
        arrival[i] = entry
    total_score, total_information = _sums(moved, working)
    score[entry], information[entry] = total_score, total_information
    score[exit_], information[exit_] = -total_score, -total_information
    # As far as later splits send them on, the same cells leave or join those splits' leaves.
    for later in range(split + 1, len(tree)):
        if side[later] == 0:
            continue
        rule, source = rule_of(tree, later), tree[later].parent + 0
        column, receives = bins[rule.moderator], side[later] != leaving
        count = np.uint64(0)
        if receives:
            for i in range(len(moved)):
                passes = (arrival[i] == source) & (not goes_left(column[moved[i]], rule))
                arrival[i] += passes * (later - source)
                passing[count] = moved[i]
                count += np.uint64(passes)
        else:
            for i in range(len(moved)):
                passing[count] = moved[i]
                count += np.uint64(label[moved[i]] == later)
        total_score, total_information = _sums(passing[: np.int64(count)], working)
        sign, source = (1.0, source) if receives else (-1.0, exit_)
        score[later] += sign * total_score
        score[source] -= sign * total_score
        information[later] += sign * total_information
        information[source] -= sign * total_information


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
    p, old = tree[split].moderator, tree[split].high + 0
    find_region(tree[:split], tree[split].parent + 0, cells, region)
    lowest, highest = region[0, p], region[0, p] + cut_points(region, p) - 1
    distance = rng.standard_normal() * _STEP * region[1, p]
    cut = old + int(distance) + (1 if distance > 0 else -1)
    if old < 0 or not lowest <= cut <= highest:  # A split of the missing alone has no cut-point.
        return False
    leaving = _RIGHT if cut > old else _LEFT
    _mark_sides(tree, split, shifts.side)
    moved = shifts.order[shifts.start[p, min(old, cut) + 1] : shifts.start[p, max(old, cut) + 1]]
    if split > 1:  # Below the root, only some of the cells between the cut-points reach the split.
        count = _list_on_side(moved, label, shifts.side, leaving, shifts.lists[0])
        moved = shifts.lists[0][:count]
    _follow(tree, split, moved, leaving, label, cells.bins, working, shifts)

    score, information = shifts.change[0], shifts.change[1]
    for is_old in range(2 if has_cells(working.totals) else 0):
        tree[split].high = old if is_old else cut
        for k in range(len(tree)):
            if shifts.side[k]:
                score[k] += (1 - 2 * is_old) * score_of_all(working, tree, k)
    gain, factor = 0.0, 1.0
    # The prior changes only if the moderator opens or closes in a child, or is split on again.
    same_prior = lowest < min(old, cut) and max(old, cut) < highest
    for k in range(len(tree)):
        score[k] += tree[k].score
        information[k] = max(information[k] + tree[k].information, 0.0)
        if shifts.side[k]:
            leaf_gain, leaf_factor = evidence_ratio(tree[k], score[k], information[k], variance)
            gain += leaf_gain
            factor *= leaf_factor
            same_prior &= k <= split or tree[k].moderator != p
    if not rng.random() < math.exp(gain) * math.sqrt(factor):
        return False

    log_prior_ratio = 0.0
    for side_of_ratio in range(0 if same_prior else 2):
        tree[split].high = cut if side_of_ratio else old
        log_prior_ratio = log_prior(tree, cells, prior, weights, region) - log_prior_ratio
    accepted = metropolis(log_prior_ratio, rng)
    tree[split].high = cut if accepted else old
    if not accepted:
        return False

    for i in range(len(moved)):
        label[moved[i]] = shifts.arrival[i]
    for k in range(len(tree)):
        maybe_small = shifts.side[k] and information[k] < working.certain[0]
        if maybe_small and not has_enough_cases(working, cells, tree, label, k, prior.min_leaf):
            tree[split].high = old
            relabel(tree, cells.bins, label)
            return False
    for k in range(len(tree)):
        tree[k].score, tree[k].information = score[k], information[k]
    return True
