"""One iteration of the fast method.

A *sweep* is a step for each tree of one term, two for its σ_μ and one for its s, each reversible
under the surrogate. The terms take turns to sweep, and an iteration's sweeps are cut into blocks.
A block runs forwards or backwards with equal chance, which makes it reversible too, and is then
kept with probability
min(1, exp(Δ exact log-likelihood − Δ surrogate log-likelihood)). By Liu's surrogate transition
method the chain is exact: the surrogate affects only the acceptance rate. A jump of a whole
forest is a block of its own, and so is a step of the areas' effects in all the terms.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._arrays import Array, Bytes, Floats
from clbart._sampler.areas import add_areas
from clbart._sampler.draws import Trace, record
from clbart._sampler.fast.area_steps import AreaSpace, move_areas, move_beside_trees
from clbart._sampler.fast.area_trades import trade_areas
from clbart._sampler.fast.cut_shift import Shifts
from clbart._sampler.fast.forest_jump import Jumps, jump_forest
from clbart._sampler.fast.linear_steps import Axes, draw_tight_axes, slice_step
from clbart._sampler.fast.scale_steps import redraw_scale, stretch, stretch_exactly
from clbart._sampler.fast.surrogate import (
    Conditionals,
    Surrogate,
    condition_on_beta,
    condition_on_terms,
    set_distance,
    set_residual,
    working_of,
)
from clbart._sampler.fast.tree_step import update_tree
from clbart._sampler.jit import inlined, kernel, step
from clbart._sampler.likelihood import copy, log_likelihood
from clbart._sampler.model import Model
from clbart._sampler.sparsity import update_sparsity
from clbart._sampler.state import (
    FOREST,
    Scratch,
    SplitWeights,
    State,
    Term,
    copy_tau,
    copy_weights,
    metropolis,
    pick,
    term_of,
)
from clbart._sampler.trees import Forest, copy_trees, forest_of, relabel, sum_trees

EXTRA_STEPS = 3
"""The steps of a sweep that are not for one tree. They come first, and have negative numbers."""
_STRETCH, _SCALE, _SPARSITY = -3, -2, -1


class AreaSteps(NamedTuple):
    """Which steps the areas' effects take."""

    joint: bool
    local: bool
    in_sweeps: bool


class Tuning(NamedTuple):
    """The shape of an iteration."""

    steps: int  # in a span
    turn: int  # consecutive steps of one term, in whole sweeps
    span: int  # iterations that take their steps together, so that one correction serves them all
    block: int  # steps between exact corrections
    moves: int  # proposals for a tree's structure in each of its steps
    stretch_gap: int  # a term's steps between stretches of σ_μ, each of which needs τ
    roots_only: bool  # the very start: no tree grows a second split, and s stays uniform
    jump_every: int  # iterations between jumps of many trees, each a block of its own; 0 for none
    beta_every: int  # iterations between draws of β and the level of τ
    area_rounds: int  # over the terms, whenever β is drawn; 0 if there are no areas' effects
    area_steps: AreaSteps
    slice_every: int  # iterations between extra steps that use only the exact likelihood
    exact_stretch: bool  # whether those steps include one for σ_μ
    settling: bool  # early warm-up: also keep whatever raises the likelihood


class Backup(NamedTuple):
    """What a rejected block restores."""

    forests: Forest
    weights: SplitWeights
    scalars: Array
    areas: Floats
    saved: Array  # bool, (terms,)
    moved: Array  # bool: the trees whose labels may have changed, (terms, trees)


class Space(NamedTuple):
    """Working space."""

    scratch: Scratch
    conditionals: Conditionals
    shifts: Shifts
    jumps: Jumps
    areas: AreaSpace
    backup: Backup
    beta: Floats
    tau: Floats  # (cells,)
    distances: Floats  # (axes,)


@inlined
def _exact_steps(
    model: Model,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    tuning: Tuning,
    space: Space,
    due: bool,
    rng: np.random.Generator,
) -> None:
    """Slice sample the loose axes; when ``due``, also a leaf, one more axis and perhaps σ_μ.

    The true tails are heavier than the surrogate's, and these steps bring a chain back from them.
    """
    sets, prior, scratch = model.sets, model.prior, space.scratch
    extra_axis = pick(len(axes.loose), rng)
    for axis in range(-1, len(axes.loose)):  # −1 stands for a leaf.
        if due if axis < 0 else axes.loose[axis] or (due and axis == extra_axis):
            slice_step(sets, prior, state, axes, axis, scratch, space.beta, space.tau, rng)
    for k in range(len(state.tau) if due and tuning.exact_stretch else 0):
        stretch_exactly(model, state, k, surrogate, scratch, rng)


