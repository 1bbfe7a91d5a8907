"""The likelihood's score and information: means and covariances within sets.

The sums avoid BLAS, whose results depend on its number of threads.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._sampler.jit import kernel, step
from clbart._sampler.likelihood import copy, dot, offsets
from clbart._sampler.model import SPLINES_A_DATE, Sets

_SETS_A_TILE = 64


class Derivatives(NamedTuple):
    """The score and information in each cell's τ and in β."""

    tau_score: Floats  # (terms, cells)
    tau_information: Floats  # (terms, cells)
    cross_information: Floats  # (terms, confounders, cells)
    beta_score: Floats  # (confounders,)
    beta_information: Floats  # (confounders, confounders)
    pair_information: Floats  # between two terms, (pairs, cells); see `pair`


def blank_derivatives(terms: int, confounders: int, cells: int) -> Derivatives:
    """Return `Derivatives` that are all zero."""
    p, pairs = confounders, terms * (terms - 1) // 2
    shapes = [(terms, cells), (terms, cells), (terms, p, cells), (p,), (p, p), (pairs, cells)]
    return Derivatives._make(np.zeros(shape) for shape in shapes)


@step
def pair(k: int, other: int) -> int:
    """Number a pair of different terms, in the order of a lower triangle's rows."""
    return max(k, other) * (max(k, other) - 1) // 2 + min(k, other)


class _Tile(NamedTuple):
    """Some sets written out slot by slot, the cases first. A row that a set lacks has no chance."""

    values: Floats  # z and x, (columns, entries)
    chance: Floats  # (entries,)
    sums: Floats  # (_SETS_A_TILE,)


@step
def _gather(
    sets: Sets, offset: Floats, tau: Floats, start: int, count: int, slots: int, tile: _Tile
) -> None:
    """Write out the rows of ``count`` sets, with their predictors in place of their chances."""
    terms, by_pattern = len(tau), len(sets.case_pattern) > 0
    for slot in range(slots):
        first = sets.slot_start[max(slot - 1, 0)] + start
        length = min(count, sets.slot_start[slot] - first)
        predictor = tile.chance[slot * count :]
        for i in range(count):
            predictor[i] = offset[first + i] if i < length else -np.inf if slot else 0.0
        for j in range(len(tile.values)):
            values = tile.values[j, slot * count :]
            for i in range(max(length, 0), count):
                values[i] = 0.0
            if j < terms:
                for i in range(length):
                    values[i] = sets.exposures[j, first + i]
                    predictor[i] += tau[j, sets.cell[start + i]] * values[i]
            elif by_pattern:
                column, own = sets.confounders[j - terms], sets.case_pattern[start:]
                patterns = sets.control_pattern[first:]
                for i in range(length):
                    values[i] = column[patterns[i]] - column[own[i]]
            else:
                copy(sets.confounders[j - terms, first : first + max(length, 0)], values)


@step
def _sum_products(left: Floats, right: Floats, slots: int, out: Floats) -> None:
    """Sum products over each set's rows."""
    for i in range(len(out)):
        out[i] = 0.0
    for slot in range(slots):
        one, other = left[slot * len(out) :], right[slot * len(out) :]
        for i in range(len(out)):
            out[i] += one[i] * other[i]


@step
def _to_chances(weight: Floats, slots: int, chance: Floats) -> float:
    """Turn predictors into chances, and return the log-likelihood."""
    loglik, count = 0.0, len(weight)
    for i in range(count):
        largest = total = 0.0
        for entry in range(i, slots * count, count):
            largest = max(largest, chance[entry])
        for entry in range(i, slots * count, count):
            chance[entry] = math.exp(chance[entry] - largest)
            total += chance[entry]
        for entry in range(i, slots * count, count):
            chance[entry] /= total
        loglik -= weight[i] * (largest + math.log(total))
    return loglik


@step
def _add_tile(weight: Floats, cell: Ints, slots: int, tile: _Tile, out: Derivatives) -> None:
    """Centre the columns and scale them, so that their products sum to the information."""
    count, terms = len(weight), len(out.tau_score)
    mean, chance = tile.sums[:count], tile.chance[: slots * count]
    for j in range(len(tile.values)):
        _sum_products(chance, tile.values[j], slots, mean)
        for slot in range(slots):
            values = tile.values[j, slot * count :]
            for i in range(count):
                values[i] -= mean[i]
        if j >= terms:
            out.beta_score[j - terms] -= dot(weight, mean)
        for i in range(count if j < terms else 0):
            out.tau_score[j, cell[i]] -= weight[i] * mean[i]
    for entry in range(len(chance)):
        chance[entry] = math.sqrt(chance[entry] * weight[entry % count])
    for j in range(len(tile.values)):
        values = tile.values[j, : len(chance)]
        for entry in range(len(values)):
            values[entry] *= chance[entry]
        for other in range(terms, j + 1):
            out.beta_information[j - terms, other - terms] += dot(values, tile.values[other])
        for k in range(min(j + 1, terms)):
            _sum_products(values, tile.values[k], slots, mean)
            of_cell = out.tau_information[k]
            if j != k:
                is_term = j < terms
                of_cell = (
                    out.pair_information[pair(j, k)]
                    if is_term
                    else out.cross_information[k, j - terms]
                )
            for i in range(count):
                of_cell[np.uint64(cell[i])] += mean[i]


