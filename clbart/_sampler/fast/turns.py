"""One term's turn under the surrogate: some sweeps, or a jump of its forest.

A *sweep* is a step for each tree of one term, two for its σ_μ and one for its s, each reversible
under the surrogate.
"""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats
from clbart._sampler.areas import add_areas
from clbart._sampler.fast.area_steps import AreaSpace, move_beside_trees, new_area_space
from clbart._sampler.fast.cut_shift import Shifts, index_cells
from clbart._sampler.fast.forest_jump import Jumps, jump_forest, new_jumps
from clbart._sampler.fast.scale_steps import redraw_means, redraw_scale, stretch
from clbart._sampler.fast.surrogate import (
    Conditionals,
    Surrogate,
    condition_on_terms,
    linear_term,
    new_conditionals,
    set_distance,
    set_residual,
    working_of,
)
from clbart._sampler.fast.tree_step import update_tree
from clbart._sampler.jit import inlined, step
from clbart._sampler.likelihood import copy
from clbart._sampler.model import Model, Size
from clbart._sampler.sparsity import update_sparsity
from clbart._sampler.state import Scratch, State, new_scratch, rebuild_tau, term_of
from clbart._sampler.totals import Totals

EXTRA_STEPS = 3
"""The steps of a sweep that are not for one tree. They come first, and have negative numbers."""
_STRETCH, _SCALE, _SPARSITY = -3, -2, -1


def sweep_seconds(size: Size) -> float:
    """Estimate the time of one term's sweep on the reference machine."""
    return size.trees * (3.5e-6 + 2.8e-9 * size.cells)


class Sweeping(NamedTuple):
    """The shape of a turn."""

    turn: int  # consecutive steps of one term, in whole sweeps
    moves: int  # proposals for a tree's structure in each of its steps
    stretch_gap: int  # a term's steps between stretches of σ_μ, each of which needs τ
    roots_only: bool  # the very start: no tree grows a second split, and s stays uniform
    areas: bool  # whether the areas' effects move in each sweep


class Space(NamedTuple):
    """Working space for all the steps under the surrogate."""

    scratch: Scratch
    conditionals: Conditionals
    shifts: Shifts
    jumps: Jumps
    areas: AreaSpace
    moved: Array  # bool: the trees whose labels may have changed, (terms, trees)
    beta: Floats
    tau: Floats  # (cells,)
    distances: Floats  # (axes,)


def new_space(model: Model, jumps: bool, totals: Totals | None = None) -> Space:
    """Allocate working space for the steps under the surrogate, with or without ``jumps``."""
    size = model.size
    return Space(
        new_scratch(model),
        new_conditionals(size, totals),
        index_cells(model.cells),
        new_jumps(model.trees if jumps else 0, model.cells),
        new_area_space(model),
        moved=np.zeros((size.terms, model.trees), bool),
        beta=np.zeros(size.coefficients),
        tau=np.zeros(size.cells),
        distances=np.zeros(size.terms + size.coefficients),
    )


class Turn(NamedTuple):
    """Consecutive steps of one term, or a jump of its forest."""

    term: int
    first: int  # the position of its first step in the iteration
    length: int  # 0 for a jump
    direction: int  # 1 or −1


@step
def _stretch_is_due(position: int, terms: int, sweeping: Sweeping) -> bool:
    own_steps = position // (sweeping.turn * terms) * sweeping.turn + position % sweeping.turn
    return own_steps % sweeping.stretch_gap == 0


@inlined
def take_turn(
    turn: Turn,
    model: Model,
    state: State,
    surrogate: Surrogate,
    sweeping: Sweeping,
    space: Space,
    rng: np.random.Generator,
) -> float:
    """Move one term, with every term's τ in scratch space, and return the surrogate's gain."""
    cells, prior, scratch, k = model.cells, model.prior, space.scratch, turn.term
    term, working = term_of(state, k), working_of(surrogate, space.conditionals, k)
    forest, weights, scalars, moved = term.forest, term.weights, term.scalars[0], space.moved[k]
    tau, region, scale = scratch.tau[k], scratch.region, prior.leaf_scale[k]
    condition_on_terms(surrogate, k, space.conditionals)
    before = set_residual(working, tau) + linear_term(working, forest, True)
    stale = False  # whether a tree has changed since τ was computed

    if turn.length == 0:
        copy(working.anchor, space.tau)
        add_areas(model.areas, state.areas[k], -1.0, space.tau)
        jump_forest(term, scale, cells, prior, working, space.tau, space.jumps, region, rng)
        for m in range(model.trees):
            moved[m] = True
    for position in range(turn.first, turn.first + turn.length * turn.direction, turn.direction):
        m = position % (model.trees + EXTRA_STEPS) - EXTRA_STEPS
        if m >= 0:
            update_tree(
                forest,
                m,
                cells,
                prior,
                weights,
                scalars.sigma,
                sweeping.moves,
                sweeping.roots_only,
                working,
                space.shifts,
                region,
                state.tally,
                rng,
            )
            stale = moved[m] = True
        elif m == _STRETCH and _stretch_is_due(position, len(state.tau), sweeping):
            if stale:
                rebuild_tau(model, state, k, scratch, tau)
                set_residual(working, tau)
            add_areas(model.areas, state.areas[k], -1.0, tau)
            scalars.sigma = stretch(forest, scalars.sigma, scale, tau, working, rng)
            add_areas(model.areas, state.areas[k], 1.0, tau)
            stale = False
        elif m == _SCALE:
            for part in range(3):  # the same backwards, and so reversible
                if part == 1:
                    scalars.sigma = redraw_scale(forest, scalars.sigma, scale, rng)
                elif prior.widest:
                    redraw_means(forest, scalars.sigma, rng)
            if sweeping.areas:  # The two share nothing, so their order is no matter.
                move_beside_trees(k, model.areas, term.areas, working, tau, space.areas, rng)
        elif m == _SPARSITY and prior.sparse and not sweeping.roots_only:
            scalars.sparsity = update_sparsity(
                forest, cells, weights, scalars.sparsity, region, scratch.moderators, rng
            )

    # A jump leaves τ behind, and a stretch multiplies its rounding error, so a turn with no tree
    # step rebuilds it too.
    if stale or turn.length <= EXTRA_STEPS:
        rebuild_tau(model, state, k, scratch, tau)
    set_distance(surrogate, k, tau, space.conditionals)
    return set_residual(working, tau) + linear_term(working, forest, True) - before


@step
def next_turn(start: int, stop: int, done: int, forwards: bool, terms: int, turn: int) -> Turn:
    """Return the turn that follows ``done`` of a block's steps. A negative start is a jump."""
    if start < 0:
        return Turn(-1 - start, 0, 0, 1)
    first, length = start + done if forwards else stop - 1 - done, stop - start - done
    if terms > 1:
        length = min(length, turn - first % turn if forwards else first % turn + 1)
    return Turn(first // turn % terms, first, length, 1 if forwards else -1)
