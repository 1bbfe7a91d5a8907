"""The exact likelihood of all the cases, straight from a chain's trees.

Only the windows are laid out. The cases who share a window and a cell are one *group*, which looks
its rows up there, so a pass reads next to nothing for each case.
"""

import math

import numpy as np

from clbart._arrays import Array, Bytes, Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.likelihood import OVERFLOW, TILE, dot, set_offset
from clbart._sampler.model import SPLINES_A_DATE, Groups, Model, Sets, aligned
from clbart._sampler.tree_sums import Sums, new_sums, sum_forest

_OWN_ROWS = 7  # of the tile, before those for the terms


@kernel
def _sum_forests(leaves: Array, size: Ints, bins: Bytes, sums: Sums, tau: Floats) -> None:
    for k in range(len(tau)):
        sum_forest(leaves[k], size[k], bins, sums, tau[k])


@step
def _chances(
    windows: Sets, groups: Groups, offset: Floats, tau: Floats, group: int, out: Floats
) -> float:
    """Find the chance of each row of a group's window but the first; return the log denominator."""
    rows, largest = 0, 0.0
    for slot in range(len(out)):
        row = windows.slot_start[slot] + groups.window[group]
        if row >= windows.slot_start[slot + 1]:
            break
        out[slot] = offset[row]
        for k in range(len(tau)):
            out[slot] += tau[k, groups.cell[group]] * windows.exposures[k, row]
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
def _denominators(
    windows: Sets, groups: Groups, offset: Floats, tau: Floats, start: int, tile: Floats
) -> None:
    """Compute 1 + Σ exp(offset + τ·z) for a tile of groups, in its first row."""
    window, cell = groups.window[start : start + TILE], groups.cell[start:]
    out, scale, predictors, count = tile[0], tile[1], tile[2:_OWN_ROWS], len(window)
    of_group = tile[_OWN_ROWS:]
    for k in range(len(tau)):  # In a loop of its own, many of these wait for memory at once.
        of_cell, own = tau[k], of_group[k]
        for i in range(count):
            own[i] = of_cell[cell[i]]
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
    windows: Sets,
    groups: Groups,
    cases: Floats,
    beta: Floats,
    tau: Floats,
    of_pattern: Floats,
    offset: Floats,
    tile: Floats,
    chances: Floats,
    means: Floats,
) -> float:
    set_offset(windows, beta, of_pattern, offset)
    total = groups.tilt.constant + dot(groups.tilt.beta, beta)
    for k in range(len(tau)):
        gain, means[k] = _two_sums(tau[k], groups.tilt.tau[k], cases)
        total += gain
    for start in range(0, len(groups.weight), TILE):
        weight, terms, overflowed = groups.weight[start : start + TILE], tile[0], 0
        _denominators(windows, groups, offset, tau, start, tile)
        for i in range(len(weight)):
            overflowed += not terms[i] < OVERFLOW
            terms[i] = elementary.log(terms[i])
        for i in range(len(weight) if overflowed else 0):
            terms[i] = _chances(windows, groups, offset, tau, start + i, chances)
        total -= dot(weight, terms)
    return total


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
        _chances(windows, groups, offset, tau, group, chances)
        for slot in range(len(chances)):
            row = windows.slot_start[slot] + groups.window[group]
            if row >= windows.slot_start[slot + 1]:
                break
            expected = groups.weight[group] * chances[slot]
            in_row[row] += expected
            for k in range(len(tau)):
                score[k, groups.cell[group]] -= expected * windows.exposures[k, row]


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
    """Passes over all the cases.

    Attributes:
        tau: every term's in every cell, as `set_tau` left it or as the caller has.
        means: its means over the cases, as of the last `log_likelihood`.
    """

    def __init__(self, model: Model) -> None:
        assert model.groups
        self._model, self._groups, windows = model, model.groups, model.sets
        self._total = float(model.cells.cases.sum())
        self.tau, self.means = aligned(self._groups.tilt.tau.shape), np.zeros(model.size.terms)
        self._sums = new_sums(model.trees)
        self._tile, self._chances = (
            aligned((_OWN_ROWS + len(self.tau), TILE)),
            np.zeros(len(windows.slot_start) - 1),
        )
        self._offset = np.zeros(model.size.rows)
        self._of_pattern = np.zeros(model.size.patterns + len(windows.trend.first))

    def set_tau(self, leaves: Array, size: Ints, areas: Floats) -> None:
        """Sum every term's trees, and add the areas' effects if there are any."""
        _sum_forests(leaves, size, self._model.cells.bins, self._sums, self.tau)
        if areas.size:
            self.tau += areas[:, self._model.areas.of_cell]

    def log_likelihood(self, beta: Floats) -> float:
        """Return the log-likelihood at `tau` and this β."""
        data = self._model.sets, self._groups, self._model.cells.cases
        space = self._of_pattern, self._offset, self._tile, self._chances, self.means
        loglik = _log_likelihood(*data, beta, self.tau, *space)
        self.means /= self._total
        return loglik

    def scores(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return its score there: in each cell's τ (terms, cells), and in β."""
        self.log_likelihood(beta)
        windows, tilt, in_row = self._model.sets, self._groups.tilt, np.zeros(len(self._offset))
        score = tilt.tau.copy()
        _expect(windows, self._groups, self._offset, self.tau, self._chances, in_row, score)
        return score, tilt.beta - _times_columns(windows, in_row)
