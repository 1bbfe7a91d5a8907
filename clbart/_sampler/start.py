"""Dispersed starting points."""

import numpy as np

from clbart._sampler.jit import kernel
from clbart._sampler.likelihood import log_likelihood, set_offset
from clbart._sampler.model import Cells, Floats, Model, Prior, Sets
from clbart._sampler.moves import leaves_are_large_enough, propose
from clbart._sampler.newton import Mode, covariance_root
from clbart._sampler.state import Scratch, State, term_of
from clbart._sampler.trees import forest_of, set_split, sum_trees

_OVERDISPERSION = 2.0


@kernel
def _split_at_random(
    state: State, k: int, cells: Cells, prior: Prior, scratch: Scratch, rng: np.random.Generator
) -> None:
    forest, weights, _ = term_of(state, k)
    for m in range(len(forest.size)):
        tree, label = forest.leaves[m], forest.label[m]
        move = propose(tree[:1], cells, prior, weights, scratch.region, rng)
        if move.ratio > 0.0 and leaves_are_large_enough(move, label, cells, prior):
            set_split(tree, label, cells.bins, move.left, move.right, move.rule)
            forest.size[m] = 2


@kernel
def evaluate(sets: Sets, state: State, scratch: Scratch) -> None:
    """Compute τ, the offsets and the log-likelihood from the parameters."""
    for k in range(len(state.tau)):
        sum_trees(forest_of(state.forests, k), state.tau[k], scratch.code, scratch.tile[0])
    set_offset(sets, state.beta, scratch.daily, state.offset)
    state.scalars[0].loglik = log_likelihood(
        sets, state.beta, state.offset, state.tau, scratch.tile
    )


def exposure_spread(exposure: Floats) -> float:
    """Return the typical difference in exposure between a case and a control that differ."""
    differences = exposure[exposure != 0]
    return float(np.sqrt(np.mean(differences**2))) if len(differences) else 1.0


def disperse(
    model: Model, mode: Mode, state: State, scratch: Scratch, rng: np.random.Generator
) -> None:
    """Start from random splits, around an overdispersed draw from the homogeneous model."""
    noise = covariance_root(mode.covariance) @ rng.standard_normal(len(mode.coefficients))
    levels, beta = np.split(mode.coefficients + _OVERDISPERSION * noise, [len(state.tau)])
    levels, has_theta = levels * model.readout.unit, model.readout.has_theta
    state.beta[:] = np.concatenate([beta, levels[has_theta]])
    for k, values in enumerate(state.forests.leaves["value"]):
        values[:] = 0.0 if has_theta[k] else levels[k] / model.trees
        if not model.prior.homogeneous:
            _split_at_random(state, k, model.cells, model.prior, scratch, rng)
            # People's log odds ratios for a typical contrast start 0.05 to 1 apart.
            spread = np.exp(rng.uniform(np.log(0.05), 0.0))
            sigma = spread / exposure_spread(model.sets.exposures[k]) / np.sqrt(model.trees)
            state.scalars["sigma"][k] = sigma
            state.scalars["sparsity"][k] = rng.integers(100, 900)
            values += sigma * rng.standard_normal(values.shape)
    evaluate(model.sets, state, scratch)
