"""Moving the areas' effects under the surrogate, with an exact correction.

The *joint* step integrates each v out, so that ω, ψ and η move freely even where an area's own
data say next to nothing, and is kept or undone whole. The *local* step holds those fixed, so that
each area can be kept or undone alone, however many there are and however poor the surrogate is.
Trees on the areas' traits compete with their effects, so sweeps may take the joint step too.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.areas import (
    INDEPENDENT,
    SPATIAL,
    AreaEffects,
    AreaPrior,
    add_areas,
    effects_of,
)
from clbart._sampler.derivatives import pair
from clbart._sampler.fast.evidence import (
    Regression,
    draw_coefficients,
    log_evidence,
    new_regression,
    try_scale,
)
from clbart._sampler.fast.surrogate import Conditionals, Surrogate, Working
from clbart._sampler.jit import step
from clbart._sampler.likelihood import combine, copy, dot, log_likelihood, log_likelihood_by_group
from clbart._sampler.model import Model
from clbart._sampler.state import AREAS, Scratch, State, copy_tau, metropolis, pick

_SCALE_STEPS = 3
_P_TEMPERED = 0.2  # Such a local step leans on the prior, whose tails are the heavier.


class AreaSpace(NamedTuple):
    """Working space for moving the areas' effects. The sums are over each area's cells."""

    score: Floats  # at the current state, (terms, areas)
    information: Floats  # (terms, terms, areas)
    proposal: Floats  # as `State.areas`
    rows: Floats  # (4, areas)
    regression: Regression  # of η


def new_area_space(model: Model) -> AreaSpace:
    """Allocate working space for moving the areas' effects."""
    terms, (patterns, areas) = model.size.terms, model.areas.field.shape
    regression = new_regression(1, patterns)
    regression.first[-1] = patterns
    return AreaSpace(
        np.zeros((terms, areas)),
        np.zeros((terms, terms, areas)),
        np.zeros((terms, model.areas.parameters)),
        np.zeros((4, areas)),
        regression,
    )


@step
def _total(
    model: Model, state: State, surrogate: Surrogate, conditionals: Conditionals, space: AreaSpace
) -> None:
    """Sum the surrogate's score and information by area."""
    area = model.areas.of_cell
    for k in range(len(state.tau)):
        score = space.score[k]
        for a in range(len(score)):
            score[a] = 0.0
        for i in range(len(area)):
            score[area[i]] += conditionals.given_beta[k, i]
        for j in range(len(state.tau)):
            shared = space.information[k, j]
            of_cell = surrogate.tau_information[k]
            if j != k:
                of_cell = surrogate.pair_information[pair(k, j)]
            for a in range(len(shared)):
                shared[a] = 0.0
            for i in range(len(area)):
                shared[area[i]] += of_cell[i]
                score[area[i]] -= of_cell[i] * (state.tau[j, i] - surrogate.tau[j, i])


@step
def _log_density(
    omega: float, scale: float, score: Floats, information: Floats, field: Floats
) -> float:
    """Return the density of log ω given the spatial part, with each v integrated out."""
    total = math.log(omega) - math.log1p((omega / scale) ** 2)
    for a in range(len(score)):
        shrinking, rest = 1.0 + omega**2 * information[a], score[a] - information[a] * field[a]
        total += 0.5 * ((omega * rest) ** 2 / shrinking - math.log(shrinking))
    return total


@step
def _move_independent_scale(
    own: AreaEffects,
    scale: float,
    score: Floats,
    information: Floats,
    field: Floats,
    rng: np.random.Generator,
) -> None:
    omega = own.scales[INDEPENDENT]
    density = _log_density(omega, scale, score, information, field)
    for _ in range(_SCALE_STEPS):
        proposed = omega * math.exp(rng.standard_normal() * 0.05 * 50.0 ** rng.random())
        proposed_density = _log_density(proposed, scale, score, information, field)
        if metropolis(proposed_density - density, rng):
            omega, density = proposed, proposed_density
    own.scales[INDEPENDENT] = omega


@step
def _move_field(
    own: AreaEffects,
    k: int,
    prior: AreaPrior,
    score: Floats,
    information: Floats,
    space: AreaSpace,
    rng: np.random.Generator,
) -> None:
    """Move ψ with η and each v integrated out, and then draw η."""
    regression, kept, weighted = space.regression, space.rows[2], space.rows[3]
    patterns = prior.field
    for j in range(prior.spatial, len(patterns)):
        regression.width[j] = prior.mix_sd[k]
    for a in range(len(score)):
        kept[a] = 1.0 / (1.0 + own.scales[INDEPENDENT] ** 2 * information[a])
    for j in range(len(patterns)):
        for a in range(len(score)):
            weighted[a] = kept[a] * patterns[j, a]
        regression.score[j] = dot(weighted, score)
        for a in range(len(score)):
            weighted[a] *= information[a]
        for later in range(j, len(patterns)):
            regression.shared[j, later] = dot(weighted, patterns[later])
    psi = own.scales[SPATIAL]
    evidence = log_evidence(regression, psi**2)
    for _ in range(_SCALE_STEPS if prior.spatial else 0):
        psi, evidence = try_scale(regression, psi, prior.scale[k], evidence, rng)
    own.scales[SPATIAL] = psi
    log_evidence(regression, psi**2)  # Its root may be that of a ψ that was not kept.
    draw_coefficients(regression, psi, rng)
    copy(regression.root[-1], own.weight)


