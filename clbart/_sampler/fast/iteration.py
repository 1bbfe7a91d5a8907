"""One iteration of the fast method.

A *sweep* is a step for each tree, two for σ_μ and one for s, each reversible under the surrogate.
An iteration's sweeps are cut into blocks. A block runs forwards or backwards with equal chance,
which makes it reversible too, and is then kept with probability
min(1, exp(Δ exact log-likelihood − Δ surrogate log-likelihood)). By Liu's surrogate transition
method the chain is exact: the surrogate affects only the acceptance rate. A jump of the whole
forest is a block of its own.
"""

from typing import NamedTuple

import numpy as np

from clbart._sampler.draws import Trace, record
from clbart._sampler.fast.cut_shift import Shifts
from clbart._sampler.fast.forest_jump import Jumps, jump_forest
from clbart._sampler.fast.linear_steps import Axes, draw_tight_axes, slice_step
from clbart._sampler.fast.scale_steps import redraw_scale, stretch, stretch_exactly
from clbart._sampler.fast.surrogate import Surrogate, Working, condition_on, set_residual
from clbart._sampler.fast.tree_step import update_tree
from clbart._sampler.jit import inlined, kernel, step
from clbart._sampler.likelihood import copy, log_likelihood
from clbart._sampler.model import Array, Bytes, Floats, Model
from clbart._sampler.sparsity import update_sparsity
from clbart._sampler.state import (
    FOREST,
    Scratch,
    SplitWeights,
    State,
    copy_weights,
    metropolis,
    pick,
)
from clbart._sampler.trees import Forest, copy_trees, relabel, sum_trees

EXTRA_STEPS = 3
"""The steps of a sweep that are not for one tree. They come first, and have negative numbers."""
_STRETCH, _SCALE, _SPARSITY = -3, -2, -1


class Tuning(NamedTuple):
    """The shape of an iteration."""

    steps: int
    span: int  # iterations that take their steps together, so that one correction serves them all
    block: int  # steps between exact corrections
    moves: int  # proposals for a tree's structure in each of its steps
    roots_only: bool  # the very start: no tree grows a second split, and s stays uniform
    jump_every: int  # iterations between jumps of many trees, each a block of its own; 0 for none
    beta_every: int  # iterations between draws of β and the level of τ
    slice_every: int  # iterations between extra steps that use only the exact likelihood
    exact_stretch: bool  # whether those steps include one for σ_μ
    settling: bool  # early warm-up: also keep whatever raises the likelihood


class Backup(NamedTuple):
    """What a rejected block restores."""

    forest: Forest
    weights: SplitWeights
    scalars: Array


class Space(NamedTuple):
    """Working space."""

    scratch: Scratch
    working: Working
    shifts: Shifts
    jumps: Jumps
    backup: Backup
    beta: Floats
    tau: Floats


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
    if due and tuning.exact_stretch:
        stretch_exactly(sets, state, prior.leaf_scale, surrogate, scratch, rng)


@inlined
def _tree_step(
    m: int, model: Model, state: State, tuning: Tuning, space: Space, rng: np.random.Generator
) -> None:
    forest = state.forest
    forest.size[m] = update_tree(
        forest.leaves[m],
        forest.size[m],
        forest.label[m],
        model.cells,
        model.prior,
        state.weights,
        state.scalars[0].sigma,
        tuning.moves,
        tuning.roots_only,
        space.working,
        space.shifts,
        space.scratch.region,
        state.tally,
        rng,
    )


@inlined
def _stretch_step(
    stale: bool,
    model: Model,
    state: State,
    surrogate: Surrogate,
    space: Space,
    rng: np.random.Generator,
) -> None:
    scratch, scalars = space.scratch, state.scalars[0]
    if stale:
        sum_trees(state.forest, scratch.tau, scratch.code, scratch.tile[0])
        set_residual(surrogate, space.working, scratch.tau)
    scalars.sigma = stretch(
        state.forest,
        scalars.sigma,
        model.prior.leaf_scale,
        scratch.tau,
        space.working.residual,
        surrogate.tau_information,
        rng,
    )


