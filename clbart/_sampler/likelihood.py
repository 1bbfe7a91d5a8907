"""The conditional logistic likelihood.

With controls stored as differences from their case, a set's log-likelihood is
−log(1 + Σ exp(offset + τ·z)), where the *offset* of a row is xβ plus any offset of the user's, and
τ·z is summed over the terms.
"""

import math

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.model import MAX_TERMS, SPLINES_A_DATE, Sets, Trend

TILE = 512
"""Sets or rows handled at a time, so that running sums stay in the first-level cache."""

TILE_SHAPE = (4 + MAX_TERMS, TILE)

_RUN = 128

OVERFLOW = math.exp(elementary.EXP_LIMIT - 1)
"""A denominator above this may hold a clamped term, and is computed again the slow way."""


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
        for j in range(0, len(coefficients) - 3, 4):
            w, x = columns[j, start:], columns[j + 1, start:]
            y, z = columns[j + 2, start:], columns[j + 3, start:]
            a, b, c, d = (
                coefficients[j],
                coefficients[j + 1],
                coefficients[j + 2],
                coefficients[j + 3],
            )
            for i in range(len(part)):
                part[i] = part[i] + a * w[i] + b * x[i] + c * y[i] + d * z[i]
        for j in range(len(coefficients) // 4 * 4, len(coefficients)):
            w, a = columns[j, start:], coefficients[j]
            for i in range(len(part)):
                part[i] += a * w[i]


@step
def _add_trend(trend: Trend, coefficients: Floats, of_date: Floats, out: Floats) -> None:
    for date in range(len(trend.first)):
        of_date[date] = 0.0
        for j in range(SPLINES_A_DATE):
            of_date[date] += trend.values[date, j] * coefficients[trend.first[date] + j]
    for i in range(len(trend.date)):
        out[i] += of_date[trend.date[i]]


@step
def set_offset(sets: Sets, beta: Floats, of_pattern: Floats, out: Floats) -> None:
    """Compute every row's offset. ``of_pattern`` has room for each pattern and date."""
    by_pattern = len(sets.case_pattern) > 0
    dense, patterns = sets.confounders.shape
    combine(sets.confounders, beta[:dense], of_pattern[:patterns] if by_pattern else out)
    if by_pattern:
        _add_trend(sets.trend, beta[dense:], of_pattern[patterns:], of_pattern)
        # The cases' values wait in slot 0, which is done last.
        for i in range(len(sets.case_pattern)):
            out[i] = of_pattern[sets.case_pattern[i]]
        for slot in range(len(sets.slot_start) - 2, -1, -1):
            first, last = sets.slot_start[slot], sets.slot_start[slot + 1]
            rows, patterns = out[first:last], sets.control_pattern[first:last]
            for i in range(len(rows)):
                rows[i] = of_pattern[patterns[i]] - out[i]
    for row in range(len(sets.offset)):
        out[row] += sets.offset[row]


@step
def _log_denominator(sets: Sets, offset: Floats, tau: Floats, i: int) -> float:
    """Return minus the log-likelihood of set i, safely for any linear predictor."""
    largest, total = 0.0, 1.0
    for slot in range(len(sets.slot_start) - 1):
        row = sets.slot_start[slot] + i
        if row >= sets.slot_start[slot + 1]:
            break
        predictor = offset[row]
        for k in range(len(tau)):
            predictor += tau[k, sets.cell[i]] * sets.exposures[k, row]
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
    """Compute 1 + Σ exp(offset + τ·z) for a tile of sets."""
    cell, others, reduced, scale = sets.cell[start:], scratch[1], scratch[2], scratch[3]
    for k in range(len(tau)):
        of_cell, of_set = tau[k], scratch[4 + k]
        for i in range(len(out)):
            of_set[i] = of_cell[np.uint64(cell[i])]
    for i in range(len(out)):
        out[i] = 1.0
    for slot in range(len(sets.slot_start) - 1):
        first = sets.slot_start[slot] + start
        length = min(len(out), sets.slot_start[slot + 1] - first)
        if length <= 0:
            break
        offsets = offset[first:]
        if len(tau) > 1:
            copy(offsets[:length], others)
            offsets = others
        for k in range(1, len(tau)):
            of_set, exposure = scratch[4 + k], sets.exposures[k, first:]
            for i in range(length):
                others[i] += of_set[i] * exposure[i]
        of_set, exposure = scratch[4], sets.exposures[0, first:]
        for i in range(length):
            reduced[i], scale[i] = elementary.reduce_exponent(offsets[i] + of_set[i] * exposure[i])
        for i in range(length):
            out[i] += elementary.exp_of_reduced(reduced[i]) * scale[i]


@step
def _take_logs(sets: Sets, offset: Floats, tau: Floats, start: int, out: Floats) -> None:
    """Turn a tile's denominators into log-likelihoods."""
    overflowed = 0
    for i in range(len(out)):
        overflowed += not out[i] < OVERFLOW
        out[i] = -elementary.log(out[i])
    if overflowed:
        for i in range(len(out)):
            out[i] = -_log_denominator(sets, offset, tau, start + i)


@reduction
def _log_product(denominators: Floats, weight: Floats) -> float:
    """Sum logs with one log for each run of sets; NaN if its weights differ or it overflows."""
    total, weighted = 0.0, 0
    for start in range(0, len(weight), _RUN):
        terms, weights, product = denominators[start : start + _RUN], weight[start:], 1.0
        for i in range(len(terms)):
            product *= terms[i]
            weighted += weights[i] != weights[0]
        if weighted or not product < OVERFLOW:
            return np.nan
        total += weights[0] * math.log(product)
    return total


@step
def log_likelihood(sets: Sets, beta: Floats, offset: Floats, tau: Floats, scratch: Floats) -> float:
    """Return the weighted log-likelihood, given τ (terms, cells) and scratch of TILE_SHAPE."""
    total = sets.tilt.constant + dot(sets.tilt.beta, beta)
    for k in range(len(tau)):
        total += dot(sets.tilt.tau[k], tau[k])
    for start in range(0, len(sets.weight), TILE):
        weight = sets.weight[start : start + TILE]
        terms = scratch[0, : len(weight)]
        _denominators(sets, offset, tau, start, terms, scratch)
        tile = -_log_product(terms, weight)
        if math.isnan(tile):
            _take_logs(sets, offset, tau, start, terms)
            tile = dot(weight, terms)
        total += tile
    return total


@step
def log_likelihood_by_group(
    sets: Sets, offset: Floats, tau: Floats, group: Ints, scratch: Floats, out: Floats
) -> None:
    """Total by each cell's ``group`` the part of the log-likelihood that depends on τ."""
    for g in range(len(out)):
        out[g] = 0.0
    for k in range(len(tau)):
        for i in range(sets.tilt.tau.shape[1]):
            out[group[i]] += sets.tilt.tau[k, i] * tau[k, i]
    for start in range(0, len(sets.weight), TILE):
        weight, cell = sets.weight[start : start + TILE], sets.cell[start:]
        terms = scratch[0, : len(weight)]
        _denominators(sets, offset, tau, start, terms, scratch)
        _take_logs(sets, offset, tau, start, terms)
        for i in range(len(weight)):
            out[group[cell[i]]] += weight[i] * terms[i]


@kernel
def _set_offset(sets: Sets, beta: Floats, of_pattern: Floats, out: Floats) -> None:
    set_offset(sets, beta, of_pattern, out)


def offsets(sets: Sets, beta: Floats) -> Floats:
    """Return every row's offset."""
    out = np.empty(sets.exposures.shape[1])
    _set_offset(sets, beta, np.empty(sets.confounders.shape[1] + len(sets.trend.first)), out)
    return out
