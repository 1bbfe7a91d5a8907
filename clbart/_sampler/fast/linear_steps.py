"""Steps along straight lines in (β, τ), on which the posterior is log-concave.

β and the levels of the terms' τ move together, along axes that the surrogate separates. Those on
which the surrogate is good are drawn from it at once and corrected. The *loose* ones, such as a
separated coefficient's, are slice sampled with the exact likelihood, and so are single leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats
from clbart._sampler.derivatives import among_terms, pair
from clbart._sampler.fast.surrogate import Surrogate
from clbart._sampler.jit import reduction, step
from clbart._sampler.likelihood import copy, dot, log_likelihood, offsets, set_offset
from clbart._sampler.model import Model, Prior, Sets, Size
from clbart._sampler.state import BETA, Scratch, State, copy_tau, metropolis, pick
from clbart._sampler.trees import Forest, forest_of
from clbart._sampler.widths import leaf_sd, relative_variance

_LOOSE = 1.0  # An axis is loose if one standard deviation along it moves a log odds by this much.
SLICE_WIDTH, SLICE_STEPS = 3.0, 32


class Axes(NamedTuple):
    """Directions in β. There is first one for each term, which also adds 1 to its τ in every cell.

    Under the surrogate and β's prior they are independent, except for pairs of the terms' axes.
    """

    direction: Floats  # (terms + confounders, confounders)
    information: Floats  # (terms + confounders,)
    loose: Array  # bool, (terms + confounders,)
    pair_information: Floats  # (pairs,)


def blank_axes(size: Size) -> Axes:
    """Return `Axes` that are all zero."""
    count, pairs = size.terms + size.coefficients, size.terms * (size.terms - 1) // 2
    direction = np.zeros((count, size.coefficients))
    return Axes(direction, np.zeros(count), np.zeros(count, bool), np.zeros(pairs))


class Line(NamedTuple):
    """A direction, and the log prior along it: slope·t − precision·t²/2."""

    beta: Floats
    term: int  # the one whose τ may move
    tau: Floats
    slope: float
    precision: float


def find_axes(surrogate: Surrogate, model: Model, axes: Axes) -> None:
    """Diagonalise the surrogate posterior of β and the level of τ."""
    prior_sd = model.prior.beta_precision**-0.5
    scaled = surrogate.beta_information * np.outer(prior_sd, prior_sd) + np.eye(len(prior_sd))
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    whitened = (eigenvectors * prior_sd[:, None] / np.sqrt(np.maximum(eigenvalues, 1.0))).T
    coupling = surrogate.cross_information.sum(axis=2) @ whitened.T
    terms, own = len(coupling), surrogate.tau_information.sum(axis=1)
    levels = among_terms(own, surrogate.pair_information.sum(axis=1)) - coupling @ coupling.T
    axes.direction[:terms], axes.direction[terms:] = -coupling @ whitened, whitened
    axes.information[:terms] = np.maximum(np.diag(levels), 1e-12 * own)
    axes.information[terms:] = 1.0
    axes.pair_information[:] = levels[np.tril_indices(terms, -1)]
    sets = model.sets._replace(offset=np.zeros(0))
    ranges = np.ptp(sets.confounders, axis=1) if sets.trend.size else None
    for k, direction in enumerate(axes.direction):
        if ranges is not None and k >= terms:  # A bound spares most of a trend's many axes a pass.
            dense, trend = np.split(direction, [len(ranges)])
            if (np.abs(dense) * ranges).sum() + np.ptp(trend) < _LOOSE:
                axes.loose[k] = False
                continue
        reach = offsets(sets, direction)
        if k < terms:
            reach += sets.exposures[k]
        axes.loose[k] = np.abs(reach).max() > _LOOSE * np.sqrt(axes.information[k])


@step
def level_prior(forest: Forest, sigma: float) -> tuple[float, float]:
    """Return the slope and precision of the leaves' prior as `raise_level` raises τ."""
    total = leaves = trees = 0.0
    for m in range(len(forest.size)):
        for leaf in range(forest.size[m]):
            total += forest.leaves[m, leaf].value
        leaves += forest.size[m] * relative_variance(forest, m, sigma)
        trees += relative_variance(forest, m, sigma)
    return -total / (trees * sigma**2), leaves / (trees * sigma) ** 2


@step
def raise_level(forest: Forest, sigma: float, amount: float) -> None:
    """Add to every cell's sum of the trees, which take shares as their leaves' prior variances."""
    trees = 0.0
    for m in range(len(forest.size)):
        trees += relative_variance(forest, m, sigma)
    for m in range(len(forest.size)):
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value += amount * relative_variance(forest, m, sigma) / trees


@step
def beta_prior(direction: Floats, beta: Floats, prior: Prior) -> tuple[float, float]:
    """Return the slope and precision of β's prior along a direction."""
    slope = precision = 0.0
    for j in range(len(beta)):
        slope -= direction[j] * prior.beta_precision[j] * beta[j]
        precision += direction[j] ** 2 * prior.beta_precision[j]
    return slope, precision


