"""The split probabilities s and their concentration a (Linero's Dirichlet prior).

A split's moderator has probability s_p / Σ_open s, so Dirichlet(a/P + u) is not the conditional
of s when moderators close. Write s = g/Σg with g_p ~ Gamma(a/P, rate a), and give each split a
latent φ ~ Exponential(Σ_open g). Given the φ, the g_p are independent gammas, and they integrate
out of the conditional of a, which lets a and s move together. Any rate would be exact; this one
keeps Σg near 1, so that the size of the φ does not pin a. All is in logs, as a/P gets tiny.

When every tree splits on one binary moderator first, the splits do not bound its share, and it may
lead the rest by many powers of ten. The draw above would take thousands of steps to cross that
range, so a second step redraws the gap between the largest weights and the others.
"""

import math

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._sampler.jit import step
from clbart._sampler.model import Cells
from clbart._sampler.moves import find_region, log_open_weight
from clbart._sampler.state import SplitWeights, copy_weights, metropolis, pick
from clbart._sampler.trees import Forest

GRID = 1000
"""a/(a+P) lies on 1/GRID, ..., (GRID − 1)/GRID."""

_CONCENTRATION_STEPS = 6
_TURNS_A_GAP = 4  # A gap is redrawn before one joint draw in so many, and after another.
_P_LOWER_GAP = 0.3


@step
def _log_gamma_variate(shape: float, rng: np.random.Generator) -> float:
    return math.log(rng.standard_gamma(shape + 1.0)) + math.log1p(-rng.random()) / shape


@step
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@step
def normalise(weights: SplitWeights) -> float:
    """Make s from logs that are right up to a constant, and return that constant."""
    largest, total = _largest_below(weights.log, np.inf), 0.0
    for p in range(len(weights.log)):
        weights.value[p] = math.exp(weights.log[p] - largest)
        total += weights.value[p]
    log_total = largest + math.log(total)
    for p in range(len(weights.log)):
        weights.log[p] -= log_total
        weights.value[p] /= total
    return log_total


@step
def _log_concentration_density(sparsity: int, uses: Floats, log_rate: Floats) -> float:
    shape = sparsity / (GRID - sparsity)  # a/P
    density = -0.5 * math.log(sparsity)  # Beta(0.5, 1)
    log_gamma_shape, log_a = math.lgamma(shape), math.log(len(uses) * shape)
    shared, log_sum = np.nan, 0.0
    for p in range(len(uses)):
        if log_rate[p] != shared:  # Moderators that never close all have the same rate.
            shared, log_sum = log_rate[p], _log_add(log_a, log_rate[p])
        density += shape * log_a - (shape + uses[p]) * log_sum
        if uses[p] > 0:
            density += math.lgamma(shape + uses[p]) - log_gamma_shape
    return density


@step
def _draw_rates(
    forest: Forest,
    cells: Cells,
    weights: SplitWeights,
    log_total: float,
    region: Ints,
    out: Floats,
    rng: np.random.Generator,
) -> None:
    """Set out[0] to each moderator's splits u, and out[1] to log Σ φ where it is open."""
    uses, log_rate = out[0], out[1]
    for p in range(len(uses)):
        uses[p] = log_rate[p] = 0.0
    # Rates are summed as multiples of 1/Σg, apart from the rare φ too large for that.
    log_extreme = -np.inf
    for extreme in (False, True):
        for m in range(len(forest.size)):
            tree = forest.leaves[m]
            for split in range(1, forest.size[m]):
                find_region(tree[:split], tree[split].parent + 0, cells, region)
                log_open = log_open_weight(weights, region[1])
                log_extreme = max(log_extreme, -log_open)
                if (log_open < -400.0) != extreme:
                    continue
                uses[tree[split].moderator] += 1.0
                waiting = -math.log1p(-rng.random())
                phi = 0.0 if extreme else waiting * math.exp(-log_open)
                for p in range(len(uses)):
                    if region[1, p] > 1 and extreme:
                        log_phi = math.log(waiting) - log_open - log_total
                        log_rate[p] = _log_add(log_rate[p], log_phi)
                    elif region[1, p] > 1:
                        log_rate[p] += phi
        if not extreme:
            for p in range(len(uses)):
                log_rate[p] = math.log(log_rate[p]) - log_total
        if log_extreme <= 400.0:
            break


