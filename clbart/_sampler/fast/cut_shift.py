"""Moving a split's cut-point a little, whether or not there are splits below it.

Grow, prune and change almost never improve a cut-point that the data support. A shift often does,
and is cheap: only the cells between the old cut-point and the new are looked at.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler.fast.surrogate import Working, evidence_ratio
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_BINS, MAX_LEAVES, Array, Bytes, Cells, Floats, Ints, Prior
from clbart._sampler.moves import find_region, log_prior
from clbart._sampler.state import SplitWeights, metropolis
from clbart._sampler.trees import cases_in_leaf, goes_left, relabel, rule_of

_LEFT, _RIGHT = 1, 2
_STEP = 0.08  # a shift's standard deviation, as a share of the bins that reach the node


class Shifts(NamedTuple):
    """The cells sorted by each ordered moderator of three or more bins, and working space."""

    order: Array  # uint32
    start: Ints  # where each bin begins in order, (moderators, MAX_BINS + 1); 0 if not sorted
    side: Bytes  # the side of the split that each leaf is on, or 0
    crossing: Array  # uint32, the cells that change sides
    arrival: Bytes  # their new leaves
    change: Floats  # in each leaf's score and information, (2, MAX_LEAVES)


def index_cells(cells: Cells) -> Shifts:
    """Sort the cells."""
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
        crossing=np.zeros(count + 1, np.uint32),
        arrival=np.zeros(count, np.uint8),
        change=np.zeros((2, MAX_LEAVES)),
    )


@step
def can_shift(moderator: int, shifts: Shifts) -> bool:
    """Say whether a moderator's cut-points can be shifted."""
    return bool(shifts.start[moderator, MAX_BINS] > 0)


@step
def _find_crossing(
    tree: Array, split: int, cut: int, label: Bytes, bins: Bytes, working: Working, shifts: Shifts
) -> int:
    """List the cells that a new cut moves, and their new leaves; total what each leaf gains."""
    side, crossing, arrival = shifts.side, shifts.crossing, shifts.arrival
    score, information = shifts.change[0], shifts.change[1]
    p, old, parent = tree[split].moderator, tree[split].high + 0, tree[split].parent + 0
    leaving, entry, exit_ = (_RIGHT, parent, split) if cut > old else (_LEFT, split, parent)
    below = 0
    for leaf in range(len(tree)):
        score[leaf] = information[leaf] = 0.0
        side[leaf] = _LEFT if leaf == parent else _RIGHT if leaf == split else 0
        if leaf > split:
            side[leaf] = side[tree[leaf].parent]
            below += side[leaf] > 0

    count = np.uint64(0)
    between = shifts.order[shifts.start[p, min(old, cut) + 1] : shifts.start[p, max(old, cut) + 1]]
    for i in range(len(between)):
        crossing[count] = between[i]
        count += np.uint64(side[label[between[i]]] == leaving)
    moved = crossing[: np.int64(count)]

    total_score = total_information = 0.0
    for i in range(len(moved)):
        arrival[i] = entry
        total_score += working.residual[moved[i]]
        total_information += working.information[moved[i]]
    score[entry], information[entry] = total_score, total_information
    score[exit_], information[exit_] = -total_score, -total_information
    # As far as later splits send them on, the same cells leave or join those splits' leaves.
    for later in range(split + 1, len(tree) if below else 0):
        if side[later] == 0:
            continue
        rule, source = rule_of(tree, later), tree[later].parent + 0
        column, receives = bins[rule.moderator], side[later] != leaving
        total_score = total_information = 0.0
        for i in range(len(moved)):
            cell = moved[i]
            if receives:
                passes = (arrival[i] == source) & (not goes_left(column[cell], rule))
                arrival[i] += passes * (later - source)
            else:
                passes = label[cell] == later
            total_score += np.float32(passes) * working.residual[cell]
            total_information += np.float32(passes) * working.information[cell]
        sign, source = (1.0, source) if receives else (-1.0, exit_)
        score[later] += sign * total_score
        score[source] -= sign * total_score
        information[later] += sign * total_information
        information[source] -= sign * total_information
    return len(moved)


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
    lowest, highest = region[0, p], region[0, p] + region[1, p] - 2
    distance = rng.standard_normal() * _STEP * region[1, p]
    cut = old + int(distance) + (1 if distance > 0 else -1)
    if not lowest <= cut <= highest:
        return False
    count = _find_crossing(tree, split, cut, label, cells.bins, working, shifts)

    score, information = shifts.change[0], shifts.change[1]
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

    for i in range(count):
        label[shifts.crossing[i]] = shifts.arrival[i]
    for k in range(len(tree)):
        maybe_small = shifts.side[k] and information[k] < working.certain[0]
        if maybe_small and cases_in_leaf(cells.cases, label, k) < prior.min_leaf:
            tree[split].high = old
            relabel(tree, cells.bins, label)
            return False
    for k in range(len(tree)):
        tree[k].score, tree[k].information = score[k], information[k]
    return True
