"""The split probabilities s and their concentration a (Linero's Dirichlet prior).

A split's moderator has probability s_p / Σ_open s, so Dirichlet(a/P + u) is not the conditional
of s when moderators close. Write s = g/Σg with g_p ~ Gamma(a/P, 1), and give each split a latent
φ ~ Exponential(Σ_open g). Given the φ, the g_p are independent gammas, and they integrate out of
the conditional of a, which lets a and s move together. All is in logs, because a/P gets tiny.
"""

import math

import numpy as np

from clbart._sampler.jit import step
from clbart._sampler.model import Cells, Floats, Ints
from clbart._sampler.moves import find_region, log_open_weight
from clbart._sampler.state import SplitWeights, metropolis
from clbart._sampler.trees import Forest

GRID = 1000
"""a/(a+P) lies on 1/GRID, ..., (GRID − 1)/GRID."""

_CONCENTRATION_STEPS = 3


@step
def _log_gamma_variate(shape: float, rng: np.random.Generator) -> float:
    return math.log(rng.standard_gamma(shape + 1.0)) + math.log1p(-rng.random()) / shape


@step
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@step
def _log_concentration_density(sparsity: int, uses: Floats, log_rate: Floats) -> float:
    shape = sparsity / (GRID - sparsity)  # a/P
    density = -0.5 * math.log(sparsity)  # Beta(0.5, 1)
    log_gamma_shape = math.lgamma(shape)
    for p in range(len(uses)):
        density -= shape * log_rate[p]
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
    """Set out[0] to each moderator's splits u, and out[1] to log(1 + Σ φ where it is open)."""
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
                log_rate[p] = _log_add(0.0, math.log(log_rate[p]) - log_total)
        if log_extreme <= 400.0:
            break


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
    """Redraw s in place and return the new GRID·a/(a+P). The step is reversible."""
    moderators = len(weights.value)
    log_total = _log_gamma_variate(moderators * sparsity / (GRID - sparsity), rng)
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

    log_sum = -np.inf
    for p in range(moderators):
        shape = sparsity / (GRID - sparsity) + uses[p]
        weights.log[p] = _log_gamma_variate(shape, rng) - log_rate[p]
        log_sum = _log_add(log_sum, weights.log[p])
    for p in range(moderators):
        weights.log[p] -= log_sum
        weights.value[p] = math.exp(weights.log[p])
    return sparsity
