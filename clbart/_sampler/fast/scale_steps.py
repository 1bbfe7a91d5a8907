"""Reversible steps for σ_μ: one holds τ fixed, and the others stretch it.

Given all the leaves σ_μ is nearly determined, and the data hardly inform most leaves, so the plain
conditional draw crawls. The two kinds are fast in opposite circumstances. Wide trees take no part.
"""

import math

import numpy as np

from clbart._base.arrays import Floats, Singles
from clbart._sampler.areas import add_areas
from clbart._sampler.fast.surrogate import Surrogate, Working, linear_term, score_of_all
from clbart._sampler.jit import reduction, step
from clbart._sampler.likelihood import dot, log_likelihood
from clbart._sampler.model import Model
from clbart._sampler.state import Scratch, State, copy_tau, metropolis, rebuild_tau
from clbart._sampler.trees import Forest, forest_of
from clbart._sampler.widths import add_wide_trees, leaf_sd

_STRETCH_STEPS = 5
_EXACT_STEPS = 4


@step
def _tree_mean(forest: Forest, m: int) -> float:
    total = 0.0
    for leaf in range(forest.size[m]):
        total += forest.leaves[m, leaf].value
    return total / forest.size[m]


@step
def _leaf_statistics(forest: Forest) -> tuple[int, float, float, float]:
    """Split the leaves into contrasts within trees, and the trees' means.

    Returns the number of contrasts, their sum of squares, the sum of the means, and that sum's
    prior variance in units of σ_μ².
    """
    contrasts, squares, level, level_variance = 0, 0.0, 0.0, 0.0
    for m in range(len(forest.size)):
        if forest.width[m]:
            continue
        mean = _tree_mean(forest, m)
        for leaf in range(forest.size[m]):
            squares += (forest.leaves[m, leaf].value - mean) ** 2
        contrasts += forest.size[m] - 1
        level += mean
        level_variance += 1.0 / forest.size[m]
    return contrasts, squares, level, level_variance


@step
def _stretch_and_shift(forest: Forest, factor: float, shift: float, level_variance: float) -> None:
    """Replace τ by factor·τ + shift, sharing the shift among trees as the prior would."""
    for m in range(len(forest.size)):
        if forest.width[m]:
            continue
        share = shift / (forest.size[m] * level_variance)
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value = factor * leaf.value + share


@step
def draw_scale(
    old: float, scale: float, count: int, squares: float, rng: np.random.Generator
) -> float:
    """Draw a half-Cauchy standard deviation, given the sum of ``count`` squared normal values."""
    # The half-Cauchy is a gamma mixture of inverse gammas.
    mixing = -math.log1p(-rng.random()) / (1.0 / scale**2 + 1.0 / old**2)
    return math.sqrt((mixing + 0.5 * squares) / rng.standard_gamma(0.5 * (count + 1)))


@step
def redraw_scale(forest: Forest, sigma: float, scale: float, rng: np.random.Generator) -> float:
    """Draw σ_μ together with the trees' means, of which the likelihood sees only the sum."""
    contrasts, squares, level, level_variance = _leaf_statistics(forest)
    sigma = draw_scale(sigma, scale, contrasts + 1, squares + level**2 / level_variance, rng)
    for m in range(len(forest.size)):
        if forest.width[m]:
            continue
        mean = sigma * rng.standard_normal() / math.sqrt(forest.size[m])
        change = mean - _tree_mean(forest, m)
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value += change
        level -= mean
    _stretch_and_shift(forest, 1.0, level, level_variance)
    return sigma


@step
def redraw_means(forest: Forest, sigma: float, rng: np.random.Generator) -> None:
    """Draw the means of all the trees, wide or not, given their sum."""
    lost = variance = 0.0
    for m in range(len(forest.size)):
        own = leaf_sd(forest.width[m], sigma) ** 2 / forest.size[m]
        change = math.sqrt(own) * rng.standard_normal() - _tree_mean(forest, m)
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value += change
        lost, variance = lost - change, variance + own
    for m in range(len(forest.size)):
        share = leaf_sd(forest.width[m], sigma) ** 2 / (forest.size[m] * variance)
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value += share * lost


