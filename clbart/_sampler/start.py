"""Dispersed starting points."""

import numpy as np

from clbart._arrays import Floats
from clbart._sampler.derivatives import derivatives
from clbart._sampler.likelihood import offsets
from clbart._sampler.model import Model
from clbart._sampler.newton import Mode, covariance_root
from clbart._sampler.state import State
from clbart._sampler.trees import Forest

_OVERDISPERSION = 2.0


def _split_at_random(forest: Forest, model: Model, rng: np.random.Generator) -> None:
    """Give each bare root a rule, unless a leaf would be too small."""
    cells = model.cells
    splittable = np.flatnonzero(cells.n_bins > 1)
    for m in range(model.trees if len(splittable) else 0):
        p = rng.choice(splittable)
        high = rng.integers(cells.n_bins[p] - (not cells.unordered[p]))
        low = high if cells.unordered[p] else 0
        on_right = (cells.bins[p] < low) | (cells.bins[p] > high)
        if np.bincount(on_right, cells.cases, 2).min() >= model.prior.min_leaf:
            forest.leaves[["moderator", "low", "high"]][m, 1] = p, low, high
            forest.size[m], forest.label[m] = 2, on_right


def exposure_spread(exposure: Floats) -> float:
    """Return the typical difference in exposure between a case and a control that differ."""
    differences = exposure[exposure != 0]
    return float(np.sqrt(np.mean(differences**2))) if len(differences) else 1.0


def disperse(model: Model, mode: Mode, state: State, rng: np.random.Generator) -> None:
    """Start from random splits, around an overdispersed draw from the homogeneous model."""
    noise = covariance_root(mode.covariance) @ rng.standard_normal(len(mode.coefficients))
    levels, beta = np.split(mode.coefficients + _OVERDISPERSION * noise, [len(state.tau)])
    levels, has_theta = levels * model.readout.unit, model.readout.has_theta
    state.beta[:] = np.insert(beta, len(beta) - model.readout.trend, levels[has_theta])
    for k, values in enumerate(state.forests.leaves["value"]):
        values[:] = 0.0 if has_theta[k] else levels[k] / model.trees
        if not model.prior.homogeneous:
            _split_at_random(Forest._make(array[k] for array in state.forests), model, rng)
            # People's log odds ratios for a typical contrast start 0.05 to 1 apart.
            spread = np.exp(rng.uniform(np.log(0.05), 0.0))
            sigma = spread / exposure_spread(model.sets.exposures[k]) / np.sqrt(model.trees)
            state.scalars["sigma"][k] = sigma
            state.scalars["sparsity"][k] = rng.integers(100, 900)
            values += sigma * rng.standard_normal(values.shape)
        state.tau[k] = sum(
            tree[label] for tree, label in zip(values, state.forests.label[k], strict=True)
        )
    state.offset[:] = offsets(model.sets, state.beta)
    state.scalars["loglik"][0] = derivatives(model.sets, state.beta, state.tau)[0]
