"""Dispersed starting points."""

import numpy as np

from clbart._sampler.jit import kernel
from clbart._sampler.likelihood import combine, log_likelihood
from clbart._sampler.model import Cells, Floats, Model, Prior, Sets
from clbart._sampler.moves import leaves_are_large_enough, propose
from clbart._sampler.newton import Mode, covariance_root
from clbart._sampler.state import Scratch, SplitWeights, State
from clbart._sampler.trees import Forest, set_split, sum_trees

_OVERDISPERSION = 2.0


@kernel
def _split_at_random(
    forest: Forest,
    cells: Cells,
    prior: Prior,
    weights: SplitWeights,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    for m in range(len(forest.size)):
        tree, label = forest.leaves[m], forest.label[m]
        move = propose(tree[:1], cells, prior, weights, scratch.region, rng)
        if move.ratio > 0.0 and leaves_are_large_enough(move, label, cells, prior):
            set_split(tree, label, cells.bins, move.left, move.right, move.rule)
            forest.size[m] = 2


@kernel
def evaluate(sets: Sets, state: State, scratch: Scratch) -> None:
    """Compute τ, the offsets and the log-likelihood from the parameters."""
    sum_trees(state.forest, state.tau, scratch.code, scratch.tile[0])
    combine(sets.confounders, state.beta, state.offset)
    state.scalars[0].loglik = log_likelihood(sets, state.offset, state.tau, scratch.tile)


def exposure_spread(sets: Sets) -> float:
    """Return the typical difference in exposure between a case and a control that differ."""
    differences: Floats = sets.exposure[sets.exposure != 0]
    return float(np.sqrt(np.mean(differences**2))) if len(differences) else 1.0


def disperse(
    model: Model, mode: Mode, state: State, scratch: Scratch, rng: np.random.Generator
) -> None:
    """Start from random splits, around an overdispersed draw from the homogeneous model."""
    noise = covariance_root(mode.covariance) @ rng.standard_normal(len(mode.coefficients))
    level, *beta = mode.coefficients + _OVERDISPERSION * noise
    state.beta[:] = beta
    values = state.forest.leaves["value"]
    values[:] = level / model.trees
    if not model.prior.homogeneous:
        _split_at_random(state.forest, model.cells, model.prior, state.weights, scratch, rng)
        # People's log odds ratios for a typical contrast start 0.05 to 1 apart.
        spread = np.exp(rng.uniform(np.log(0.05), 0.0)) / exposure_spread(model.sets)
        state.scalars["sigma"] = sigma = spread / np.sqrt(model.trees)
        state.scalars["sparsity"] = rng.integers(100, 900)
        values += sigma * rng.standard_normal(values.shape)
    evaluate(model.sets, state, scratch)