@inlined
def _area_steps(
    model: Model,
    state: State,
    surrogate: Surrogate,
    tuning: Tuning,
    space: Space,
    rng: np.random.Generator,
) -> None:
    """Take the areas' joint step, perhaps their local one, and then their trades."""
    condition_on_beta(surrogate, state.beta, space.beta, space.conditionals)
    joint, local, _ = tuning.area_steps
    for turn in range(0 if joint else 1, 2 if local else 1):
        move_areas(
            turn == 0,
            tuning.area_rounds,
            tuning.settling,
            model,
            state,
            surrogate,
            space.conditionals,
            space.areas,
            space.scratch,
            rng,
        )
    trade_areas(model, state, space.areas.rows[0], space.scratch, rng)


class _Turn(NamedTuple):
    """Consecutive steps of one term, or a jump of its forest."""

    term: int
    first: int  # the position of its first step in the iteration
    length: int  # 0 for a jump
    direction: int  # 1 or −1


@step
def _stretch_is_due(position: int, terms: int, tuning: Tuning) -> bool:
    own_steps = position // (tuning.turn * terms) * tuning.turn + position % tuning.turn
    return own_steps % tuning.stretch_gap == 0


@step
def _rebuild_tau(model: Model, state: State, k: int, scratch: Scratch) -> None:
    sum_trees(forest_of(state.forests, k), scratch.tau[k], scratch.code, scratch.tile[0])
    add_areas(model.areas, state.areas[k], 1.0, scratch.tau[k])


@inlined
def _take_turn(
    turn: _Turn,
    model: Model,
    state: State,
    surrogate: Surrogate,
    tuning: Tuning,
    space: Space,
    rng: np.random.Generator,
) -> float:
    """Move one term, with every term's τ in scratch space, and return the surrogate's gain."""
    cells, prior, scratch, k = model.cells, model.prior, space.scratch, turn.term
    term, working = term_of(state, k), working_of(surrogate, space.conditionals, k)
    forest, weights, scalars, moved = (
        term.forest,
        term.weights,
        term.scalars[0],
        space.backup.moved[k],
    )
    tau, region, scale = scratch.tau[k], scratch.region, prior.leaf_scale[k]
    condition_on_terms(surrogate, k, space.conditionals)
    before = set_residual(working, tau)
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
            forest.size[m] = update_tree(
                forest.leaves[m],
                forest.size[m],
                forest.label[m],
                cells,
                prior,
                weights,
                scalars.sigma,
                tuning.moves,
                tuning.roots_only,
                working,
                space.shifts,
                region,
                state.tally,
                rng,
            )
            stale = moved[m] = True
        elif m == _STRETCH and _stretch_is_due(position, len(state.tau), tuning):
            if stale:
                _rebuild_tau(model, state, k, scratch)
                set_residual(working, tau)
            add_areas(model.areas, state.areas[k], -1.0, tau)
            scalars.sigma = stretch(
                forest, scalars.sigma, scale, tau, working.residual, working.curvature, rng
            )
            add_areas(model.areas, state.areas[k], 1.0, tau)
            stale = False
        elif m == _SCALE:
            scalars.sigma = redraw_scale(forest, scalars.sigma, scale, rng)
            if tuning.area_steps.in_sweeps:  # The two share nothing, so their order is no matter.
                move_beside_trees(k, model.areas, term.areas, working, tau, space.areas, rng)
        elif m == _SPARSITY and prior.sparse and not tuning.roots_only:
            scalars.sparsity = update_sparsity(
                forest, cells, weights, scalars.sparsity, region, scratch.moderators, rng
            )

    # A jump leaves τ behind, and a stretch multiplies its rounding error, so a turn with no tree
    # step rebuilds it too.
    if stale or turn.length <= EXTRA_STEPS:
        _rebuild_tau(model, state, k, scratch)
    set_distance(surrogate, k, tau, space.conditionals)
    return set_residual(working, tau) - before


