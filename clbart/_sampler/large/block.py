"""A block of every kind of step under the surrogate, which one exact correction then serves.

A block is some jumps, if any are due, and then rounds in which each term has a turn. β and the
levels of τ are drawn before and after each of those. It runs forwards or backwards with equal
chance, so the whole is reversible under the surrogate.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.fast.area_trades import trade_areas
from clbart._sampler.fast.linear_steps import Axes, propose_on_axes, raise_level
from clbart._sampler.fast.surrogate import Surrogate, condition_on_beta, set_distance
from clbart._sampler.fast.turns import Space, Sweeping, Turn, next_turn, take_turn
from clbart._sampler.jit import inlined, kernel, step
from clbart._sampler.likelihood import copy
from clbart._sampler.model import Model
from clbart._sampler.state import State, copy_tau
from clbart._sampler.totals import NO_RULE, leaf_total
from clbart._sampler.trees import forest_of


class Block(NamedTuple):
    """The steps from ``start`` to ``stop`` that a block takes, and whether forests also jump."""

    start: int
    stop: int
    jumps: bool
    sweeping: Sweeping


@inlined
def _linear_step(
    model: Model,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    space: Space,
    rng: np.random.Generator,
) -> float:
    """Draw β and the levels, with every term's τ in scratch space; return the surrogate's gain."""
    scratch, conditionals, along = space.scratch, space.conditionals, space.distances
    copy_tau(scratch.tau, state.tau)
    for k in range(len(state.tau)):
        along[k] = leaf_total(conditionals.totals, k, state.forests.leaves[k, 0, :1], 0, NO_RULE)
    posterior_gain, prior_gain = propose_on_axes(
        model.prior, state, surrogate, axes, scratch, space.beta, along, rng
    )
    copy(scratch.beta, state.beta)
    for k in range(len(state.tau)):
        raise_level(forest_of(state.forests, k), state.scalars[k].sigma, along[k])
        set_distance(surrogate, k, scratch.tau[k], conditionals)
    condition_on_beta(surrogate, state.beta, space.beta, conditionals)
    return posterior_gain - prior_gain


@step
def _run(
    block: Block,
    model: Model,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    space: Space,
    gain: Floats,
    rng: np.random.Generator,
) -> None:
    terms, forwards = len(state.tau), rng.random() < 0.5
    a_round = terms * block.sweeping.turn
    parts = block.jumps + (block.stop - block.start + a_round - 1) // a_round
    copy_tau(state.tau, space.scratch.tau)
    gain[0] = 0.0
    for done in range(parts + 1):
        gain[0] += _linear_step(model, state, surrogate, axes, space, rng)
        if done == parts:
            break
        part = (done if forwards else parts - 1 - done) - block.jumps  # −1 is for the jumps.
        start = block.start + part * a_round
        length, taken = terms if part < 0 else min(a_round, block.stop - start), 0
        while taken < length:
            turn = Turn(taken if forwards else terms - 1 - taken, 0, 0, 1)
            if part >= 0:
                turn = next_turn(start, start + length, taken, forwards, terms, block.sweeping.turn)
            gain[0] += take_turn(turn, model, state, surrogate, block.sweeping, space, rng)
            taken += max(turn.length, 1)
    copy_tau(space.scratch.tau, state.tau)


@kernel
def run(*arguments: Any) -> None:
    """Take a block's steps, and leave what they gain under the surrogate in ``gain``."""
    _run(*arguments)


@kernel
def trade(*arguments: Any) -> None:
    """Make the areas' trades, which change no likelihood and so need no correction."""
    trade_areas(*arguments)
