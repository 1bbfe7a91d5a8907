"""The likelihood's score and information: means and covariances within sets.

The sums avoid BLAS, whose results depend on its number of threads.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler.jit import kernel, step
from clbart._sampler.likelihood import offsets, pointwise
from clbart._sampler.model import Floats, Sets


class Derivatives(NamedTuple):
    """The score and information in each cell's τ and in β."""

    tau_score: Floats  # (terms, cells)
    tau_information: Floats  # (terms, cells)
    cross_information: Floats  # (terms, confounders, cells)
    beta_score: Floats  # (confounders,)
    beta_information: Floats  # (confounders, confounders)
    pair_information: Floats  # between two terms, (pairs, cells); see `pair`


def blank_derivatives(terms: int, confounders: int, cells: int) -> Derivatives:
    """Return zeros."""
    p, pairs = confounders, terms * (terms - 1) // 2
    shapes = [(terms, cells), (terms, cells), (terms, p, cells), (p,), (p, p), (pairs, cells)]
    return Derivatives._make(np.zeros(shape) for shape in shapes)


@step
def pair(k: int, other: int) -> int:
    """Number a pair of different terms, in the order of a lower triangle's rows."""
    return max(k, other) * (max(k, other) - 1) // 2 + min(k, other)


@step
def _gather(
    sets: Sets, offset: Floats, tau: Floats, log_case: float, i: int, values: Floats, chance: Floats
) -> int:
    """Write out set i's rows (z, x) and their chances, the case first, and count them."""
    terms, by_day = len(tau), len(sets.case_day) > 0
    for j in range(values.shape[1]):
        values[0, j] = 0.0
    chance[0], size = math.exp(log_case), 1
    while size < len(sets.slot_start) and sets.slot_start[size - 1] + i < sets.slot_start[size]:
        row = sets.slot_start[size - 1] + i
        predictor = offset[row] + log_case
        for k in range(terms):
            values[size, k] = sets.exposures[k, row]
            predictor += tau[k, sets.cell[i]] * values[size, k]
        for j in range(len(sets.confounders)):
            column = sets.confounders[j]
            values[size, terms + j] = (
                column[sets.control_day[row]] - column[sets.case_day[i]] if by_day else column[row]
            )
        chance[size] = math.exp(predictor)
        size += 1
    return size


@step
def _moments(values: Floats, chance: Floats, mean: Floats, covariance: Floats) -> None:
    """Compute the rows' mean, and the lower triangle of their covariance. This centres them."""
    for j in range(len(mean)):
        mean[j] = 0.0
        for row in range(len(values)):
            mean[j] += chance[row] * values[row, j]
        for row in range(len(values)):
            values[row, j] -= mean[j]
        line = covariance[j, : j + 1]
        for k in range(len(line)):
            line[k] = 0.0
        for row in range(len(values)):
            factor, centred = chance[row] * values[row, j], values[row]
            for k in range(len(line)):
                line[k] += factor * centred[k]


@kernel
def _accumulate(
    sets: Sets, offset: Floats, tau: Floats, log_case: Floats, out: Derivatives
) -> None:
    terms, columns = len(tau), len(tau) + len(sets.confounders)
    values, chance = np.empty((len(sets.slot_start), columns)), np.empty(len(sets.slot_start))
    mean, covariance = np.empty(columns), np.empty((columns, columns))
    for i in range(len(sets.weight)):
        size = _gather(sets, offset, tau, log_case[i], i, values, chance)
        _moments(values[:size], chance, mean, covariance)
        weight, cell = sets.weight[i], sets.cell[i]
        for k in range(terms):
            out.tau_score[k, cell] -= weight * mean[k]
            out.tau_information[k, cell] += weight * covariance[k, k]
            for other in range(k):
                out.pair_information[pair(k, other), cell] += weight * covariance[k, other]
        for j in range(columns - terms):
            out.beta_score[j] -= weight * mean[terms + j]
            for k in range(terms):
                out.cross_information[k, j, cell] += weight * covariance[terms + j, k]
            for other in range(j + 1):
                out.beta_information[j, other] += weight * covariance[terms + j, terms + other]


def derivatives(sets: Sets, beta: Floats, tau: Floats) -> Derivatives:
    """Return the score and information at β and τ (terms, cells)."""
    out = blank_derivatives(len(tau), len(beta), tau.shape[1])
    _accumulate(sets, offsets(sets, beta), tau, pointwise(sets, beta[None], tau[None])[0], out)
    out.beta_information[:] += np.tril(out.beta_information, -1).T
    return out


def among_terms(own: Floats, pairs: Floats) -> Floats:
    """Return the symmetric matrix with a diagonal, and entries for each `pair`."""
    lower = np.zeros((len(own), len(own)))
    lower[np.tril_indices(len(own), -1)] = pairs
    return np.diag(own) + lower + lower.T
