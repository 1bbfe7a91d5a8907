"""A chain's current position."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.areas import add_areas
from clbart._sampler.jit import inlined, step
from clbart._sampler.likelihood import TILE_SHAPE, copy
from clbart._sampler.model import Model, aligned
from clbart._sampler.trees import Forest, forest_of, stumps, sum_trees

MOVES = ("grow", "prune", "change", "shift", "forest", "beta", "areas")
GROW, PRUNE, CHANGE, SHIFT, FOREST, BETA, AREAS = range(len(MOVES))

SCALARS = np.dtype(
    [
        ("sigma", np.float64),  # σ_μ
        ("sparsity", np.int64),  # 1000·a/(a+P)
        ("loglik", np.float64),  # of the whole model; only the first term's record holds it
    ]
)


class SplitWeights(NamedTuple):
    """The moderators' split probabilities s. Small ones underflow, so their logs are kept too."""

    value: Floats
    log: Floats


class State(NamedTuple):
    """The parameters, and what is cached of them. What differs by term has that as a first axis."""

    forests: Forest
    beta: Floats
    weights: SplitWeights
    scalars: Array  # SCALARS, (terms,)
    areas: Floats  # each term's `AreaEffects`, end to end
    tau: Floats  # the forests and the areas' effects together, (terms, cells)
    offset: Floats  # xβ, (rows,)
    tally: Ints  # proposals and acceptances, (MOVES, 2)


class Term(NamedTuple):
    """A view of one term's parameters."""

    forest: Forest
    weights: SplitWeights
    scalars: Array  # SCALARS, (1,)
    areas: Floats


class Scratch(NamedTuple):
    """Working space, since steps cannot allocate. Nothing in it outlives the step that wrote it."""

    beta: Floats
    tau: Floats
    offset: Floats
    of_pattern: Floats  # (patterns + dates,)
    tile: Floats  # TILE_SHAPE
    code: Bytes  # (cells,)
    region: Ints  # see `find_region`, (3, moderators)
    moderators: Floats  # (2, moderators)


def blank_state(model: Model) -> State:
    """Return a state of the right shapes, with bare trees and uniform split probabilities."""
    size, moderators = model.size, len(model.cells.bins)
    uniform = np.ones((size.terms, moderators)) / max(moderators, 1)
    return State(
        forests=stumps((size.terms, model.trees), size.cells),
        beta=np.zeros(size.coefficients),
        weights=SplitWeights(uniform, np.log(uniform)),
        scalars=np.array([(scale, 500, 0.0) for scale in model.prior.leaf_scale], SCALARS),
        areas=np.zeros((size.terms, model.areas.parameters)),
        tau=np.zeros((size.terms, size.cells)),
        offset=np.zeros(size.rows),
        tally=np.zeros((len(MOVES), 2), np.int64),
    )


def new_scratch(model: Model) -> Scratch:
    """Allocate the working space that every method's steps use."""
    size, moderators = model.size, len(model.cells.bins)
    return Scratch(
        beta=np.zeros(size.coefficients),
        tau=np.zeros((size.terms, size.cells)),
        offset=np.zeros(size.rows),
        of_pattern=np.zeros(size.patterns + len(model.sets.trend.first)),
        tile=aligned(TILE_SHAPE),
        code=np.zeros(size.cells, np.uint8),
        region=np.zeros((3, moderators), np.int64),
        moderators=np.zeros((2, moderators)),
    )


def copy_out(arrays: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """Copy some arrays for a checkpoint. One zero stands for an array of them."""
    return {
        name: array.copy() if array.ravel().view(np.uint8).any() else np.zeros((), array.dtype)
        for name, array in arrays
    }


def copy_in(checkpoint: Mapping[str, Array], arrays: Iterable[tuple[str, Array]]) -> None:
    """Fill some arrays from a checkpoint."""
    for name, array in arrays:
        if array.size:  # Format 1 has neither an axis for the terms nor their pairs' arrays.
            array[...] = checkpoint[name]


@inlined
def term_of(parameters: Any, k: int) -> Term:
    """Return term k of a state, or of a copy of its forests, weights, scalars and areas."""
    weights = SplitWeights(parameters.weights.value[k], parameters.weights.log[k])
    forest, scalars = forest_of(parameters.forests, k), parameters.scalars[k : k + 1]
    return Term(forest, weights, scalars, parameters.areas[k])


@step
def rebuild_tau(model: Model, state: State, k: int, scratch: Scratch, tau: Floats) -> None:
    """Compute term k's τ in every cell afresh, from its trees and its areas' effects."""
    sum_trees(forest_of(state.forests, k), tau, scratch.code, scratch.tile[0])
    add_areas(model.areas, state.areas[k], 1.0, tau)


@step
def copy_tau(source: Floats, target: Floats) -> None:
    """Copy every term's τ, or anything else that has a row for each."""
    for k in range(len(source)):
        copy(source[k], target[k])


@step
def copy_weights(source: SplitWeights, target: SplitWeights) -> None:
    """Copy the split probabilities s, and their logs."""
    copy(source.value, target.value)
    copy(source.log, target.log)


@step
def metropolis(log_ratio: float, rng: np.random.Generator) -> bool:
    """Accept with probability min(1, exp(log_ratio)); never if the ratio is not a number."""
    return log_ratio >= 0.0 or rng.random() < np.exp(log_ratio)


@step
def pick(count: int, rng: np.random.Generator) -> int:
    """Draw uniformly from 0, ..., count − 1."""
    return int(rng.random() * count)
