"""The quadratic surrogate of the log-likelihood, in all cells' τ and in β together.

Its anchor, score and information are the means of those quantities over some warm-up draws,
which fits the posterior's bulk better than an expansion at one point. After warm-up it is fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from clbart._sampler.jit import reduction, step
from clbart._sampler.likelihood import combine, derivatives
from clbart._sampler.model import Floats, Model, Singles
from clbart._sampler.state import State

RUN = 4096
"""Single-precision sums are carried over to double precision after this many cells."""


class Surrogate(NamedTuple):
    """The anchor (τ⁰, β⁰), and the score and information there."""

    tau: Floats  # (cells,)
    beta: Floats  # (confounders,)
    tau_score: Floats
    tau_information: Floats
    cross_information: Floats  # (confounders, cells)
    beta_score: Floats
    beta_information: Floats


class Working(NamedTuple):
    """The surrogate given β, as the tree moves see it: a weighted Gaussian regression.

    The moves' sums are in single precision, for twice the cells in a vector instruction. The
    residual is recomputed in double precision in every sweep, so rounding does not build up.
    """

    score: Floats  # at τ⁰ and the current β, (cells,)
    residual: Singles  # the score at the current τ
    information: Singles
    certain: Floats  # (1,): information that only `min_leaf` cases or more can hold


def blank_surrogate(model: Model) -> Surrogate:
    """Return zeros of the right shapes."""
    p, cells = len(model.sets.confounders), len(model.cells.cases)
    shapes = [(cells,), (p,), (cells,), (cells,), (p, cells), (p,), (p, p)]
    return Surrogate._make(np.zeros(shape) for shape in shapes)


def expand(model: Model, state: State) -> Surrogate:
    """Return the second-order expansion at the current state."""
    return Surrogate(state.tau, state.beta, *derivatives(model.sets, state.beta, state.tau))


def prepare(surrogate: Surrogate, working: Working, model: Model, state: State) -> None:
    """Bring all that is derived from the information into line with a new surrogate."""
    # The floor keeps weighted means defined, and single precision clear of subnormal numbers.
    working.information[:] = np.maximum(surrogate.tau_information, 1e-20)
    information = surrogate.tau_information
    information[:] = working.information
    most_in_a_case = (information / model.cells.cases).max()
    working.certain[0] = model.prior.min_leaf * most_in_a_case + 1e-4 * information.sum()
    forest = state.forest
    for tree, size, label in zip(forest.leaves, forest.size, forest.label, strict=True):
        tree["information"][:size] = np.bincount(label, information, minlength=size)


def curvature_error(surrogate: Surrogate, exact: Surrogate, state: State) -> float:
    """Return the largest factor by which the surrogate misses the precision of a leaf's τ."""
    prior = 1.0 / (len(state.forest.size) * state.scalars["sigma"][0] ** 2)
    worst = 1.0
    for label in state.forest.label:
        assumed, actual = (
            np.bincount(label, x.tau_information) + prior for x in (surrogate, exact)
        )
        worst = max(worst, (assumed / actual).max(), (actual / assumed).max())
    return worst


@step
def condition_on(surrogate: Surrogate, beta: Floats, shift: Floats, score: Floats) -> None:
    """Set ``shift`` to β − β⁰, and ``score`` to the score in τ at τ⁰ and this β."""
    for j in range(len(beta)):
        shift[j] = beta[j] - surrogate.beta[j]
    combine(surrogate.cross_information, shift, score)
    for i in range(len(score)):
        score[i] = surrogate.tau_score[i] - score[i]


@reduction
def set_residual(surrogate: Surrogate, working: Working, tau: Floats) -> float:
    """Compute the residual at τ, and return the surrogate log-likelihood there, given β."""
    total = 0.0
    for i in range(len(tau)):
        distance = tau[i] - surrogate.tau[i]
        pull = surrogate.tau_information[i] * distance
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
