"""A chain's current position."""

from typing import NamedTuple

import numpy as np

from clbart._sampler.jit import step
from clbart._sampler.likelihood import TILE_SHAPE, copy
from clbart._sampler.model import Array, Bytes, Floats, Ints, Model
from clbart._sampler.trees import Forest, stumps

MOVES = ("grow", "prune", "change", "shift", "forest", "beta")
GROW, PRUNE, CHANGE, SHIFT, FOREST, BETA = range(len(MOVES))

SCALARS = np.dtype(
    [
        ("sigma", np.float64),  # σ_μ
        ("sparsity", np.int64),  # 1000·a/(a+P)
        ("loglik", np.float64),
    ]
)


class SplitWeights(NamedTuple):
    """The moderators' split probabilities s. Small ones underflow, so their logs are kept too."""

    value: Floats
    log: Floats


class State(NamedTuple):
    """The parameters, and what is cached of them."""

    forest: Forest
    beta: Floats
    weights: SplitWeights
    scalars: Array  # SCALARS, (1,)
    tau: Floats  # (cells,)
    offset: Floats  # xβ, (rows,)
    tally: Ints  # proposals and acceptances, (MOVES, 2)


class Scratch(NamedTuple):
    """Working space, since steps cannot allocate. Nothing in it outlives the step that wrote it."""

    beta: Floats
    tau: Floats
    offset: Floats
    tile: Floats  # TILE_SHAPE
    code: Bytes  # (cells,)
    region: Ints  # (2, moderators)
    moderators: Floats  # (2, moderators)


def blank_state(model: Model) -> State:
    """Return a state of the right shapes, with bare trees and uniform split probabilities."""
    moderators, cells = model.cells.bins.shape
    uniform = np.ones(moderators) / max(moderators, 1)
    return State(
        forest=stumps(model.trees, cells),
        beta=np.zeros(len(model.sets.confounders)),
        weights=SplitWeights(uniform, np.log(uniform)),
        scalars=np.array([(model.prior.leaf_scale, 500, 0.0)], SCALARS),
        tau=np.zeros(cells),
        offset=np.zeros(len(model.sets.exposure)),
        tally=np.zeros((len(MOVES), 2), np.int64),
    )


def new_scratch(model: Model) -> Scratch:
    """Allocate working space."""
    moderators, cells = model.cells.bins.shape
    return Scratch(
        beta=np.zeros(len(model.sets.confounders)),
        tau=np.zeros(cells),
        offset=np.zeros(len(model.sets.exposure)),
        tile=np.zeros(TILE_SHAPE),
        code=np.zeros(cells, np.uint8),
        region=np.zeros((2, moderators), np.int64),
        moderators=np.zeros((2, moderators)),
    )


@step
def copy_weights(source: SplitWeights, target: SplitWeights) -> None:
    """Copy s."""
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
