"""The quadratic surrogate of the log-likelihood, in every term's τ in all cells and in β together.

Its anchor, score and information are the means of those quantities over some warm-up draws,
which fits the posterior's bulk better than an expansion at one point. After warm-up it is fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Singles
from clbart._sampler.derivatives import blank_derivatives, derivatives, pair
from clbart._sampler.jit import inlined, reduction, step
from clbart._sampler.likelihood import combine, copy
from clbart._sampler.model import Cells, Model, Size, aligned
from clbart._sampler.state import State
from clbart._sampler.totals import CASES, NO_RULE, Totals, has_cells, leaf_total
from clbart._sampler.trees import Forest, sum_in_leaf

RUN = 4096
"""Single-precision sums are carried over to double precision after this many cells."""


class Surrogate(NamedTuple):
    """The anchor (τ⁰, β⁰), and the `Derivatives` there."""

    tau: Floats  # (terms, cells)
    beta: Floats  # (confounders,)
    tau_score: Floats
    tau_information: Floats
    cross_information: Floats
    beta_score: Floats
    beta_information: Floats
    pair_information: Floats


class Working(NamedTuple):
    """The surrogate in one term's τ, given all else: a weighted Gaussian regression.

    The tree moves' sums are in single precision, for twice the cells in a vector instruction. The
    residual is recomputed in double precision in every sweep, so rounding does not build up.
    """

    anchor: Floats  # τ⁰, (cells,)
    curvature: Floats  # the information, in double precision
    score: Floats  # at τ⁰, and at the current β and other terms
    residual: Singles  # the score at the current τ
    information: Singles
    certain: Floats  # (1,): information that only `min_leaf` cases or more can hold
    totals: Totals | None  # If the cells are a sample, this has the score at τ⁰ of all the cells.
    term: int


class Conditionals(NamedTuple):
    """What each term's `Working` is made from. One term is at work at a time."""

    given_beta: Floats  # the score at τ⁰ and the current β, (terms, cells)
    beta: Floats  # that β, and last NaN if ``given_beta`` is of another surrogate
    distance: Singles  # τ − τ⁰, (terms, cells)
    pair_information: Singles  # (pairs, cells)
    score: Floats  # (cells,)
    residual: Singles  # (cells,)
    information: Singles  # (terms, cells)
    certain: Floats  # (terms,)
    totals: Totals | None


def blank_surrogate(size: Size) -> Surrogate:
    """Return a `Surrogate` that is all zero."""
    zeros = blank_derivatives(size.terms, size.coefficients, size.cells)
    return Surrogate(zeros.tau_score.copy(), zeros.beta_score.copy(), *zeros)


