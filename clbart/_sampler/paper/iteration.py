"""One iteration of the paper's Algorithm 1. Comments give its line numbers."""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats
from clbart._sampler.draws import Trace, record
from clbart._sampler.jit import kernel, step
from clbart._sampler.likelihood import copy, log_likelihood, set_offset
from clbart._sampler.model import Model, Prior, Sets
from clbart._sampler.moves import Move, leaves_are_large_enough, propose
from clbart._sampler.paper.laplace import laplace
from clbart._sampler.paper.node import Node, Terms, conditional, gather, likelihood, normal, plus
from clbart._sampler.paper.rejection import draw_leaf
from clbart._sampler.sparsity import update_sparsity
from clbart._sampler.state import BETA, GROW, PRUNE, Scratch, State, metropolis, term_of
from clbart._sampler.trees import Forest, divide, remove_split, set_split, sum_trees
from clbart._sampler.widths import leaf_sd, propose_width

_BEFORE, _AFTER, _UNKNOWN = range(3)


class Space(NamedTuple):
    """Working space for Algorithm 1."""

    scratch: Scratch
    left: Node
    right: Node
    hull: Floats
    trial: Bytes  # the labels under a proposed rule
    proposed: Floats  # μ′ of the left and right leaves
    known: Floats  # their conditionals' terms before and after the move, or NaN: (3, 2, 3)


@step
def _update_beta(
    sets: Sets, prior: Prior, state: State, root: Floats, scratch: Scratch, rng: np.random.Generator
) -> None:
    """Take a random-walk step whose covariance σ_β²·V_β is root·rootᵀ."""
    copy(state.beta, scratch.beta)
    for k in range(len(root)):
        noise = rng.standard_normal()
        for j in range(len(root)):
            scratch.beta[j] += root[j, k] * noise
    set_offset(sets, scratch.beta, scratch.of_pattern, scratch.offset)
    loglik = log_likelihood(sets, scratch.beta, scratch.offset, state.tau, scratch.tile)
    prior_ratio = 0.0
    for j in range(len(root)):
        prior_ratio -= 0.5 * prior.beta_precision[j] * (scratch.beta[j] ** 2 - state.beta[j] ** 2)
    state.tally[BETA, 0] += 1
    if metropolis(prior_ratio + loglik - state.scalars[0].loglik, rng):
        state.tally[BETA, 1] += 1
        copy(scratch.beta, state.beta)
        copy(scratch.offset, state.offset)


@step
def _log_acceptance_ratio(
    move: Move,
    tree: Array,
    label: Bytes,
    sets: Sets,
    offset: Floats,
    rest: Floats,
    sigma: float,
    space: Space,
    rng: np.random.Generator,
) -> float:
    """Draw μ′ from G into ``space.proposed``, and return log r_grow, r_prune or r_change.

    Every leaf that the move creates multiplies the ratio by prior(μ′) × likelihood(μ′) / G(μ′),
    and every leaf that it removes divides the ratio by the same at its μ. ``move.ratio`` holds
    the terms for the tree's structure.
    """
    log_ratio, left, right = math.log(move.ratio), space.left, space.right
    left_at_zero = right_at_zero = Terms(0.0, 0.0, 0.0)
    for proposed in (False, True):
        if not proposed or (move.kind != GROW and move.kind != PRUNE):
            # A grow or prune has the same two nodes before and after, once apart and once merged.
            labels = space.trial if proposed or move.kind == GROW else label
            for side in range(2):
                node = right if side else left
                gather(sets, offset, rest, labels, move.right if side else move.left, node)
                left_at_zero, right_at_zero = right_at_zero, likelihood(node, 0.0, False)
        merged = move.kind == (PRUNE if proposed else GROW)
        for side in range(1 if merged else 2):
            node, at_zero = (right, right_at_zero) if side else (left, left_at_zero)
            at_zero = plus(at_zero, right_at_zero) if merged else at_zero
            mean, sd = laplace(node, right, merged, sigma, plus(at_zero, normal(0.0, 0.0, sigma)))
            if proposed:
                mu = space.proposed[side] = mean + sd * rng.standard_normal()
            else:
                mu = tree[move.right if side else move.left].value
            terms = conditional(node, right, merged, mu, sigma, True)
            known = space.known[_AFTER if proposed else _BEFORE, side]
            known[0], known[1], known[2] = terms
            prior_and_likelihood = terms.value
            proposal = normal(mu, mean, sd).value
            log_ratio += (prior_and_likelihood - proposal) * (1.0 if proposed else -1.0)
    return log_ratio