@step
def _redraw(
    own: AreaEffects,
    k: int,
    joint: bool,
    power: float,
    prior: AreaPrior,
    space: AreaSpace,
    rng: np.random.Generator,
) -> None:
    """Move one term's effects, reversibly under a ``power`` of the surrogate.

    The first of the ``rows`` has each area's score where its effect is 0.
    """
    score, field, information = space.rows[0], space.rows[1], space.information[k, k]
    combine(prior.field, own.weight, field)
    field_turn = pick(2, rng)
    for turn in range(2 if joint else 0):  # Random order makes it reversible.
        if turn != field_turn:
            _move_independent_scale(own, prior.scale[k], score, information, field, rng)
        elif len(own.weight):
            _move_field(own, k, prior, score, information, space, rng)
            combine(prior.field, own.weight, field)
    variance = own.scales[INDEPENDENT] ** 2
    for a in range(len(score)):
        spread = variance / (1.0 + variance * power * information[a])
        mean = field[a] + spread * power * (score[a] - information[a] * field[a])
        own.effect[a] = mean + math.sqrt(spread) * rng.standard_normal()


@step
def move_beside_trees(
    k: int,
    prior: AreaPrior,
    parameters: Floats,
    working: Working,
    tau: Floats,
    space: AreaSpace,
    rng: np.random.Generator,
) -> None:
    """Take one term's joint step within a sweep, whose block corrects it. The residual follows."""
    own, area = effects_of(prior, parameters), prior.of_cell
    score, information, before = space.rows[0], space.information[k, k], space.proposal[k]
    copy(own.effect, before)
    for a in range(len(score)):
        score[a] = information[a] = 0.0
    for i in range(len(area)):
        score[area[i]] += working.residual[i] + working.curvature[i] * before[area[i]]
        information[area[i]] += working.curvature[i]
    _redraw(own, k, True, 1.0, prior, space, rng)
    for i in range(len(area)):
        change = own.effect[area[i]] - before[area[i]]
        tau[i] += change
        working.residual[i] -= working.curvature[i] * change


@step
def _move_term(
    k: int,
    joint: bool,
    power: float,
    prior: AreaPrior,
    state: State,
    space: AreaSpace,
    rng: np.random.Generator,
) -> None:
    """Move term k's part of the proposal, given the other terms' parts."""
    own, score = effects_of(prior, space.proposal[k]), space.rows[0]
    for a in range(len(score)):
        score[a] = space.score[k, a] + space.information[k, k, a] * own.effect[a]
    for j in range(len(state.tau)):
        for a in range(len(score)):
            score[a] -= space.information[k, j, a] * (space.proposal[j, a] - state.areas[j, a])
    _redraw(own, k, joint, power, prior, space, rng)


@step
def _surrogate_gains(state: State, space: AreaSpace, gain: Floats) -> None:
    """Compute what the proposal gains under the surrogate, in each area."""
    for a in range(len(gain)):
        gain[a] = 0.0
        for k in range(len(state.tau)):
            pull = 0.0
            for j in range(len(state.tau)):
                pull += space.information[k, j, a] * (space.proposal[j, a] - state.areas[j, a])
            gain[a] += (space.proposal[k, a] - state.areas[k, a]) * (space.score[k, a] - 0.5 * pull)


@step
def _propose_tau(model: Model, state: State, space: AreaSpace, tau: Floats) -> None:
    copy_tau(state.tau, tau)
    change = space.rows[3]
    for k in range(len(tau)):
        for a in range(len(change)):
            change[a] = space.proposal[k, a] - state.areas[k, a]
        add_areas(model.areas, change, 1.0, tau[k])


@step
def move_areas(
    joint: bool,
    rounds: int,
    settling: bool,
    model: Model,
    state: State,
    surrogate: Surrogate,
    conditionals: Conditionals,
    space: AreaSpace,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """Take the joint or the local step, with about so many ``rounds`` over the terms."""
    sets, whole, terms = model.sets, state.scalars[0], len(state.tau)
    _total(model, state, surrogate, conditionals, space)
    copy_tau(state.areas, space.proposal)
    power = rng.random() if not joint and rng.random() < _P_TEMPERED else 1.0
    for _ in range(rounds * terms):  # Terms at random, which is reversible.
        _move_term(pick(terms, rng), joint, power, model.areas, state, space, rng)
    gain, before, after = space.rows[0], space.rows[1], space.rows[2]
    _surrogate_gains(state, space, gain)
    _propose_tau(model, state, space, scratch.tau)

    if joint:
        loglik = log_likelihood(sets, state.beta, state.offset, scratch.tau, scratch.tile)
        log_ratio = loglik - whole.loglik
        for value in gain:
            log_ratio -= value
        state.tally[AREAS, 0] += 1
        if not (metropolis(log_ratio, rng) or (settling and loglik > whole.loglik)):
            return
        state.tally[AREAS, 1] += 1
        whole.loglik = loglik
    else:
        area = model.areas.of_cell
        log_likelihood_by_group(sets, state.offset, state.tau, area, scratch.tile, before)
        log_likelihood_by_group(sets, state.offset, scratch.tau, area, scratch.tile, after)
        for a in range(len(gain)):
            if metropolis(after[a] - before[a] - power * gain[a], rng):
                whole.loglik += after[a] - before[a]
            else:
                for k in range(terms):
                    space.proposal[k, a] = state.areas[k, a]
        _propose_tau(model, state, space, scratch.tau)
    copy_tau(scratch.tau, state.tau)
    copy_tau(space.proposal, state.areas)
