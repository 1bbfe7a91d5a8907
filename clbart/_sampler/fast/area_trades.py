"""Exact draws that leave the likelihood as it is, and so need only the priors.

Where an area's data fix its τ, its effect cannot move alone. It can still trade with whatever else
is the same throughout the area: its patterns, the leaves of trees on areas' traits, the level
of the forest, and β.
"""

import math

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.areas import INDEPENDENT, SPATIAL, AreaEffects, AreaPrior, effects_of
from clbart._sampler.fast.linear_steps import beta_prior, level_prior, raise_level
from clbart._sampler.fast.scale_steps import draw_scale
from clbart._sampler.jit import step
from clbart._sampler.likelihood import combine, dot
from clbart._sampler.model import Model
from clbart._sampler.state import State
from clbart._sampler.trees import Forest, forest_of
from clbart._sampler.widths import leaf_sd


@step
def _draw(slope: float, precision: float, rng: np.random.Generator) -> float:
    return slope / precision + rng.standard_normal() / math.sqrt(precision)


@step
def _trade_with_field(
    own: AreaEffects, k: int, prior: AreaPrior, rest: Floats, rng: np.random.Generator
) -> None:
    """Draw each η, ψ and ω given the areas' effects. ``rest`` holds each v."""
    omega, psi = own.scales[INDEPENDENT], own.scales[SPATIAL]
    scale, in_space = prior.scale[k], own.weight[: prior.spatial]
    for j in range(len(prior.field)):
        pattern, sd = prior.field[j], psi if j < prior.spatial else prior.mix_sd[k]
        slope = dot(pattern, rest) / omega**2 - own.weight[j] / sd**2
        change = _draw(slope, dot(pattern, pattern) / omega**2 + 1.0 / sd**2, rng)
        own.weight[j] += change
        for a in range(len(rest)):
            rest[a] -= change * pattern[a]
    if prior.spatial:
        own.scales[SPATIAL] = draw_scale(psi, scale, prior.spatial, dot(in_space, in_space), rng)
    own.scales[INDEPENDENT] = draw_scale(omega, scale, len(rest), dot(rest, rest), rng)


@step
def _trade_with_leaves(
    own: AreaEffects,
    prior: AreaPrior,
    forest: Forest,
    sigma: float,
    rest: Floats,
    sums: Floats,
    rng: np.random.Generator,
) -> None:
    """Move each leaf that holds whole areas, and those areas' effects the other way."""
    slope, precision, variance = sums[0], sums[1], own.scales[INDEPENDENT] ** 2
    for m in range(len(forest.size)):
        tree, label, of_traits = forest.leaves[m, : forest.size[m]], forest.label[m], True
        of_leaf = leaf_sd(forest.width[m], sigma) ** 2
        for leaf in range(len(tree)):
            of_traits &= leaf == 0 or prior.is_trait[tree[leaf].moderator]
            slope[leaf], precision[leaf] = -tree[leaf].value / of_leaf, 1.0 / of_leaf
        if not of_traits:
            continue
        for a in range(len(rest)):
            slope[label[prior.a_cell[a]]] += rest[a] / variance
            precision[label[prior.a_cell[a]]] += 1.0 / variance
        change = slope
        for leaf in range(len(tree)):
            change[leaf] = _draw(slope[leaf], precision[leaf], rng)
            tree[leaf].value += change[leaf]
        for a in range(len(rest)):
            rest[a] -= change[label[prior.a_cell[a]]]
            own.effect[a] -= change[label[prior.a_cell[a]]]


@step
def _lower_all(
    own: AreaEffects, slope: float, precision: float, rest: Floats, rng: np.random.Generator
) -> float:
    """Draw an amount, take it from every area's effect and return it.

    ``slope`` and ``precision`` describe the log prior of the parameter that gains the amount.
    """
    variance = own.scales[INDEPENDENT] ** 2
    for value in rest:
        slope += value / variance
    change = _draw(slope, precision + len(rest) / variance, rng)
    for a in range(len(rest)):
        rest[a] -= change
        own.effect[a] -= change
    return change


@step
def trade_areas(
    model: Model, state: State, rest: Floats, tile: Floats, rng: np.random.Generator
) -> None:
    """Make every trade of every term. ``rest`` (areas,) and ``tile`` are working space.

    β may change, and the rows' offsets do not follow it.
    """
    prior = model.areas
    for k in range(len(state.tau)):
        own, forest = effects_of(prior, state.areas[k]), forest_of(state.forests, k)
        sigma, direction = state.scalars[k].sigma, prior.as_beta[k]
        combine(prior.field, own.weight, rest)
        for a in range(len(rest)):
            rest[a] = own.effect[a] - rest[a]
        _trade_with_field(own, k, prior, rest, rng)
        _trade_with_leaves(own, prior, forest, sigma, rest, tile, rng)
        slope, precision = level_prior(forest, sigma)
        raise_level(forest, sigma, _lower_all(own, slope, precision, rest, rng))
        slope, precision = beta_prior(direction, state.beta, model.prior)
        if precision > 0.0:
            change = _lower_all(own, slope, precision, rest, rng)
            for j in range(len(direction)):
                state.beta[j] += change * direction[j]
            for i in range(state.tau.shape[1]):
                state.tau[k, i] -= change