@reduction
def _pull(information: Floats, distance: Floats) -> tuple[float, float]:
    """Sum information × distance over the cells, and the information itself."""
    pull = total = 0.0
    for i in range(len(distance)):
        pull += information[i] * distance[i]
        total += information[i]
    return pull, total


@step
def _surrogate_score(
    surrogate: Surrogate, state: State, scratch: Scratch, in_beta: Floats, in_level: Floats
) -> None:
    """Compute the surrogate's score in β, and add that in each term's level to ``in_level``."""
    for j in range(len(in_beta)):
        scratch.beta[j] = state.beta[j] - surrogate.beta[j]
    for j in range(len(in_beta)):
        in_beta[j] = surrogate.beta_score[j] - dot(scratch.beta, surrogate.beta_information[j])
    for k in range(len(state.tau)):
        distance, tau, anchor = scratch.tau[k], state.tau[k], surrogate.tau[k]
        for i in range(len(tau)):
            distance[i] = tau[i] - anchor[i]
        level = _pull(surrogate.tau_score[k], distance)[1]
        level -= dot(distance, surrogate.tau_information[k])
        for other in range(k):
            information = surrogate.pair_information[pair(k, other)]
            level -= dot(information, scratch.tau[other])
            in_level[other] -= dot(information, distance)
        for j in range(len(in_beta)):
            pull, total = _pull(surrogate.cross_information[k, j], distance)
            in_beta[j] -= pull
            level -= total * scratch.beta[j]
        in_level[k] += level


@step
def _move_to(state: State, scratch: Scratch, loglik: float) -> None:
    copy(scratch.beta, state.beta)
    copy_tau(scratch.tau, state.tau)
    copy(scratch.offset, state.offset)
    state.scalars[0].loglik = loglik


@step
def _draw_along(
    axes: Axes, prior_precision: Floats, t: Floats, root: Floats, rng: np.random.Generator
) -> float:
    """Turn the slopes ``t`` into a normal draw of distances, and return its gain in log density.

    With CCᵀ the precision, the draw is C⁻ᵀ(C⁻¹·slope + noise). A loose axis stays at 0.
    """
    terms, gain = len(prior_precision), 0.0
    for k in range(len(t)):
        if axes.loose[k]:
            t[k] = 0.0
            continue
        precision = axes.information[k]
        if k < terms:
            for other in range(k):
                shared = axes.pair_information[pair(k, other)] - dot(root[k, :other], root[other])
                shared = 0.0 if axes.loose[other] else shared / root[other, other]
                root[k, other] = shared
                t[k] -= shared * t[other]
                precision -= shared**2
            precision = max(precision, 0.0) + prior_precision[k]  # Only rounding is below 0.
            root[k, k] = math.sqrt(precision)
        t[k] /= math.sqrt(precision)
    for k in range(len(t) - 1, -1, -1):
        if axes.loose[k]:
            continue
        noise = rng.standard_normal()
        gain += 0.5 * (t[k] ** 2 - noise**2)
        t[k] += noise
        for later in range(k + 1, terms):
            t[k] -= 0.0 if axes.loose[later] else root[later, k] * t[later]
        t[k] /= root[k, k] if k < terms else math.sqrt(axes.information[k])
    return gain