@step
def _update_sigma(forest: Forest, sigma: float, scale: float, rng: np.random.Generator) -> float:
    """Propose σ_μ from its conditional under a 1/σ prior, and correct to the half-Cauchy."""
    leaves, squares = 0, 0.0
    for m in range(len(forest.size)):
        if forest.width[m]:
            continue
        leaves += forest.size[m]
        for leaf in forest.leaves[m, : forest.size[m]]:
            squares += leaf.value**2
    proposed = math.sqrt(0.5 * squares / rng.standard_gamma(0.5 * leaves))
    prior_ratio = (scale**2 + sigma**2) / (scale**2 + proposed**2)
    return proposed if rng.random() < prior_ratio * proposed / sigma else sigma


@step
def _update_width(
    forest: Forest, m: int, sigma: float, widest: float, rng: np.random.Generator
) -> None:
    """Take a Metropolis step in a tree's width, given its leaves."""
    proposed, ratio = propose_width(forest.width[m], widest, len(forest.size), rng)
    before, after = leaf_sd(forest.width[m], sigma), leaf_sd(proposed, sigma)
    log_ratio = math.log(ratio)
    for leaf in forest.leaves[m, : forest.size[m]]:
        log_ratio += math.log(before / after) - 0.5 * leaf.value**2 * (after**-2 - before**-2)
    if metropolis(log_ratio, rng):
        forest.width[m] = proposed


@kernel
def run(
    model: Model,
    state: State,
    beta_root: Floats,
    space: Space,
    first: int,
    last: int,
    thin: int,
    trace: Trace,
    rng: np.random.Generator,
) -> None:
    """Run iterations ``first`` to ``last`` − 1, which are negative in warm-up."""
    sets, cells, prior, scratch = model.sets, model.cells, model.prior, space.scratch
    forest, weights, _, _ = term_of(state, 0)  # The algorithm has one term.
    scalars, tau, rest = state.scalars[0], state.tau[0], scratch.tau[0]
    for iteration in range(first, last):
        if len(state.beta):
            _update_beta(sets, prior, state, beta_root, scratch, rng)  # 2
        for m in range(model.trees):  # 4
            if prior.widest and m:  # The paper's prior has no wide trees.
                _update_width(forest, m, scalars.sigma, prior.widest, rng)
            tree, label = forest.leaves[m], forest.label[m]
            sigma = leaf_sd(forest.width[m], scalars.sigma)
            for i in range(len(tau)):  # 5
                rest[i] = tau[i] - tree[label[i]].value

            move = propose(tree[: forest.size[m]], cells, prior, weights, scratch.region, rng)  # 6
            state.tally[move.kind, 0] += 1
            allowed = move.ratio > 0.0
            if allowed and move.kind != PRUNE:
                allowed = leaves_are_large_enough(move, label, cells, prior)
                for i in range(len(label)):
                    space.trial[i] = label[i]
                divide(space.trial, cells.bins, move.rule, move.left, move.right)
            outcome = _BEFORE if allowed else _UNKNOWN
            if allowed:
                log_ratio = _log_acceptance_ratio(  # 7 and 8
                    move, tree, label, sets, state.offset, rest, sigma, space, rng
                )
                if metropolis(log_ratio, rng):  # 9
                    state.tally[move.kind, 1] += 1
                    outcome = _AFTER
                    tree[move.left].value = space.proposed[0]
                    if move.kind == PRUNE:
                        remove_split(tree[: forest.size[m]], label, move.right)
                        forest.size[m] -= 1
                    else:
                        tree[move.right].value = space.proposed[1]
                        set_split(tree, label, cells.bins, move.left, move.right, move.rule)
                        forest.size[m] += move.kind == GROW

            for leaf in range(forest.size[m]):  # 10
                gather(sets, state.offset, rest, label, leaf, space.left)
                is_right = leaf == move.right and not (move.kind == PRUNE and outcome == _AFTER)
                known = space.known[
                    outcome if leaf == move.left or is_right else _UNKNOWN, int(is_right)
                ]
                start = tree[leaf].value
                tree[leaf].value = draw_leaf(space.left, start, known, sigma, space.hull, rng)
            for i in range(len(tau)):  # 11
                tau[i] = rest[i] + tree[label[i]].value

        if prior.sparse:  # 13 and 14
            scalars.sparsity = update_sparsity(
                forest,
                cells,
                weights,
                scalars.sparsity,
                scratch.region,
                scratch.moderators,
                rng,
            )
        scalars.sigma = _update_sigma(forest, scalars.sigma, prior.leaf_scale[0], rng)  # 15
        sum_trees(forest, tau, scratch.code, scratch.tile[0])  # 3, for the next iteration
        scalars.loglik = log_likelihood(sets, state.beta, state.offset, state.tau, scratch.tile)
        if iteration >= 0 and (iteration + 1) % thin == 0:
            record(state, cells.cases, trace)
