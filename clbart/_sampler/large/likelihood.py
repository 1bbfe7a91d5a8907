"""The exact likelihood of all the cases, straight from a chain's trees.

Only the windows are laid out. The cases who share a window and a cell are one *group*, which looks
its rows up there, so a pass reads next to nothing for each case. Nor is τ kept for every cell.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.likelihood import OVERFLOW, TILE, dot, offsets, set_offset
from clbart._sampler.model import BATCH, SPLINES_A_DATE, Groups, Model, Sets, aligned
from clbart._sampler.tree_sums import Sums, new_sums, sum_forest

_BATCH = np.uint32(BATCH)
_OWN_ROWS = 7  # of the tile, before those for the terms


class Point(NamedTuple):
    """What the likelihood depends on."""

    leaves: Array  # LEAF, (terms, trees, leaves)
    size: Ints  # (terms, trees)
    areas: Floats
    beta: Floats


class _Work(NamedTuple):
    """Working space for an exact pass."""

    sums: Sums
    tau: Floats  # of a batch, (terms, cells)
    of_pattern: Floats
    offset: Floats  # (the windows' rows,)
    tile: Floats
    chances: Floats  # (slots,)


@step
def _set_tau(model: Model, point: Point, first: int, count: int, sums: Sums, out: Floats) -> None:
    """Compute every term's τ in some consecutive cells."""
    for k in range(len(out)):
        tau, area = out[k, :count], model.areas.of_cell[first : first + count]
        sum_forest(point.leaves[k], point.size[k], model.cells.bins, first, sums, tau)
        for i in range(len(area)):
            tau[i] += point.areas[k, area[i]]


@kernel
def _tau_of_all(model: Model, point: Point, sums: Sums, out: Floats) -> None:
    _set_tau(model, point, 0, out.shape[1], sums, out)


@step
def _chances(
    windows: Sets, window: int, offset: Floats, tau: Floats, cell: int, out: Floats
) -> float:
    """Find the chance of each row of a window but the first, and return the log denominator."""
    rows, largest = 0, 0.0
    for slot in range(len(out)):
        row = windows.slot_start[slot] + window
        if row >= windows.slot_start[slot + 1]:
            break
        out[slot] = offset[row]
        for k in range(len(tau)):
            out[slot] += tau[k, cell] * windows.exposures[k, row]
        rows, largest = rows + 1, max(largest, out[slot])
    total = math.exp(-largest)
    for slot in range(rows):
        out[slot] = math.exp(out[slot] - largest)
        total += out[slot]
    for slot in range(rows):
        out[slot] /= total
    return largest + math.log(total)


@step
def _predict(
    windows: Sets, window: Array, offset: Floats, tau: Floats, slot: int, out: Floats
) -> None:
    """Compute four slots' predictors from some groups' τ; where one is lacking, any number."""
    last, starts, z = len(windows.slot_start) - 2, windows.slot_start, windows.exposures
    one, two = np.uint64(starts[slot]), np.uint64(starts[min(slot + 1, last)])
    three, four = np.uint64(starts[min(slot + 2, last)]), np.uint64(starts[min(slot + 3, last)])
    end = np.uint64(len(offset) - 1)
    for i in range(len(window)):
        p, q = min(one + window[i], end), min(two + window[i], end)
        r, s = min(three + window[i], end), min(four + window[i], end)
        a, b, c, d = offset[p], offset[q], offset[r], offset[s]
        for k in range(len(tau)):
            t = tau[k, i]
            a, b, c, d = a + t * z[k, p], b + t * z[k, q], c + t * z[k, r], d + t * z[k, s]
        out[0, i], out[1, i], out[2, i], out[3, i] = a, b, c, d


@step
def _denominators(windows: Sets, window: Array, cell: Array, work: _Work) -> None:
    """Compute 1 + Σ exp(offset + τ·z) for a tile of a batch's groups, in the tile's first row."""
    tile, offset, count = work.tile, work.offset, len(window)
    out, scale, predictors, of_group = tile[0], tile[1], tile[2:_OWN_ROWS], tile[_OWN_ROWS:]
    for k in range(len(of_group)):
        of_cell, own = work.tau[k], of_group[k]
        for i in range(count):
            own[i] = of_cell[cell[i] % _BATCH]
    for i in range(count):
        out[i] = 1.0
    for slot in range(len(windows.slot_start) - 1):
        first = windows.slot_start[slot]
        while count and first + window[count - 1] >= windows.slot_start[slot + 1]:
            count -= 1
        if not count:
            break
        if slot % 4 == 0:
            _predict(windows, window[:count], offset, of_group, slot, predictors)
        predictor, reduced = predictors[slot % 4], predictors[4]
        for i in range(count):
            reduced[i], scale[i] = elementary.reduce_exponent(predictor[i])
        for i in range(count):
            out[i] += elementary.exp_of_reduced(reduced[i]) * scale[i]