@step
def _next_turn(start: int, stop: int, done: int, forwards: bool, terms: int, turn: int) -> _Turn:
    """Return the turn that follows ``done`` of a block's steps. A negative start is a jump."""
    if start < 0:
        return _Turn(-1 - start, 0, 0, 1)
    first, length = start + done if forwards else stop - 1 - done, stop - start - done
    if terms > 1:
        length = min(length, turn - first % turn if forwards else first % turn + 1)
    return _Turn(first // turn % terms, first, length, 1 if forwards else -1)


@step
def _copy_term(source: Term, target: Term) -> None:
    copy_trees(source.forest, target.forest)
    copy_weights(source.weights, target.weights)
    target.scalars[0] = source.scalars[0]
    copy(source.areas, target.areas)


@step
def _save(k: int, state: State, backup: Backup) -> None:
    """Back a term up, unless this block already has."""
    if not backup.saved[k]:
        _copy_term(term_of(state, k), term_of(backup, k))
        backup.saved[k] = True


@step
def _end_block(kept: bool, bins: Bytes, backup: Backup, state: State) -> None:
    """Forget the backups, having first gone back to them if the block is not kept."""
    for k in range(len(backup.saved)):
        term = term_of(state, k)
        if backup.saved[k] and not kept:
            _copy_term(term_of(backup, k), term)
        backup.saved[k] = False
        forest = term.forest
        for m in range(len(forest.size)):
            if backup.moved[k, m] and not kept:
                relabel(forest.leaves[m, : forest.size[m]], bins, forest.label[m])
            backup.moved[k, m] = False


@inlined
def _block(
    start: int,
    stop: int,
    model: Model,
    state: State,
    surrogate: Surrogate,
    tuning: Tuning,
    space: Space,
    rng: np.random.Generator,
) -> None:
    """Take steps under the surrogate, then keep or undo them. Start −1 − k is term k's jump."""
    scratch, scalars = space.scratch, state.scalars[0]
    copy_tau(state.tau, scratch.tau)
    for k in range(len(state.tau)):
        set_distance(surrogate, k, state.tau[k], space.conditionals)
    forwards, done, surrogate_gain = rng.random() < 0.5, 0, 0.0
    while done < stop - start:
        turn = _next_turn(start, stop, done, forwards, len(state.tau), tuning.turn)
        _save(turn.term, state, space.backup)
        surrogate_gain += _take_turn(turn, model, state, surrogate, tuning, space, rng)
        done += max(turn.length, 1)

    loglik = log_likelihood(model.sets, state.beta, state.offset, scratch.tau, scratch.tile)
    exact_gain = loglik - scalars.loglik
    kept = metropolis(exact_gain - surrogate_gain, rng) or (tuning.settling and exact_gain > 0)
    _end_block(kept, model.cells.bins, space.backup, state)
    if kept:
        copy_tau(scratch.tau, state.tau)
        scalars.loglik = loglik
    state.tally[FOREST, 0] += start >= 0
    state.tally[FOREST, 1] += start >= 0 and kept


@step
def _run(
    model: Model,
    state: State,
    surrogate: Surrogate,
    axes: Axes,
    tuning: Tuning,
    space: Space,
    first: int,
    last: int,
    thin: int,
    trace: Trace,
    rng: np.random.Generator,
) -> None:
    sets, prior, scratch = model.sets, model.prior, space.scratch
    for iteration in range(first, last):
        if iteration % tuning.beta_every == 0:
            draw_tight_axes(
                sets,
                prior,
                state,
                surrogate,
                axes,
                scratch,
                space.beta,
                space.distances,
                tuning.settling,
                rng,
            )

        due = iteration % tuning.slice_every == 0
        _exact_steps(model, state, surrogate, axes, tuning, space, due, rng)
        if tuning.area_rounds and iteration % tuning.beta_every == 0:
            _area_steps(model, state, surrogate, tuning, space, rng)

        steps = tuning.steps if iteration % tuning.span == 0 else 0
        jump_due = tuning.jump_every > 0 and iteration % tuning.jump_every == 0
        if steps or jump_due:
            condition_on_beta(surrogate, state.beta, space.beta, space.conditionals)
        # One call serves the jumps and the sweeps, which keeps compilation short.
        start = -len(state.tau) if jump_due else 0
        while start < steps:
            stop = start + 1 if start < 0 else min(start + tuning.block, steps)
            _block(start, stop, model, state, surrogate, tuning, space, rng)
            start = stop

        if iteration >= 0 and (iteration + 1) % thin == 0:
            record(state, model.cells.cases, trace)


@kernel
def run(*arguments: Any) -> None:
    """Run iterations ``first`` to ``last`` − 1, which are negative in warm-up.

    The work is a step's, since counting references in it would double the time to compile it.
    """
    _run(*arguments)