def new_conditionals(size: Size, totals: Totals | None) -> Conditionals:
    """Allocate the `Conditionals`, which `prepare` then fills from a surrogate."""
    shape = (size.terms, size.cells)
    return Conditionals(
        np.zeros(shape),
        np.full(size.coefficients + 1, np.nan),
        np.zeros(shape, np.float32),
        np.zeros((size.terms * (size.terms - 1) // 2, size.cells), np.float32),
        aligned((size.cells,)),
        aligned((size.cells,), np.float32),
        aligned(shape, np.float32),
        np.zeros(size.terms),
        totals,
    )


def expand(model: Model, state: State) -> Surrogate:
    """Return the second-order expansion at the current state."""
    return Surrogate(state.tau, state.beta, *derivatives(model.sets, state.beta, state.tau)[1])


def prepare(surrogate: Surrogate, conditionals: Conditionals, model: Model) -> None:
    """Bring all that is derived from the information into line with a new surrogate."""
    # The floor keeps weighted means defined, and single precision clear of subnormal numbers.
    # Rounding up keeps the surrogate concave where θ and the level of τ cannot be told apart.
    conditionals.information[:] = np.maximum(surrogate.tau_information * (1 + 1e-7), 1e-20)
    surrogate.tau_information[:] = conditionals.information
    conditionals.pair_information[:], conditionals.beta[-1] = surrogate.pair_information, np.nan
    for k, information in enumerate(surrogate.tau_information):
        most_in_a_case = (information / model.cells.cases).max()
        conditionals.certain[k] = model.prior.min_leaf * most_in_a_case + 1e-4 * information.sum()


def set_leaf_information(surrogate: Surrogate, state: State) -> None:
    """Give every leaf its information under a new surrogate."""
    for k, information in enumerate(surrogate.tau_information):
        for tree, size, label, _ in zip(*(array[k] for array in state.forests), strict=True):
            tree["information"][:size] = np.bincount(label, information, minlength=size)


def curvature_error(surrogate: Surrogate, exact: Surrogate, state: State) -> float:
    """Return the largest factor by which the surrogate misses the precision of a leaf's τ."""
    worst = 1.0
    for k, labels in enumerate(state.forests.label):
        of_wide = (state.forests.width[k] ** 2).sum()
        prior = 1.0 / (len(labels) * state.scalars["sigma"][k] ** 2 + of_wide)
        for label in labels:
            assumed, actual = (
                np.bincount(label, x.tau_information[k]) + prior for x in (surrogate, exact)
            )
            worst = max(worst, (assumed / actual).max(), (actual / assumed).max())
    return worst


@step
def condition_on_beta(
    surrogate: Surrogate, beta: Floats, shift: Floats, conditionals: Conditionals
) -> None:
    """Compute the score in τ at τ⁰ and this β, unless it is at hand. ``shift`` is scratch."""
    moved = np.isnan(conditionals.beta[-1])
    for j in range(len(beta)):
        moved |= beta[j] != conditionals.beta[j]
        conditionals.beta[j], shift[j] = beta[j], beta[j] - surrogate.beta[j]
    conditionals.beta[-1] = 0.0
    for k in range(len(conditionals.given_beta) if moved else 0):
        score, at_anchor = conditionals.given_beta[k], surrogate.tau_score[k]
        combine(surrogate.cross_information[k], shift, score)
        for i in range(len(score)):
            score[i] = at_anchor[i] - score[i]


@step
def set_distance(surrogate: Surrogate, k: int, tau: Floats, conditionals: Conditionals) -> None:
    """Note how far term k is from its anchor, if there are others to feel that."""
    distance, anchor = conditionals.distance[k], surrogate.tau[k]
    for i in range(len(tau) if len(surrogate.tau) > 1 else 0):
        distance[i] = tau[i] - anchor[i]


@step
def condition_on_terms(surrogate: Surrogate, k: int, conditionals: Conditionals) -> None:
    """Compute term k's score at its τ⁰, with the other terms at their distances."""
    score = conditionals.score
    copy(conditionals.given_beta[k], score)
    for other in range(len(surrogate.tau)):
        if other != k:
            information = conditionals.pair_information[pair(k, other)]
            distance = conditionals.distance[other]
            for i in range(len(score)):
                score[i] -= information[i] * distance[i]


@inlined
def working_of(surrogate: Surrogate, conditionals: Conditionals, k: int) -> Working:
    """Return a view of term k's regression."""
    return Working(
        surrogate.tau[k],
        surrogate.tau_information[k],
        conditionals.score,
        conditionals.residual,
        conditionals.information[k],
        conditionals.certain[k : k + 1],
        conditionals.totals,
        k,
    )


@step
def score_of_all(working: Working, tree: Array, leaf: int) -> float:
    """Return a leaf's score at τ⁰ in all the data if the cells are a sample, and otherwise 0."""
    return leaf_total(working.totals, working.term, tree, leaf, NO_RULE)


@step
def linear_term(working: Working, forest: Forest, wide: bool) -> float:
    """Return the surrogate log-likelihood's part from `score_of_all`: Σ μ·score over the leaves.

    The ``wide`` trees may be left out.
    """
    total = 0.0
    for m in range(len(forest.size) if has_cells(working.totals) else 0):
        tree = forest.leaves[m, : forest.size[m]]
        for leaf in range(len(tree) if wide or not forest.width[m] else 0):
            total += tree[leaf].value * score_of_all(working, tree, leaf)
    return total


@step
def has_enough_cases(
    working: Working, cells: Cells, tree: Array, label: Bytes, leaf: int, least: float
) -> bool:
    """Say whether a leaf has ``least`` cases in all the data, even if ``cells`` is a sample."""
    if sum_in_leaf(cells.cases, label, leaf) >= least:
        return True
    return leaf_total(working.totals, CASES, tree, leaf, NO_RULE) >= least


@reduction
def set_residual(working: Working, tau: Floats) -> float:
    """Compute the residual at a term's τ, and return the surrogate log-likelihood there."""
    total = 0.0
    for i in range(len(tau)):
        distance = tau[i] - working.anchor[i]
        pull = working.curvature[i] * distance
        working.residual[i] = working.score[i] - pull
        total += distance * (working.score[i] - 0.5 * pull)
    return total


@step
def evidence_ratio(
    leaf: Any, score: float, information: float, variance: float
) -> tuple[float, float]:
    """Compare a leaf's likelihood, with μ ~ Normal(0, variance) integrated out, at new sums.

    Returns (a, b) for a ratio of exp(a)·√b, so that a move needs one exp and no log. An absent
    leaf has sums of zero.
    """
    old, new = 1.0 + variance * leaf.information, 1.0 + variance * information
    return 0.5 * variance * (score * score / new - leaf.score * leaf.score / old), old / new
