"""The quadratic surrogate of the log-likelihood, in every term's τ in all cells and in β together.

Its anchor, score and information are the means of those quantities over some warm-up draws,
which fits the posterior's bulk better than an expansion at one point. After warm-up it is fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._sampler.derivatives import blank_derivatives, derivatives, pair
from clbart._sampler.jit import inlined, reduction, step
from clbart._sampler.likelihood import combine, copy
from clbart._sampler.model import Floats, Model, Singles, Size
from clbart._sampler.state import State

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


class Conditionals(NamedTuple):
    """What each term's `Working` is made from. One term is at work at a time."""

    given_beta: Floats  # the score at τ⁰ and the current β, (terms, cells)
    score: Floats  # (cells,)
    residual: Singles  # (cells,)
    information: Singles  # (terms, cells)
    certain: Floats  # (terms,)


def blank_surrogate(size: Size) -> Surrogate:
    """Return zeros of the right shapes."""
    zeros = blank_derivatives(size.terms, size.confounders, size.cells)
    return Surrogate(zeros.tau_score.copy(), zeros.beta_score.copy(), *zeros)


def new_conditionals(size: Size) -> Conditionals:
    """Allocate working space."""
    shape = (size.terms, size.cells)
    return Conditionals(
        np.zeros(shape),
        np.zeros(size.cells),
        np.zeros(size.cells, np.float32),
        np.zeros(shape, np.float32),
        np.zeros(size.terms),
    )


def expand(model: Model, state: State) -> Surrogate:
    """Return the second-order expansion at the current state."""
    return Surrogate(state.tau, state.beta, *derivatives(model.sets, state.beta, state.tau))


def prepare(surrogate: Surrogate, conditionals: Conditionals, model: Model, state: State) -> None:
    """Bring all that is derived from the information into line with a new surrogate."""
    # The floor keeps weighted means defined, and single precision clear of subnormal numbers.
    # Rounding up keeps the surrogate concave where θ and the level of τ cannot be told apart.
    conditionals.information[:] = np.maximum(surrogate.tau_information * (1 + 1e-7), 1e-20)
    surrogate.tau_information[:] = conditionals.information
    for k, information in enumerate(surrogate.tau_information):
        most_in_a_case = (information / model.cells.cases).max()
        conditionals.certain[k] = model.prior.min_leaf * most_in_a_case + 1e-4 * information.sum()
        for tree, size, label in zip(*(array[k] for array in state.forests), strict=True):
            tree["information"][:size] = np.bincount(label, information, minlength=size)


def curvature_error(surrogate: Surrogate, exact: Surrogate, state: State) -> float:
    """Return the largest factor by which the surrogate misses the precision of a leaf's τ."""
    worst = 1.0
    for k, labels in enumerate(state.forests.label):
        prior = 1.0 / (len(labels) * state.scalars["sigma"][k] ** 2)
        for label in labels:
            assumed, actual = (
                np.bincount(label, x.tau_information[k]) + prior for x in (surrogate, exact)
            )
            worst = max(worst, (assumed / actual).max(), (actual / assumed).max())
    return worst


@step
def condition_on_beta(surrogate: Surrogate, beta: Floats, shift: Floats, scores: Floats) -> None:
    """Set ``shift`` to β − β⁰, and ``scores`` to the score in τ at τ⁰ and this β."""
    for j in range(len(beta)):
        shift[j] = beta[j] - surrogate.beta[j]
    for k in range(len(scores)):
        score, at_anchor = scores[k], surrogate.tau_score[k]
        combine(surrogate.cross_information[k], shift, score)
        for i in range(len(score)):
            score[i] = at_anchor[i] - score[i]


@step
def condition_on_terms(
    surrogate: Surrogate, k: int, tau: Floats, given_beta: Floats, score: Floats
) -> None:
    """Set ``score`` to term k's score at its τ⁰, with the other terms at ``tau``."""
    copy(given_beta[k], score)
    for other in range(len(tau)):
        if other != k:
            information = surrogate.pair_information[pair(k, other)]
            now, anchor = tau[other], surrogate.tau[other]
            for i in range(len(score)):
                score[i] -= information[i] * (now[i] - anchor[i])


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
    )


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
