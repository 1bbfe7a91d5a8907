"""Steps along straight lines in (β, τ), on which the posterior is log-concave.

β and the level of τ move together, along axes that the surrogate makes independent. The axes on
which the surrogate is good are drawn from it at once and corrected. The *loose* ones, such as a
separated coefficient's, are slice sampled with the exact likelihood, and so are single leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler.fast.surrogate import Surrogate
from clbart._sampler.jit import reduction, step
from clbart._sampler.likelihood import combine, copy, dot, log_likelihood
from clbart._sampler.model import Array, Floats, Model, Prior, Sets
from clbart._sampler.state import BETA, Scratch, State, metropolis, pick
from clbart._sampler.trees import Forest

_LOOSE = 1.0  # An axis is loose if one standard deviation along it moves a log odds by this much.
_SLICE_WIDTH = 3.0


class Axes(NamedTuple):
    """Directions in β. The first also adds 1 to every τ; the others leave τ alone."""

    direction: Floats  # (1 + confounders, confounders)
    information: Floats  # from the surrogate and β's prior, (1 + confounders,)
    loose: Array  # bool, (1 + confounders,)


class Line(NamedTuple):
    """A direction, and the log prior along it: slope·t − precision·t²/2."""

    beta: Floats
    tau: Floats
    slope: float
    precision: float


def find_axes(surrogate: Surrogate, model: Model, axes: Axes) -> None:
    """Diagonalise the surrogate posterior of β and the level of τ."""
    prior_sd = model.prior.beta_precision**-0.5
    scaled = surrogate.beta_information * np.outer(prior_sd, prior_sd) + np.eye(len(prior_sd))
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    whitened = (eigenvectors * prior_sd[:, None] / np.sqrt(np.maximum(eigenvalues, 1.0))).T
    coupling = whitened @ surrogate.cross_information.sum(axis=1)
    level_information = surrogate.tau_information.sum()
    axes.direction[0], axes.direction[1:] = -coupling @ whitened, whitened
    axes.information[0] = max(level_information - coupling @ coupling, 1e-12 * level_information)
    axes.information[1:] = 1.0
    for k, direction in enumerate(axes.direction):
        reach = np.einsum("j,jr->r", direction, model.sets.confounders)
        if k == 0:
            reach += model.sets.exposure
        axes.loose[k] = np.abs(reach).max() > _LOOSE * np.sqrt(axes.information[k])


@step
def _level_prior(forest: Forest, sigma: float) -> tuple[float, float]:
    """Return the slope and precision of the leaves' prior as τ rises, all leaves alike."""
    total, leaves, trees = 0.0, 0, len(forest.size)
    for m in range(trees):
        for leaf in range(forest.size[m]):
            total += forest.leaves[m, leaf].value
        leaves += forest.size[m]
    return -total / (trees * sigma**2), leaves / (trees * sigma) ** 2


@step
def _raise_level(forest: Forest, amount: float) -> None:
    for m in range(len(forest.size)):
        for leaf in forest.leaves[m, : forest.size[m]]:
            leaf.value += amount / len(forest.size)


@step
def _beta_prior(direction: Floats, beta: Floats, prior: Prior) -> tuple[float, float]:
    """Return the slope and precision of β's prior along a direction."""
    slope = precision = 0.0
    for j in range(len(beta)):
        slope -= direction[j] * prior.beta_precision[j] * beta[j]
        precision += direction[j] ** 2 * prior.beta_precision[j]
    return slope, precision


@reduction
def _surrogate_score(surrogate: Surrogate, state: State, out: Floats) -> float:
    """Set ``out`` to the surrogate's score in β, and return its score in the level of τ."""
    level = 0.0
    for i in range(len(state.tau)):
        distance = state.tau[i] - surrogate.tau[i]
        level += surrogate.tau_score[i] - surrogate.tau_information[i] * distance
    for j in range(len(out)):
        cross, pull, total = surrogate.cross_information[j], 0.0, 0.0
        for i in range(len(cross)):
            pull += cross[i] * (state.tau[i] - surrogate.tau[i])
            total += cross[i]
        for k in range(len(out)):
            pull += surrogate.beta_information[j, k] * (state.beta[k] - surrogate.beta[k])
        out[j] = surrogate.beta_score[j] - pull
        level -= total * (state.beta[j] - surrogate.beta[j])
    return level


