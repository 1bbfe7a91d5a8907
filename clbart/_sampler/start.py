"""Dispersed starting points."""

from collections.abc import Callable

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.likelihood import offsets
from clbart._sampler.model import Model
from clbart._sampler.newton import Mode, covariance_root
from clbart._sampler.state import State
from clbart._sampler.trees import Forest

_OVERDISPERSION = 2.0
_LOSS, _LOSS_A_CASE = 300.0, 0.001
"""A start's log-likelihood is below the homogeneous model's by about the larger of these at most.
From further off, the first surrogates can be so poor that a chain never finds its way back."""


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


def _place(model: Model, levels: Floats, departures: Floats, state: State) -> None:
    """Give each forest a level and its leaves' departures."""
    for k, values in enumerate(state.forests.leaves["value"]):
        values[:] = levels[k] / model.trees + departures[k]
        state.tau[k] = sum(
            tree[label] for tree, label in zip(values, state.forests.label[k], strict=True)
        )


def disperse(
    model: Model,
    mode: Mode,
    state: State,
    log_likelihood: Callable[[], float],
    rng: np.random.Generator,
) -> None:
    """Start from random splits, around an overdispersed draw from the homogeneous model."""
    noise = covariance_root(mode.covariance) @ rng.standard_normal(len(mode.coefficients))
    levels, beta = np.split(mode.coefficients + _OVERDISPERSION * noise, [len(state.tau)])
    levels, has_theta = levels * model.readout.unit, model.readout.has_theta
    state.beta[:] = np.insert(beta, len(beta) - model.readout.trend, levels[has_theta])
    state.offset[:] = offsets(model.sets, state.beta)
    levels[has_theta], departures = 0.0, np.zeros(state.forests.leaves.shape)
    for k in range(0 if model.prior.homogeneous else len(levels)):
        _split_at_random(Forest._make(array[k] for array in state.forests), model, rng)
        # People's log odds ratios for a typical contrast start 0.05 to 1 apart.
        spread = np.exp(rng.uniform(np.log(0.05), 0.0))
        sigma = spread / exposure_spread(model.sets.exposures[k]) / np.sqrt(model.trees)
        state.scalars["sigma"][k] = sigma
        state.scalars["sparsity"][k] = rng.integers(100, 900)
        departures[k] = sigma * rng.standard_normal(departures[k].shape)
    if state.areas.size:  # The effects start at 0, and their two scales anywhere plausible.
        state.areas[:, -2:] = model.areas.scale[:, None] * 10 ** rng.uniform(
            -1.5, 0, (len(levels), 2)
        )
    _place(model, levels, departures, state)
    loglik = log_likelihood()
    allowed = max(_LOSS, _LOSS_A_CASE * model.sets.weight.sum())
    if not model.prior.homogeneous and mode.loglik - loglik > allowed:
        factor = np.sqrt(allowed / (mode.loglik - loglik))
        state.scalars["sigma"] *= factor
        _place(model, levels, factor * departures, state)
        loglik = log_likelihood()
    state.scalars["loglik"][0] = loglik