@reduction
def _two_sums(values: Floats, one: Floats, other: Floats) -> tuple[float, float]:
    with_one = with_other = 0.0
    for i in range(len(values)):
        with_one += values[i] * one[i]
        with_other += values[i] * other[i]
    return with_one, with_other


@kernel
def _log_likelihood(
    model: Model, groups: Groups, point: Point, work: _Work, totals: Floats
) -> float:
    """Return the log-likelihood, and add each term's τ over all the cases to its ``totals``."""
    windows, terms = model.sets, work.tile[0]
    set_offset(windows, point.beta, work.of_pattern, work.offset)
    loglik = groups.tilt.constant + dot(groups.tilt.beta, point.beta)
    for batch in range(len(groups.first) - 1):
        first = batch * BATCH
        cases = model.cells.cases[first : first + BATCH]
        _set_tau(model, point, first, len(cases), work.sums, work.tau)
        for k in range(len(totals)):
            gain, total = _two_sums(work.tau[k, : len(cases)], groups.tilt.tau[k, first:], cases)
            loglik += gain
            totals[k] += total
        for start in range(groups.first[batch], groups.first[batch + 1], TILE):
            window = groups.window[start : min(start + TILE, groups.first[batch + 1])]
            cell, overflowed = groups.cell[start:], 0
            _denominators(windows, window, cell, work)
            for i in range(len(window)):
                overflowed += not terms[i] < OVERFLOW
                terms[i] = elementary.log(terms[i])
            for i in range(len(window) if overflowed else 0):
                own, place = window[i] + 0, cell[i] - first
                terms[i] = _chances(windows, own, work.offset, work.tau, place, work.chances)
            loglik -= dot(terms[: len(window)], groups.weight[start:])
    return loglik


@kernel
def _expect(
    windows: Sets,
    groups: Groups,
    offset: Floats,
    tau: Floats,
    chances: Floats,
    in_row: Floats,
    score: Floats,
) -> None:
    """Add up the cases expected in each row of the windows, and take their z from ``score``."""
    for group in range(len(groups.weight)):
        window, cell = groups.window[group] + 0, groups.cell[group] + 0
        _chances(windows, window, offset, tau, cell, chances)
        for slot in range(len(chances)):
            row = windows.slot_start[slot] + window
            if row >= windows.slot_start[slot + 1]:
                break
            expected = groups.weight[group] * chances[slot]
            in_row[row] += expected
            for k in range(len(tau)):
                score[k, cell] -= expected * windows.exposures[k, row]


def _times_columns(windows: Sets, in_row: Floats) -> Floats:
    """Return the sum over rows of some weights times each column that β multiplies."""
    if not len(windows.case_pattern):
        return np.einsum("jr,r->j", windows.confounders, in_row)
    patterns, trend = windows.confounders.shape[1], windows.trend
    case = np.concatenate([windows.case_pattern[:count] for count in np.diff(windows.slot_start)])
    in_pattern = np.bincount(windows.control_pattern, in_row, patterns)
    in_pattern -= np.bincount(case, in_row, patterns)
    dense = np.einsum("jp,p->j", windows.confounders, in_pattern)
    if not trend.size:
        return dense
    in_date = np.bincount(trend.date, in_pattern, len(trend.first))[:, None] * trend.values
    columns = trend.first[:, None] + np.arange(SPLINES_A_DATE)
    return np.append(dense, np.bincount(columns.ravel(), in_date.ravel()))


class Exact:
    """The log-likelihood, τ and scores of large data, each by a pass over all the cases."""

    def __init__(self, model: Model) -> None:
        assert model.groups
        self._groups, self._model, size = model.groups, model._replace(groups=None), model.size
        self._cases = float(model.cells.cases.sum())
        self._work = _Work(
            new_sums(model.trees),
            tau=aligned((size.terms, min(size.cells, BATCH))),
            of_pattern=np.zeros(size.patterns + len(model.sets.trend.first)),
            offset=np.zeros(size.rows),
            tile=aligned((_OWN_ROWS + size.terms, TILE)),
            chances=np.zeros(len(model.sets.slot_start) - 1),
        )

    def log_likelihood(self, point: Point) -> tuple[float, Floats]:
        """Return the log-likelihood, and each term's mean τ over the cases."""
        totals = np.zeros(len(point.size))
        loglik = _log_likelihood(self._model, self._groups, point, self._work, totals)
        return loglik, totals / self._cases

    def tau(self, point: Point) -> Floats:
        """Return τ as (terms, cells)."""
        tau = np.empty(self._groups.tilt.tau.shape)
        _tau_of_all(self._model, point, self._work.sums, tau)
        return tau

    def scores(self, tau: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """Return the score in each cell's τ (terms, cells), and in β."""
        windows, tilt, in_row = self._model.sets, self._groups.tilt, np.zeros(self._model.size.rows)
        score, chances = tilt.tau.copy(), self._work.chances
        _expect(windows, self._groups, offsets(windows, beta), tau, chances, in_row, score)
        return score, tilt.beta - _times_columns(windows, in_row)
