"""A jump of a, s and many trees at once.

Given the splits s is nearly fixed, and given s so are the numbers of splits, so steps on one or the
other drift slowly between forests that use few moderators and forests that use many. Here a is
changed, log s is stretched to suit it, and the trees follow. With all leaves integrated out, the
trees that stay take over the work of those that are replaced. σ_μ moves too, since given the leaves
it is pinned by the many that only offset each other.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler.fast.coupling import TOO_LARGE, UNCHANGED, Coupling, carry_over, new_coupling
from clbart._sampler.fast.evidence import (
    Regression,
    draw_leaves,
    log_evidence,
    new_regression,
    number_leaves,
    tabulate,
    try_scale,
)
from clbart._sampler.fast.surrogate import Working, has_enough_cases, score_of_all
from clbart._sampler.jit import step
from clbart._sampler.model import Cells, Model, Prior, Size
from clbart._sampler.sparsity import GRID, normalise
from clbart._sampler.state import SplitWeights, Term, copy_weights, metropolis
from clbart._sampler.trees import Forest, relabel, stumps

_ATTEMPTS = 9
_P_SCALE = 1 / 3  # the share of attempts that change log σ_μ
_STEP = 1.2  # the standard deviation of a proposed change in log a
_FEW_BINS = 4


class Jumps(NamedTuple):
    """Working space for `jump_forest`."""

    proposal: Forest
    changed: Array  # bool, (trees,)
    coupling: Coupling
    regressions: tuple[Regression, Regression]
    cells: Floats  # the score at τ = 0, and scratch, (2, cells)


def jumps_can_help(model: Model) -> bool:
    """Say whether most moderators have so few rules that one drawn at random may be a good one."""
    cells = model.cells
    few = ((cells.n_bins <= _FEW_BINS) | cells.unordered)[cells.n_bins > 1]
    return bool(model.prior.sparse and model.size.trees and len(few) > 1 and few.mean() >= 0.5)


def jump_seconds(size: Size) -> float:
    """Estimate the time of `jump_forest` on the reference machine."""
    return size.trees * (6e-6 + size.trees * (0.67e-9 * size.cells + 7e-9 * size.trees))


def new_jumps(trees: int, cells: Cells) -> Jumps:
    """Allocate working space for jumps, which is next to none if ``trees`` is 0."""
    leaves, count = 4 * trees + 32, len(cells.cases)
    return Jumps(
        stumps((trees,), count),
        np.zeros(trees, bool),
        new_coupling(len(cells.n_bins)),
        (new_regression(trees, leaves), new_regression(trees, leaves)),
        np.zeros((2, count)),
    )


@step
def _edge(sparsity: float) -> float:
    """Return log(a/P) at the lower edge of a grid point's interval."""
    return math.log((sparsity - 0.5) / (GRID - sparsity + 0.5))


@step
def _log_density(sparsity: int, log_weights: Floats) -> float:
    """Return the prior density of log a, and of log s in units of its spread."""
    shape, moderators = sparsity / (GRID - sparsity), len(log_weights)
    density = -0.5 * math.log(sparsity) - math.log(_edge(sparsity + 1) - _edge(sparsity))
    density += math.lgamma(moderators * shape) - moderators * math.lgamma(shape)
    for value in log_weights:
        density += shape * value
    return density + (moderators - 1) * math.log(_spread(sparsity))


@step
def _spread(sparsity: int) -> float:
    """Return about the standard deviation of the log of a Gamma(a/P) variable."""
    shape = sparsity / (GRID - sparsity)
    return math.sqrt(1.0 + shape) / shape


@step
def _propose_weights(
    sparsity: int, before: SplitWeights, after: SplitWeights, rng: np.random.Generator
) -> int:
    """Take a step that is reversible under the prior of a and s; return 0 if it stays put."""
    low, high = _edge(sparsity), _edge(sparsity + 1)
    log_shape = low + (high - low) * rng.random() + _STEP * rng.standard_normal()
    proposed = int(GRID / (1.0 + math.exp(-log_shape)) + 0.5)
    if proposed == sparsity or not 0 < proposed < GRID:
        return 0
    factor = _spread(proposed) / _spread(sparsity)
    for p in range(len(before.log)):
        after.log[p] = factor * before.log[p]
    normalise(after)
    log_ratio = _log_density(proposed, after.log) - _log_density(sparsity, before.log)
    return proposed if metropolis(log_ratio, rng) else 0