@inlined
def _sweep_steps(
    start: int,
    stop: int,
    model: Model,
    state: State,
    surrogate: Surrogate,
    tuning: Tuning,
    space: Space,
    rng: np.random.Generator,
) -> None:
    """Take some steps of the sweeps, forwards or backwards, and leave τ in scratch space."""
    forest, scalars, scratch = state.forest, state.scalars[0], space.scratch
    stale = False  # whether a tree has changed since τ was computed
    forwards = rng.random() < 0.5
    for k in range(start, stop):
        position = k if forwards else start + stop - 1 - k
        m = position % (model.trees + EXTRA_STEPS) - EXTRA_STEPS
        if m >= 0:
            _tree_step(m, model, state, tuning, space, rng)
            stale = True
        elif m == _STRETCH and position < tuning.steps:  # It needs τ, so one serves a whole span.
            _stretch_step(stale, model, state, surrogate, space, rng)
            stale = False
        elif m == _SCALE:
            scalars.sigma = redraw_scale(forest, scalars.sigma, model.prior.leaf_scale, rng)
        elif m == _SPARSITY and model.prior.sparse and not tuning.roots_only:
            region, work = scratch.region, scratch.moderators
            scalars.sparsity = update_sparsity(
                forest, model.cells, state.weights, scalars.sparsity, region, work, rng
            )
    # A jump leaves τ behind, and a stretch multiplies its rounding error, so a block with no tree
    # step rebuilds it too.
    if stale or stop - start <= EXTRA_STEPS:
        sum_trees(forest, scratch.tau, scratch.code, scratch.tile[0])


@step
def _back_up(state: State, backup: Backup) -> None:
    copy_trees(state.forest, backup.forest)
    copy_weights(state.weights, backup.weights)
    backup.scalars[0] = state.scalars[0]


@step
def _restore(start: int, stop: int, bins: Bytes, backup: Backup, state: State) -> None:
    """Undo a block, and label the cells again in the trees that its steps may have changed."""
    forest = state.forest
    copy_trees(backup.forest, forest)
    copy_weights(backup.weights, state.weights)
    state.scalars[0] = backup.scalars[0]
    sweep = len(forest.size) + EXTRA_STEPS
    for position in range(start, min(stop, start + sweep)):
        m = position % sweep - EXTRA_STEPS
        if m >= 0:
            relabel(forest.leaves[m, : forest.size[m]], bins, forest.label[m])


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
    """Move the forest under the surrogate, then keep or undo that. An empty range is a jump."""
    scratch, working, scalars = space.scratch, space.working, state.scalars[0]
    jumping = start == stop
    _back_up(state, space.backup)
    before = set_residual(surrogate, working, state.tau)
    copy(state.tau, scratch.tau)

    if jumping:
        jump_forest(
            state, model.cells, model.prior, surrogate, working, space.jumps, scratch.region, rng
        )
    _sweep_steps(start, stop, model, state, surrogate, tuning, space, rng)

    surrogate_gain = set_residual(surrogate, working, scratch.tau) - before
    loglik = log_likelihood(model.sets, state.offset, scratch.tau, scratch.tile)
    exact_gain = loglik - scalars.loglik
    state.tally[FOREST, 0] += not jumping
    if metropolis(exact_gain - surrogate_gain, rng) or (tuning.settling and exact_gain > 0):
        state.tally[FOREST, 1] += not jumping
        copy(scratch.tau, state.tau)
        scalars.loglik = loglik
    else:
        touched = start + model.trees + EXTRA_STEPS if jumping else stop
        _restore(start, touched, model.cells.bins, space.backup, state)


@kernel
def run(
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
    """Run iterations ``first`` to ``last`` − 1, which are negative in warm-up."""
    sets, prior, scratch = model.sets, model.prior, space.scratch
    for iteration in range(first, last):
        if iteration % tuning.beta_every == 0:
            draw_tight_axes(
                sets, prior, state, surrogate, axes, scratch, space.beta, tuning.settling, rng
            )

        due = iteration % tuning.slice_every == 0
        _exact_steps(model, state, surrogate, axes, tuning, space, due, rng)

        steps = tuning.steps * tuning.span if iteration % tuning.span == 0 else 0
        if steps:
            condition_on(surrogate, state.beta, space.beta, space.working.score)
        jump_due = tuning.jump_every > 0 and iteration % tuning.jump_every == 0
        # One call serves the jump and the sweeps, which keeps compilation short.
        for start in range(-tuning.block if jump_due else 0, steps, tuning.block):
            stop = start if start < 0 else min(start + tuning.block, steps)
            _block(start, stop, model, state, surrogate, tuning, space, rng)

        if iteration >= 0 and (iteration + 1) % thin == 0:
            record(state, model.cells.cases, trace)