@step
def _stretch_prior(
    factor: float, centre: float, sigma: float, scale: float, level: float, level_variance: float
) -> float:
    """Return the log prior of a stretch that holds some weighted mean of τ at ``centre``."""
    # Every leaf's density but that of the sum of the trees' means cancels with the Jacobian.
    standard_level = (level - centre + centre / factor) / sigma
    return -0.5 * standard_level**2 / level_variance - math.log1p((factor * sigma / scale) ** 2)


@reduction
def _surrogate_along_stretch(
    tau: Floats, residual: Singles, information: Floats
) -> tuple[float, float, float]:
    """Return τ's weighted mean, and the surrogate's slope and curvature along τ − mean."""
    total = weighted = 0.0
    for i in range(len(tau)):
        total += information[i]
        weighted += information[i] * tau[i]
    centre = weighted / total
    slope = curvature = 0.0
    for i in range(len(tau)):
        slope += residual[i] * (tau[i] - centre)
        curvature += information[i] * (tau[i] - centre) ** 2
    return centre, slope, curvature


@step
def stretch(
    forest: Forest,
    sigma: float,
    scale: float,
    tau: Floats,
    working: Working,
    rng: np.random.Generator,
) -> float:
    """Multiply σ_μ and τ's departures from its mean by one factor; return the new σ_μ.

    ``tau`` is the sum of the trees. It and the residual must be up to date, and stay so.
    """
    residual, information = working.residual, working.curvature
    add_wide_trees(forest, -1.0, tau)
    centre, slope, curvature = _surrogate_along_stretch(tau, residual, information)
    of_root = score_of_all(working, forest.leaves[0, :1], 0)
    slope += linear_term(working, forest, False) - centre * of_root
    _, _, level, level_variance = _leaf_statistics(forest)

    def log_density(factor: float) -> float:
        likelihood = (factor - 1.0) * (slope - 0.5 * (factor - 1.0) * curvature)
        return likelihood + _stretch_prior(factor, centre, sigma, scale, level, level_variance)

    factor, density = 1.0, log_density(1.0)
    for _ in range(_STRETCH_STEPS):
        proposed = factor * math.exp(rng.standard_normal() * 0.05 * 30.0 ** rng.random())
        proposed_density = log_density(proposed)
        if metropolis(proposed_density - density, rng):
            factor, density = proposed, proposed_density
    _stretch_and_shift(forest, factor, (1.0 - factor) * centre, level_variance)
    for i in range(len(tau)):
        change = (factor - 1.0) * (tau[i] - centre)
        tau[i] += change
        residual[i] -= information[i] * change
    add_wide_trees(forest, 1.0, tau)
    return factor * sigma


@step
def stretch_exactly(
    model: Model,
    state: State,
    k: int,
    surrogate: Surrogate,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """Stretch term k's σ_μ and τ about the anchor's mean, under the exact likelihood.

    This brings back a chain whose σ_μ has strayed so far that the surrogate's steps all fail.
    """
    forest, own, whole = forest_of(state.forests, k), state.scalars[k], state.scalars[0]
    tau, total, scale = scratch.tau[k], 0.0, model.prior.leaf_scale[k]
    copy_tau(state.tau, scratch.tau)
    for information in surrogate.tau_information[k]:
        total += information
    centre = dot(surrogate.tau_information[k], surrogate.tau[k]) / total
    for _ in range(_EXACT_STEPS):
        _, _, level, level_variance = _leaf_statistics(forest)
        factor = math.exp(0.9 * rng.standard_normal())
        for i in range(len(tau)):
            tau[i] = centre + factor * (state.tau[k, i] - centre)
        add_areas(model.areas, state.areas[k], 1.0 - factor, tau)  # They are not stretched,
        add_wide_trees(forest, 1.0 - factor, tau)  # and nor are these.
        loglik = log_likelihood(model.sets, state.beta, state.offset, scratch.tau, scratch.tile)
        fixed = (centre, own.sigma, scale, level, level_variance)
        prior_gain = _stretch_prior(factor, *fixed) - _stretch_prior(1.0, *fixed)
        # No mean of τ is held, so the Jacobian has one more power of the factor.
        if metropolis(loglik - whole.loglik + prior_gain + math.log(factor), rng):
            _stretch_and_shift(forest, factor, (1.0 - factor) * centre, level_variance)
            rebuild_tau(model, state, k, scratch, state.tau[k])
            own.sigma, whole.loglik = factor * own.sigma, loglik