@step
def _move_to(state: State, scratch: Scratch, loglik: float) -> None:
    copy(scratch.beta, state.beta)
    copy(scratch.tau, state.tau)
    copy(scratch.offset, state.offset)
    state.scalars[0].loglik = loglik


@step
def draw_tight_axes(
    sets: Sets,
    prior: Prior,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    scratch: Scratch,
    score: Floats,
    settling: bool,
    rng: np.random.Generator,
) -> None:
    """Propose from the surrogate posterior on the axes that are not loose, and correct exactly."""
    level_score = _surrogate_score(surrogate, state, score)
    level_slope, level_precision = _level_prior(state.forest, state.scalars[0].sigma)
    copy(state.beta, scratch.beta)
    level = surrogate_gain = prior_gain = 0.0
    moved = False
    for k in range(len(axes.loose)):
        if axes.loose[k]:
            continue
        direction = axes.direction[k]
        slope = dot(direction, score) + _beta_prior(direction, state.beta, prior)[0]
        precision = axes.information[k]
        if k == 0:
            slope += level_score + level_slope
            precision += level_precision
        t = slope / precision + rng.standard_normal() / math.sqrt(precision)
        surrogate_gain += t * (slope - 0.5 * t * precision)
        for j in range(len(direction)):
            scratch.beta[j] += t * direction[j]
        if k == 0:
            level, prior_gain = t, t * (level_slope - 0.5 * t * level_precision)
        moved = True
    if not moved:
        return
    for j in range(len(state.beta)):
        prior_gain -= 0.5 * prior.beta_precision[j] * (scratch.beta[j] ** 2 - state.beta[j] ** 2)
    for i in range(len(state.tau)):
        scratch.tau[i] = state.tau[i] + level
    combine(sets.confounders, scratch.beta, scratch.offset)
    loglik = log_likelihood(sets, scratch.offset, scratch.tau, scratch.tile)
    exact_gain = loglik - state.scalars[0].loglik + prior_gain
    state.tally[BETA, 0] += 1
    if metropolis(exact_gain - surrogate_gain, rng) or (settling and exact_gain > 0.0):
        state.tally[BETA, 1] += 1
        _raise_level(state.forest, level)
        _move_to(state, scratch, loglik)


@step
def _loglik_along(sets: Sets, state: State, line: Line, t: float, scratch: Scratch) -> float:
    """Put the point at t in scratch space, and return its log-likelihood."""
    for j in range(len(state.beta)):
        scratch.beta[j] = state.beta[j] + t * line.beta[j]
    for i in range(len(state.tau)):
        scratch.tau[i] = state.tau[i] + t * line.tau[i]
    combine(sets.confounders, scratch.beta, scratch.offset)
    return log_likelihood(sets, scratch.offset, scratch.tau, scratch.tile)


@step
def _slice_sample(
    sets: Sets, state: State, line: Line, sd: float, scratch: Scratch, rng: np.random.Generator
) -> float:
    """Move along a line by Neal's stepping out and shrinkage, and return the distance.

    ``sd`` is a guess at the posterior's spread on the line, and the same from any point of it.
    """
    height = state.scalars[0].loglik + math.log1p(-rng.random())
    width = _SLICE_WIDTH * sd
    low = -width * rng.random()
    high = low + width
    steps_down = pick(32, rng)
    steps_up = 31 - steps_down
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
    forest, sigma = state.forest, state.scalars[0].sigma
    m = pick(len(forest.size), rng)
    chosen = pick(forest.size[m], rng)
    leaf = forest.leaves[m, chosen]
    for j in range(len(beta_line)):
        beta_line[j] = 0.0 if axis < 0 else axes.direction[axis, j]
    for i in range(len(tau_line)):
        tau_line[i] = forest.label[m, i] == chosen if axis < 0 else axis == 0
    slope, precision = _beta_prior(beta_line, state.beta, prior)
    if axis < 0:
        leaf_slope, leaf_precision = -leaf.value / sigma**2, 1.0 / sigma**2
    else:
        leaf_slope, leaf_precision = _level_prior(forest, sigma) if axis == 0 else (0.0, 0.0)
    information = leaf.information if axis < 0 else axes.information[axis]
    line = Line(beta_line, tau_line, slope + leaf_slope, precision + leaf_precision)
    t = _slice_sample(sets, state, line, (information + leaf_precision) ** -0.5, scratch, rng)
    if axis < 0:
        leaf.value += t
    elif axis == 0:
        _raise_level(forest, t)
