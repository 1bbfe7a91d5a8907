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
from clbart._sampler.jit import kernel
from clbart._sampler.likelihood import copy, log_likelihood
from clbart._sampler.model import Floats, Model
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
_STRETCH, _SCALE = -3, -2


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


class Space(NamedTuple):
    """Working space."""

    scratch: Scratch
    working: Working
    shifts: Shifts
    jumps: Jumps
    backup: Backup
    beta: Floats
    tau: Floats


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
    sets, cells, prior = model.sets, model.cells, model.prior
    scratch, working, backup = space.scratch, space.working, space.backup
    forest, weights, scalars = state.forest, state.weights, state.scalars[0]
    sweep = model.trees + EXTRA_STEPS
    for iteration in range(first, last):
        if iteration % tuning.beta_every == 0:
            draw_tight_axes(
                sets, prior, state, surrogate, axes, scratch, space.beta, tuning.settling, rng
            )
        # The true tails are heavier than the surrogate's; exact steps bring a chain back from them.
        due = iteration % tuning.slice_every == 0
        extra_axis = pick(len(axes.loose), rng)
        for axis in range(-1, len(axes.loose)):
            if due if axis < 0 else axes.loose[axis] or (due and axis == extra_axis):
                slice_step(sets, prior, state, axes, axis, scratch, space.beta, space.tau, rng)
        if due and tuning.exact_stretch:
            stretch_exactly(sets, state, prior.leaf_scale, surrogate, scratch, rng)

        steps = tuning.steps * tuning.span if iteration % tuning.span == 0 else 0
        if steps:
            condition_on(surrogate, state.beta, space.beta, working.score)
        jump_due = tuning.jump_every > 0 and iteration % tuning.jump_every == 0
        for start in range(-tuning.block if jump_due else 0, steps, tuning.block):
            jumping = start < 0
            stop = start if jumping else min(start + tuning.block, steps)
            copy_trees(forest, backup.forest)
            copy_weights(weights, backup.weights)
            sigma, sparsity = scalars.sigma, scalars.sparsity
            before = set_residual(surrogate, working, state.tau)
            tau = scratch.tau
            copy(state.tau, tau)
            stale = False  # whether a tree has changed since tau was computed

            if jumping:
                jump_forest(
                    state, cells, prior, surrogate, working, space.jumps, scratch.region, rng
                )
            forwards = rng.random() < 0.5
            for k in range(start, stop):
                position = k if forwards else start + stop - 1 - k
                m = position % sweep - EXTRA_STEPS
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
                        scratch.region,
                        state.tally,
                        rng,
                    )
                    stale = True
                elif m == _STRETCH:
                    if position >= tuning.steps:  # It needs τ, so one serves the whole span.
                        continue
                    if stale:
                        sum_trees(forest, tau, scratch.code, scratch.tile[0])
                        set_residual(surrogate, working, tau)
                        stale = False
                    scalars.sigma = stretch(
                        forest,
                        scalars.sigma,
                        prior.leaf_scale,
                        tau,
                        working.residual,
                        surrogate.tau_information,
                        rng,
                    )
                elif m == _SCALE:
                    scalars.sigma = redraw_scale(forest, scalars.sigma, prior.leaf_scale, rng)
                elif prior.sparse and not tuning.roots_only:
                    scalars.sparsity = update_sparsity(
                        forest,
                        cells,
                        weights,
                        scalars.sparsity,
                        scratch.region,
                        scratch.moderators,
                        rng,
                    )

            # A jump leaves tau behind, and a stretch multiplies its rounding error, so a block
            # with no tree step rebuilds it too.
            if stale or stop - start <= EXTRA_STEPS:
                sum_trees(forest, tau, scratch.code, scratch.tile[0])
            surrogate_gain = set_residual(surrogate, working, tau) - before
            loglik = log_likelihood(sets, state.offset, tau, scratch.tile)
            exact_gain = loglik - scalars.loglik
            state.tally[FOREST, 0] += not jumping
            if metropolis(exact_gain - surrogate_gain, rng) or (tuning.settling and exact_gain > 0):
                state.tally[FOREST, 1] += not jumping
                copy(tau, state.tau)
                scalars.loglik = loglik
                continue
            copy_trees(backup.forest, forest)
            copy_weights(backup.weights, weights)
            scalars.sigma, scalars.sparsity = sigma, sparsity
            for k in range(start, start + sweep if jumping else min(stop, start + sweep)):
                m = k % sweep - EXTRA_STEPS
                if m >= 0:
                    relabel(forest.leaves[m, : forest.size[m]], cells.bins, forest.label[m])

        if iteration >= 0 and (iteration + 1) % thin == 0:
            record(state, cells.cases, trace)
