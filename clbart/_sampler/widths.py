"""The adaptive prior's wide trees, whose leaves have a scale of their own in place of σ_μ.

Many empty splits pull σ_μ down, and with it a small group's real difference. A wide tree can hold
that difference alone. The first tree is never wide, so that σ_μ always has leaves to describe.
"""

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.jit import step
from clbart._sampler.trees import Forest

WIDE_TREES = 3.0
"""A tree's odds of being wide are this over the number of trees."""

RANGE = 200.0
"""A wide tree's log scale is uniform, from the prior's ``widest`` down by this factor."""


@step
def leaf_sd(width: float, sigma: float) -> float:
    """Return the prior standard deviation of the leaves of a tree that has some width, or 0."""
    return width if width else sigma


@step
def relative_variance(forest: Forest, m: int, sigma: float) -> float:
    """Return the prior variance of tree m's leaves, in units of σ_μ²."""
    return (forest.width[m] / sigma) ** 2 if forest.width[m] else 1.0


@step
def propose_width(
    width: float, widest: float, trees: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Propose a tree's width, or 0, and return the ratio of the priors and proposals with it."""
    chance, odds = rng.random(), WIDE_TREES / trees
    proposed = widest * RANGE ** (-2.0 * chance) if chance < 0.5 else 0.0
    return proposed, (odds if proposed else 1.0) / (odds if width else 1.0)


@step
def add_wide_trees(forest: Forest, times: float, tau: Floats) -> None:
    """Add a multiple of the wide trees to each cell's τ."""
    for m in range(len(forest.size)):
        tree, label = forest.leaves[m], forest.label[m]
        for i in range(len(tau) if forest.width[m] else 0):
            tau[i] += times * tree[label[i]].value