@step
def _copy_changed(changed: Array, source: Forest, target: Forest) -> None:
    for m in range(len(changed)):
        if changed[m]:
            target.size[m] = source.size[m]
            for leaf in range(source.size[m]):
                target.leaves[m, leaf] = source.leaves[m, leaf]
            labels, copies = source.label[m], target.label[m]
            for i in range(len(labels)):
                copies[i] = labels[i]


@step
def _propose_trees(
    term: Term,
    jumps: Jumps,
    cells: Cells,
    prior: Prior,
    working: Working,
    region: Ints,
    rng: np.random.Generator,
) -> int:
    """Carry the forest over to the proposed s; return how many trees change, or −1 if it cannot."""
    forest, proposal = term.forest, jumps.proposal
    count, possible = 0, True
    for m in range(len(forest.size)):
        old, new = forest.leaves[m, : forest.size[m]], proposal.leaves[m]
        size = carry_over(old, new, term.weights, jumps.coupling, cells, prior, region, rng)
        jumps.changed[m] = size != UNCHANGED
        possible &= size != TOO_LARGE
        if size > 0:
            count += 1
            proposal.size[m] = size
            tree, label = new[:size], proposal.label[m]
            relabel(tree, cells.bins, label)
            for leaf in range(size):
                possible &= has_enough_cases(working, cells, tree, label, leaf, prior.min_leaf)
    return count if possible else -1


@step
def _add_scores_of_all(forest: Forest, changed: Array, working: Working, out: Regression) -> None:
    for m in range(len(changed)):
        tree = forest.leaves[m, : forest.size[m]]
        for leaf in range(len(tree) if changed[m] else 0):
            out.score[out.first[m] + leaf] += score_of_all(working, tree, leaf)


@step
def jump_forest(
    term: Term,
    scale: float,
    cells: Cells,
    prior: Prior,
    working: Working,
    anchor: Floats,
    jumps: Jumps,
    region: Ints,
    rng: np.random.Generator,
) -> None:
    """Try some jumps and then draw all the leaves, which is reversible under the surrogate.

    ``anchor`` is the sum of the trees at which τ is the surrogate's τ⁰.
    """
    forest, proposal, changed, scalars = (
        term.forest,
        jumps.proposal,
        jumps.changed,
        term.scalars[0],
    )
    current, other = jumps.regressions
    if not number_leaves(forest.size, forest.width, current):
        return
    information, score, part = working.curvature, jumps.cells[0], jumps.cells[1]
    for i in range(len(score)):
        score[i] = working.score[i] + information[i] * anchor[i]
    for m in range(len(changed)):
        changed[m] = True
    _copy_changed(changed, forest, proposal)
    tabulate(forest, changed, other, information, score, part, current)
    _add_scores_of_all(forest, changed, working, current)
    evidence = log_evidence(current, scalars.sigma**2)

    for _ in range(_ATTEMPTS):
        if rng.random() < _P_SCALE:
            scalars.sigma, evidence = try_scale(current, scalars.sigma, scale, evidence, rng)
            continue
        sparsity = _propose_weights(scalars.sparsity, term.weights, jumps.coupling.after, rng)
        if not sparsity:
            continue
        count = _propose_trees(term, jumps, cells, prior, working, region, rng)
        if count:
            proposed = -np.inf
            if count > 0 and number_leaves(proposal.size, forest.width, other):
                tabulate(proposal, changed, current, information, score, part, other)
                _add_scores_of_all(proposal, changed, working, other)
                proposed = log_evidence(other, scalars.sigma**2)
            if not metropolis(proposed - evidence, rng):
                _copy_changed(changed, forest, proposal)
                continue
            _copy_changed(changed, proposal, forest)
            current, other, evidence = other, current, proposed
        scalars.sparsity = sparsity
        copy_weights(jumps.coupling.after, term.weights)
    log_evidence(current, scalars.sigma**2)  # Its root may be that of a σ_μ that was not kept.
    draw_leaves(current, scalars.sigma, forest, rng)