@step
def _redraw_jointly(
    forest: Forest,
    cells: Cells,
    weights: SplitWeights,
    sparsity: int,
    region: Ints,
    scratch: Floats,
    rng: np.random.Generator,
) -> int:
    """Redraw s in place and return the new GRID·a/(a+P)."""
    moderators = len(weights.value)
    a = moderators * sparsity / (GRID - sparsity)
    log_total = _log_gamma_variate(a, rng) - math.log(a)
    _draw_rates(forest, cells, weights, log_total, region, scratch, rng)
    uses, log_rate = scratch[0], scratch[1]

    density = _log_concentration_density(sparsity, uses, log_rate)
    for _ in range(_CONCENTRATION_STEPS):
        # A symmetric jump whose length is log-uniform, since a's posterior may be of any width.
        jump = int(GRID ** rng.random())
        proposed = sparsity + (jump if rng.random() < 0.5 else -jump)
        if 0 < proposed < GRID:
            proposed_density = _log_concentration_density(proposed, uses, log_rate)
            if metropolis(proposed_density - density, rng):
                sparsity, density = proposed, proposed_density

    shape = sparsity / (GRID - sparsity)
    log_a = math.log(moderators * shape)
    for p in range(moderators):
        weights.log[p] = _log_gamma_variate(shape + uses[p], rng) - _log_add(log_a, log_rate[p])
    normalise(weights)
    return sparsity


@step
def _log_chance_of_moderators(
    forest: Forest, cells: Cells, weights: SplitWeights, region: Ints
) -> float:
    total = 0.0
    for m in range(len(forest.size)):
        tree = forest.leaves[m]
        for split in range(1, forest.size[m]):
            find_region(tree[:split], tree[split].parent + 0, cells, region)
            total += weights.log[tree[split].moderator] - log_open_weight(weights, region[1])
    return total


@step
def _largest_below(values: Floats, ceiling: float) -> float:
    largest = -np.inf
    for value in values:
        if value < ceiling:
            largest = max(largest, value)
    return largest


@step
def _redraw_gap(
    forest: Forest,
    cells: Cells,
    weights: SplitWeights,
    shape: float,
    region: Ints,
    scratch: Floats,
    rng: np.random.Generator,
) -> None:
    """Keep the order of s, and propose a new gap in log s below the largest one, two or more."""
    above = _largest_below(weights.log, np.inf)
    below = _largest_below(weights.log, above)
    while rng.random() < _P_LOWER_GAP:
        above, below = below, _largest_below(weights.log, below)
    lower = 0
    for value in weights.log:
        lower += value <= below
    if lower == 0:
        return
    # This exponential gap cancels with the Dirichlet density, apart from the new sum of s.
    widening = -math.log1p(-rng.random()) / (shape * lower) - (above - below)
    proposed = SplitWeights(scratch[0], scratch[1])
    for p in range(len(weights.log)):
        proposed.log[p] = weights.log[p] - (widening if weights.log[p] <= below else 0.0)
    log_ratio = -shape * len(weights.log) * normalise(proposed)
    log_ratio += _log_chance_of_moderators(forest, cells, proposed, region)
    log_ratio -= _log_chance_of_moderators(forest, cells, weights, region)
    if metropolis(log_ratio, rng):
        copy_weights(proposed, weights)


@step
def update_sparsity(
    forest: Forest,
    cells: Cells,
    weights: SplitWeights,
    sparsity: int,
    region: Ints,
    scratch: Floats,
    rng: np.random.Generator,
) -> int:
    """Update s in place and return the new GRID·a/(a+P). Random order makes it reversible."""
    gap_turn = pick(_TURNS_A_GAP, rng)
    for turn in range(2):
        if turn == gap_turn:
            _redraw_gap(forest, cells, weights, sparsity / (GRID - sparsity), region, scratch, rng)
        if turn == 0:
            sparsity = _redraw_jointly(forest, cells, weights, sparsity, region, scratch, rng)
    return sparsity