@step
def propose_on_axes(
    prior: Prior,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    scratch: Scratch,
    score: Floats,
    t: Floats,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Put in scratch space a draw from the surrogate posterior on the axes that are not loose.

    ``t`` comes with any score in each term's level that the cells lack, and leaves with the
    distance along each axis. Returns the gains in that log posterior, and in the log prior.
    """
    terms = len(state.tau)
    level_slope, level_precision = scratch.tile[0, :terms], scratch.tile[1, :terms]
    _surrogate_score(surrogate, state, scratch, score, t)
    for k in range(len(t)):
        slope = dot(axes.direction[k], score) + beta_prior(axes.direction[k], state.beta, prior)[0]
        if k < terms:
            forest, sigma = forest_of(state.forests, k), state.scalars[k].sigma
            level_slope[k], level_precision[k] = level_prior(forest, sigma)
            slope += t[k] + level_slope[k]
        t[k] = slope
    surrogate_gain = _draw_along(axes, level_precision, t, scratch.tile[2:], rng)

    prior_gain = 0.0
    for j in range(len(state.beta)):
        scratch.beta[j] = state.beta[j]
        for k in range(len(t)):
            scratch.beta[j] += t[k] * axes.direction[k, j]
        prior_gain -= 0.5 * prior.beta_precision[j] * (scratch.beta[j] ** 2 - state.beta[j] ** 2)
    for k in range(terms):
        prior_gain += t[k] * (level_slope[k] - 0.5 * t[k] * level_precision[k])
        now, proposed, level = state.tau[k], scratch.tau[k], t[k]
        for i in range(len(now)):
            proposed[i] = now[i] + level
    return surrogate_gain, prior_gain


@step
def draw_tight_axes(
    sets: Sets,
    prior: Prior,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    scratch: Scratch,
    score: Floats,
    t: Floats,
    settling: bool,
    rng: np.random.Generator,
) -> None:
    """Propose from the surrogate posterior on the axes that are not loose, and correct exactly."""
    terms, tight = len(state.tau), 0
    for k in range(len(t)):
        tight += not axes.loose[k]
        t[k] = 0.0
    if not tight:
        return
    surrogate_gain, prior_gain = propose_on_axes(
        prior, state, surrogate, axes, scratch, score, t, rng
    )
    set_offset(sets, scratch.beta, scratch.of_pattern, scratch.offset)
    loglik = log_likelihood(sets, scratch.beta, scratch.offset, scratch.tau, scratch.tile)
    exact_gain = loglik - state.scalars[0].loglik + prior_gain
    state.tally[BETA, 0] += 1
    if metropolis(exact_gain - surrogate_gain, rng) or (settling and exact_gain > 0.0):
        state.tally[BETA, 1] += 1
        for k in range(terms):
            raise_level(forest_of(state.forests, k), state.scalars[k].sigma, t[k])
        _move_to(state, scratch, loglik)


@step
def _loglik_along(sets: Sets, state: State, line: Line, t: float, scratch: Scratch) -> float:
    """Put the point at t in scratch space, and return its log-likelihood."""
    for j in range(len(state.beta)):
        scratch.beta[j] = state.beta[j] + t * line.beta[j]
    copy_tau(state.tau, scratch.tau)
    tau = scratch.tau[line.term]
    for i in range(len(tau)):
        tau[i] += t * line.tau[i]
    set_offset(sets, scratch.beta, scratch.of_pattern, scratch.offset)
    return log_likelihood(sets, scratch.beta, scratch.offset, scratch.tau, scratch.tile)


@step
def _slice_sample(
    sets: Sets, state: State, line: Line, sd: float, scratch: Scratch, rng: np.random.Generator
) -> float:
    """Move along a line by Neal's stepping out and shrinkage, and return the distance.

    ``sd`` is a guess at the posterior's spread on the line, and the same from any point of it.
    """
    height = state.scalars[0].loglik + math.log1p(-rng.random())
    width = SLICE_WIDTH * sd
    low = -width * rng.random()
    high = low + width
    steps_down = pick(SLICE_STEPS, rng)
    steps_up = SLICE_STEPS - 1 - steps_down
    while True:
        # One call site for the likelihood serves all three phases, which keeps compilation short.
        t = low if steps_down else high if steps_up else low + (high - low) * rng.random()
        loglik = _loglik_along(sets, state, line, t, scratch)
        inside = loglik + t * (line.slope - 0.5 * t * line.precision) >= height
        if steps_down:
            low, steps_down = (low - width, steps_down - 1) if inside else (low, 0)
        elif steps_up:
            high, steps_up = (high + width, steps_up - 1) if inside else (high, 0)
        elif inside:
            _move_to(state, scratch, loglik)
            return t
        elif not high - low > 1e-12 * width:
            return 0.0
        else:
            low, high = (t, high) if t < 0.0 else (low, t)


@step
def slice_step(
    sets: Sets,
    prior: Prior,
    state: State,
    axes: Axes,
    axis: int,
    scratch: Scratch,
    beta_line: Floats,
    tau_line: Floats,
    rng: np.random.Generator,
) -> None:
    """Slice sample along an axis or, if ``axis`` is negative, a leaf chosen at random."""
    is_level = 0 <= axis < len(state.tau)
    k = axis if is_level else pick(len(state.tau), rng)
    forest, sigma = forest_of(state.forests, k), state.scalars[k].sigma
    m = pick(len(forest.size), rng)
    chosen = pick(forest.size[m], rng)
    leaf = forest.leaves[m, chosen]
    for j in range(len(beta_line)):
        beta_line[j] = 0.0 if axis < 0 else axes.direction[axis, j]
    for i in range(len(tau_line)):
        tau_line[i] = forest.label[m, i] == chosen if axis < 0 else is_level
    slope, precision = beta_prior(beta_line, state.beta, prior)
    if axis < 0:
        variance = leaf_sd(forest.width[m], sigma) ** 2
        leaf_slope, leaf_precision = -leaf.value / variance, 1.0 / variance
    else:
        leaf_slope, leaf_precision = level_prior(forest, sigma) if is_level else (0.0, 0.0)
    information = leaf.information if axis < 0 else axes.information[axis]
    line = Line(beta_line, k, tau_line, slope + leaf_slope, precision + leaf_precision)
    t = _slice_sample(sets, state, line, (information + leaf_precision) ** -0.5, scratch, rng)
    if axis < 0:
        leaf.value += t
    elif is_level:
        raise_level(forest, sigma, t)