@step
def _date_of(sets: Sets, i: int, slot: int) -> np.int64:
    """Return the date of set i's case, in slot 0, or of one of its controls; −1 if it has none."""
    if not slot:
        return np.int64(sets.trend.date[sets.case_pattern[i]])
    row = sets.slot_start[slot - 1] + i
    if row >= sets.slot_start[slot]:
        return np.int64(-1)
    return np.int64(sets.trend.date[sets.control_pattern[row]])


@step
def _add_trend(
    sets: Sets, start: int, count: int, slots: int, tile: _Tile, out: Derivatives
) -> None:
    """Add the trend's columns, once `_add_tile` has centred and scaled the others.

    A set's dates lie within a month, so they have only a few neighbouring columns between them.
    """
    trend, terms, dense = sets.trend, len(out.tau_score), len(sets.confounders)
    for i in range(count):
        weight, cell = sets.weight[start + i], sets.cell[start + i]
        low, high = len(out.beta_score), 0
        for slot in range(slots):
            date = _date_of(sets, start + i, slot)
            if date >= 0:
                low = min(low, trend.first[date])
                high = max(high, trend.first[date])
        sums = tile.sums[: high - low + SPLINES_A_DATE]  # of weight × chance × each column
        for a in range(len(sums)):
            sums[a] = 0.0
        for slot in range(slots):
            date, entry = _date_of(sets, start + i, slot), slot * count + i
            for a in range(SPLINES_A_DATE if date >= 0 else 0):
                j = dense + trend.first[date] + a
                scaled = tile.chance[entry] * trend.values[date, a]
                sums[j - dense - low] += tile.chance[entry] * scaled
                out.beta_score[j] += 0.0 if slot else weight * trend.values[date, a]
                information = out.beta_information[j]
                for k in range(terms):
                    out.cross_information[k, j, cell] += scaled * tile.values[k, entry]
                for other in range(dense):
                    information[other] += scaled * tile.values[terms + other, entry]
                for b in range(a + 1):
                    information[j - a + b] += scaled * tile.chance[entry] * trend.values[date, b]
        for a in range(len(sums)):
            out.beta_score[dense + low + a] -= sums[a]
            for b in range(a + 1):
                out.beta_information[dense + low + a, dense + low + b] -= sums[a] * sums[b] / weight


@kernel
def _accumulate(sets: Sets, offset: Floats, tau: Floats, tile: _Tile, out: Derivatives) -> float:
    loglik, start, slots = 0.0, 0, len(sets.slot_start)
    while start < len(sets.weight):
        while sets.slot_start[slots - 2] + start >= sets.slot_start[slots - 1]:
            slots -= 1
        count = min(len(sets.weight) - start, _SETS_A_TILE, len(tile.chance) // slots)
        weight = sets.weight[start : start + count]
        _gather(sets, offset, tau, start, count, slots, tile)
        loglik += _to_chances(weight, slots, tile.chance)
        _add_tile(weight, sets.cell[start:], slots, tile, out)
        if len(sets.trend.first):
            _add_trend(sets, start, count, slots, tile, out)
        start += count
    return loglik


def derivatives(sets: Sets, beta: Floats, tau: Floats) -> tuple[float, Derivatives]:
    """Return the log-likelihood at β and τ (terms, cells), and its score and information."""
    out, tilt = blank_derivatives(len(tau), len(beta), tau.shape[1]), sets.tilt
    entries = max(len(sets.slot_start), 5 * _SETS_A_TILE + 8)
    values = np.empty((len(tau) + len(sets.confounders), entries))
    tile = _Tile(values, np.empty(entries), np.empty(_SETS_A_TILE))
    loglik = _accumulate(sets, offsets(sets, beta), tau, tile, out)
    out.beta_information[:] += np.tril(out.beta_information, -1).T
    if tilt.tau.size:
        out.tau_score[:] += tilt.tau
        out.beta_score[:] += tilt.beta
        loglik += tilt.constant + float((tilt.beta * beta).sum() + (tilt.tau * tau).sum())
    return loglik, out


def among_terms(own: Floats, pairs: Floats) -> Floats:
    """Return the symmetric matrix with a diagonal, and entries for each `pair`."""
    lower = np.zeros((len(own), len(own)))
    lower[np.tril_indices(len(own), -1)] = pairs
    return np.diag(own) + lower + lower.T
