"""Carrying a tree over from one s to another, so that a draw from its prior stays one.

Each split keeps its moderator with the largest chance that this allows (a maximal coupling). One
that does not gets a moderator that has gained weight, and new branches from the prior. The way
back is as likely as the way there, so the trees' priors cancel from an acceptance ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Ints
from clbart._sampler.jit import step
from clbart._sampler.model import MAX_LEAVES, Cells, Prior
from clbart._sampler.moves import count_open, draw_rule, find_region, log_open_weight
from clbart._sampler.state import SplitWeights, metropolis
from clbart._sampler.trees import rule_of, write_split

UNCHANGED, TOO_LARGE = 0, -1


class Coupling(NamedTuple):
    """The proposed s, and working space."""

    after: SplitWeights
    gained: SplitWeights
    place: Ints  # the new number of each old leaf, or −1 below a split that was replaced
    fresh: Array  # bool: whether each new leaf may still split


def new_coupling(moderators: int) -> Coupling:
    """Allocate working space for carrying trees over to new split probabilities."""
    after, gained = (SplitWeights(np.zeros(moderators), np.zeros(moderators)) for _ in range(2))
    return Coupling(after, gained, np.zeros(MAX_LEAVES, np.int64), np.zeros(MAX_LEAVES, bool))


@step
def carry_over(
    old: Array,
    new: Array,
    before: SplitWeights,
    coupling: Coupling,
    cells: Cells,
    prior: Prior,
    region: Ints,
    rng: np.random.Generator,
) -> int:
    """Write a tree's successor to ``new``, and return its size, UNCHANGED or TOO_LARGE."""
    after, gained, place, fresh = coupling
    size, changed = 1, False
    place[0] = 0
    for split in range(1, len(old)):
        leaf, place[split] = place[old[split].parent], -1
        if leaf < 0:
            continue
        find_region(new[:size], leaf, cells, region)
        was_open, is_open = log_open_weight(before, region[1]), log_open_weight(after, region[1])
        rule = rule_of(old, split)
        kept = metropolis(
            after.log[rule.moderator] - is_open - (before.log[rule.moderator] - was_open), rng
        )
        if kept:
            place[split] = size
        else:
            for p in range(len(gained.value)):
                if region[1, p] > 1:
                    gain = math.exp(after.log[p] - is_open) - math.exp(before.log[p] - was_open)
                    gained.value[p] = max(gain, 1e-100)
            rule = draw_rule(new[:size], leaf, cells, gained, region, rng)
            place[old[split].parent], changed = -1, True
        write_split(new, leaf, size, rule)
        fresh[leaf] = fresh[size] = not kept
        size += 1
    if not changed:
        return UNCHANGED

    leaf = 0
    while leaf < size:
        depth = find_region(new[:size], leaf, cells, region)
        if not (
            fresh[leaf] and count_open(region) and rng.random() < prior.split_probability[depth]
        ):
            leaf += 1
        elif size == MAX_LEAVES:
            return TOO_LARGE
        else:
            write_split(new, leaf, size, draw_rule(new[:size], leaf, cells, after, region, rng))
            fresh[size] = True
            size += 1
    return size
