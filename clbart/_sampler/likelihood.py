"""The conditional logistic likelihood and its derivatives.

With controls stored as differences from their case, a set's log-likelihood is
−log(1 + Σ exp(offset + τ·z)), where the *offset* of a row is xβ.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.model import Floats, Sets

TILE = 512
"""Sets or rows handled at a time, so that running sums stay in the first-level cache."""

TILE_SHAPE = (4, TILE)

_RUN = 128

OVERFLOW = math.exp(elementary.EXP_LIMIT - 1)
"""A denominator above this may hold a clamped term, and is computed again the slow way."""


class Derivatives(NamedTuple):
    """The score and information in each cell's τ and in β."""

    tau_score: Floats  # (cells,)
    tau_information: Floats  # (cells,)
    cross_information: Floats  # (confounders, cells)
    beta_score: Floats  # (confounders,)
    beta_information: Floats  # (confounders, confounders)


@reduction
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@step
def copy(source: Floats, target: Floats) -> None:
    """Copy a vector; slice assignment would allocate."""
    for i in range(len(source)):
        target[i] = source[i]


@step
def combine(columns: Floats, coefficients: Floats, out: Floats) -> None:
    """Set ``out`` to Σⱼ coefficients[j]·columns[j]."""
    for start in range(0, len(out), TILE):
        part = out[start : start + TILE]
        for i in range(len(part)):
            part[i] = 0.0
        for j in range(0, len(coefficients) - 1, 2):
            first, second = columns[j, start:], columns[j + 1, start:]
            a, b = coefficients[j], coefficients[j + 1]
            for i in range(len(part)):
                part[i] = part[i] + a * first[i] + b * second[i]
        if len(coefficients) % 2:
            last, c = columns[-1, start:], coefficients[-1]
            for i in range(len(part)):
                part[i] += c * last[i]


@step
def _log_denominator(sets: Sets, offset: Floats, tau: float, i: int) -> float:
    """Return minus the log-likelihood of set i, safely for any linear predictor."""
    largest, total = 0.0, 1.0
    for slot in range(len(sets.slot_start) - 1):
        row = sets.slot_start[slot] + i
        if row >= sets.slot_start[slot + 1]:
            break
        predictor = offset[row] + tau * sets.exposure[row]
        if predictor > largest:
            total = total * math.exp(largest - predictor) + 1.0
            largest = predictor
        else:
            total += math.exp(predictor - largest)
    return largest + math.log(total)


@step
def _denominators(
    sets: Sets, offset: Floats, tau: Floats, start: int, out: Floats, scratch: Floats
) -> None:
    """Compute 1 + Σ exp(offset + τ·z) for a tile of sets, and leave their τ in scratch[1]."""
    cell, set_tau, reduced, scale = sets.cell[start:], scratch[1], scratch[2], scratch[3]
    for i in range(len(out)):
        set_tau[i] = tau[np.uint64(cell[i])]
        out[i] = 1.0
    for slot in range(len(sets.slot_start) - 1):
        first = sets.slot_start[slot] + start
        length = min(len(out), sets.slot_start[slot + 1] - first)
        if length <= 0:
            break
        offsets, exposures = offset[first:], sets.exposure[first:]
        for i in range(length):
            predictor = offsets[i] + set_tau[i] * exposures[i]
            reduced[i], scale[i] = elementary.reduce_exponent(predictor)
        for i in range(length):
            out[i] += elementary.exp_of_reduced(reduced[i]) * scale[i]


@step
def _take_logs(sets: Sets, offset: Floats, start: int, out: Floats, set_tau: Floats) -> None:
    """Turn a tile's denominators into log-likelihoods."""
    overflowed = 0
    for i in range(len(out)):
        overflowed += not out[i] < OVERFLOW
        out[i] = -elementary.log(out[i])
    if overflowed:
        for i in range(len(out)):
            out[i] = -_log_denominator(sets, offset, set_tau[i], start + i)


@reduction
def _log_product(denominators: Floats, weight: Floats) -> float:
    """Sum logs with one log for each run of sets; NaN if a set has a weight or a run overflows."""
    total, weighted = 0.0, 0
    for start in range(0, len(weight), _RUN):
        terms, weights, product = denominators[start : start + _RUN], weight[start:], 1.0
        for i in range(len(terms)):
            product *= terms[i]
            weighted += weights[i] != 1.0
        if weighted or not product < OVERFLOW:
            return np.nan
        total += math.log(product)
    return total


@step
def log_likelihood(sets: Sets, offset: Floats, tau: Floats, scratch: Floats) -> float:
    """Return the weighted log-likelihood, given each cell's τ and scratch of TILE_SHAPE."""
    total = 0.0
    for start in range(0, len(sets.weight), TILE):
        weight = sets.weight[start : start + TILE]
        terms = scratch[0, : len(weight)]
        _denominators(sets, offset, tau, start, terms, scratch)
        tile = -_log_product(terms, weight)
        if math.isnan(tile):
            _take_logs(sets, offset, start, terms, scratch[1])
            tile = dot(weight, terms)
        total += tile
    return total


@kernel
def pointwise(sets: Sets, beta: Floats, tau: Floats) -> Floats:
    """Return log P(case) as (draws, sets), from β (draws, confounders) and τ (draws, cells)."""
    out = np.empty((len(beta), len(sets.weight)))
    offset, scratch = np.empty(len(sets.exposure)), np.empty(TILE_SHAPE)
    for draw in range(len(beta)):
        combine(sets.confounders, beta[draw], offset)
        for start in range(0, len(sets.weight), TILE):
            terms = out[draw, start : start + TILE]
            _denominators(sets, offset, tau[draw], start, terms, scratch)
            _take_logs(sets, offset, start, terms, scratch[1])
    return out


def derivatives(sets: Sets, beta: Floats, tau: Floats) -> Derivatives:
    """Return the score and information at β and the cells' τ.

    Each is a mean or covariance under the probabilities within a set. The sums avoid BLAS, whose
    results depend on its number of threads.
    """
    owner = np.arange(len(sets.exposure)) - np.repeat(
        sets.slot_start[:-1], np.diff(sets.slot_start)
    )
    log_case = pointwise(sets, beta[None], tau[None])[0]
    predictor = np.einsum("j,jr->r", beta, sets.confounders) + tau[sets.cell][owner] * sets.exposure
    control, case = np.exp(predictor + log_case[owner]), np.exp(log_case)  # their probabilities
    columns = [sets.exposure, *sets.confounders]
    mean = np.array([np.bincount(owner, control * column) for column in columns])
    centred = np.array([column - m[owner] for column, m in zip(columns, mean, strict=True)])
    control *= sets.weight[owner]
    case *= sets.weight

    def by_cell(values: Floats) -> Floats:
        return np.bincount(sets.cell, values, minlength=len(tau)).astype(float)

    weighted_z = control * centred[0]
    with_z = np.array(
        [
            by_cell(np.bincount(owner, weighted_z * column) + case * mean[0] * m)
            for column, m in zip(centred, mean, strict=True)
        ]
    )
    information = np.empty((len(beta), len(beta)))
    for j in range(len(beta)):
        information[j] = np.einsum("kr,r->k", centred[1:], control * centred[j + 1])
        information[j] += np.einsum("ks,s->k", mean[1:], case * mean[j + 1])
    return Derivatives(
        tau_score=-by_cell(sets.weight * mean[0]),
        tau_information=with_z[0],
        cross_information=with_z[1:],
        beta_score=-np.einsum("ks,s->k", mean[1:], sets.weight),
        beta_information=information,
    )
