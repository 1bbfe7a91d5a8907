"""One iteration of the fast method.

The terms take turns to sweep, and an iteration's sweeps are cut into blocks. A block runs forwards
or backwards with equal chance, which makes it reversible, and is then kept with probability
min(1, exp(Δ exact log-likelihood − Δ surrogate log-likelihood)). By Liu's surrogate transition
method the chain is exact: the surrogate affects only the acceptance rate. A jump of a whole
forest is a block of its own, and so is a step of the areas' effects in all the terms.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats
from clbart._sampler.areas import AreaSteps
from clbart._sampler.draws import Trace, record
from clbart._sampler.fast.area_steps import move_areas
from clbart._sampler.fast.area_trades import trade_areas
from clbart._sampler.fast.linear_steps import Axes, draw_tight_axes, slice_step
from clbart._sampler.fast.scale_steps import stretch_exactly
from clbart._sampler.fast.surrogate import Surrogate, condition_on_beta, set_distance
from clbart._sampler.fast.turns import Space, Sweeping, next_turn, take_turn
from clbart._sampler.jit import inlined, kernel, step
from clbart._sampler.likelihood import copy, log_likelihood, set_offset
from clbart._sampler.model import Model
from clbart._sampler.state import (
    FOREST,
    SplitWeights,
    State,
    Term,
    copy_tau,
    copy_weights,
    metropolis,
    pick,
    term_of,
)
from clbart._sampler.trees import Forest, copy_trees, relabel


class Tuning(NamedTuple):
    """The shape of an iteration."""

    steps: int  # in a span
    sweeping: Sweeping
    span: int  # iterations that take their steps together, so that one correction serves them all
    block: int  # steps between exact corrections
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
    trade_areas(model, state, space.areas.rows[0], space.scratch.tile, rng)
    set_offset(model.sets, state.beta, space.scratch.of_pattern, state.offset)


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
def _end_block(kept: bool, bins: Bytes, backup: Backup, moved: Array, state: State) -> None:
    """Forget the backups, having first gone back to them if the block is not kept."""
    for k in range(len(backup.saved)):
        term = term_of(state, k)
        if backup.saved[k] and not kept:
            _copy_term(term_of(backup, k), term)
        backup.saved[k] = False
        forest = term.forest
        for m in range(len(forest.size)):
            if moved[k, m] and not kept:
                relabel(forest.leaves[m, : forest.size[m]], bins, forest.label[m])
            moved[k, m] = False


@inlined
def _block(
    start: int,
    stop: int,
    model: Model,
    state: State,
    surrogate: Surrogate,
    tuning: Tuning,
    space: Space,
    backup: Backup,
    rng: np.random.Generator,
) -> None:
    """Take steps under the surrogate, then keep or undo them. Start −1 − k is term k's jump."""
    scratch, scalars = space.scratch, state.scalars[0]
    copy_tau(state.tau, scratch.tau)
    for k in range(len(state.tau)):
        set_distance(surrogate, k, state.tau[k], space.conditionals)
    forwards, done, surrogate_gain = rng.random() < 0.5, 0, 0.0
    while done < stop - start:
        turn = next_turn(start, stop, done, forwards, len(state.tau), tuning.sweeping.turn)
        _save(turn.term, state, backup)
        surrogate_gain += take_turn(turn, model, state, surrogate, tuning.sweeping, space, rng)
        done += max(turn.length, 1)

    loglik = log_likelihood(model.sets, state.beta, state.offset, scratch.tau, scratch.tile)
    exact_gain = loglik - scalars.loglik
    kept = metropolis(exact_gain - surrogate_gain, rng) or (tuning.settling and exact_gain > 0)
    _end_block(kept, model.cells.bins, backup, space.moved, state)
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
    backup: Backup,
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
            _block(start, stop, model, state, surrogate, tuning, space, backup, rng)
            start = stop

        if iteration >= 0 and (iteration + 1) % thin == 0:
            record(state, model.cells.cases, trace)


@kernel
def run(*arguments: Any) -> None:
    """Run iterations ``first`` to ``last`` − 1, which are negative in warm-up.

    The work is a step's, since counting references in it would double the time to compile it.
    """
    _run(*arguments)
