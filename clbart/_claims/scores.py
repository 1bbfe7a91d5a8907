"""Efficient scores for one term's effect differing across a single split of a moderator."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from clbart._arrays import Array, Floats, Ints
from clbart._claims.dispersion import predictor
from clbart._sets.fit_data import FitData

FAR_HALF = "(the far half of its curve)"

_BEND_KNOTS = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
_MOST_GROUPS = 16  # An ordered moderator is thinned to so many.
_FEWEST_CASES = 10  # on each side of a split, among those whose exposure varies
_VALUES_AT_ONCE = 4_000_000
_RIDGE = 1e-10  # It stands for a pseudo-inverse: a holiday may never vary on one side.


def _bends(z: Floats) -> list[Floats]:
    """Return what a natural spline in z has beyond a straight line; nothing if z is binary."""
    knots = np.unique(np.quantile(np.unique(z), _BEND_KNOTS, method="closest_observation"))
    z, knots = ((values - knots[0]) / np.ptp(knots) for values in (z, knots))
    cubes = [np.maximum(z - knot, 0) ** 3 / (1 - knot) for knot in knots[:-1]]
    return [cube - cubes[-1] for cube in cubes[:-1]]


def can_bend(data: FitData, k: int) -> bool:
    """Say whether a term is a straight line through more than two values."""
    side = data.terms[k].side
    if side is not None:
        return side.sign == 0
    return len(np.unique(np.abs(data.from_case(data.exposures[k])))) > 2


def _groups(data: FitData, p: int) -> tuple[Ints, Array]:
    """Return each set's group of a moderator's bins, and the splits as (groups, splits)."""
    moderator, bins = data.moderators[p], data.bins[p].astype(int)
    if moderator.unordered:
        return bins, np.eye(moderator.n_bins, dtype=bool)
    if moderator.n_bins > _MOST_GROUPS:
        cases = np.bincount(bins, data.weight)
        middle = (np.cumsum(cases) - cases / 2) / data.cases
        bins = np.unique((middle * _MOST_GROUPS).astype(int), return_inverse=True)[1][bins]
    return bins, ~np.tri(bins.max() + 1, bins.max(), -1, dtype=bool)


def _far_halves(data: FitData) -> dict[int, Floats]:
    """Return, for each side of a curve, the fitted surface on the other side of the median.

    A centre is poorly placed where the curve is flat, as when heat only brings deaths forward. A
    side may then reach over patterns whose effect at each lag has nothing to do with its contrast.
    """
    halves = {}
    for k, side in enumerate(term.side for term in data.terms):
        if side and side.sign:
            surface = data.surface_of(side)
            beta = data.mode.coefficients[len(data.terms) :][data.columns_of(surface)]
            halved = dataclasses.replace(surface, centre=surface.percentiles[50])
            half = halved.effect(data.history_of(surface), beta, -side.sign)
            if np.ptp(half) > 0:
                halves[k] = half
    return halves


class Splits(NamedTuple):
    """One moderator's splits that can be tested."""

    scores: Floats  # of one case of each set, (sets, splits)
    information: Floats  # the variance of their sum, if the cases are independent


class NullFit:
    """The homogeneous fit, with each set's score and each group's information."""

    def __init__(self, data: FitData, bend: bool) -> None:
        self.data, self._groups = data, [_groups(data, p) for p in range(len(data.moderators))]
        columns = [*data.exposures, *data.confounders]
        self._fitted, halves = len(columns), _far_halves(data)
        self._far_half = {k: place for place, k in enumerate(halves, len(columns))}
        columns += halves.values()
        for k, z in enumerate(data.exposures):
            if bend and data.absolute and can_bend(data, k):
                columns += [each for each in _bends(z) if data.ranges(each).any()]
        null = data.regression(np.array(columns))
        self._units = null.typical_ranges
        self._accumulate(np.column_stack(columns) / self._units, predictor(null))

    def _accumulate(self, columns: Floats, log_odds: Floats) -> None:
        data, count = self.data, columns.shape[1]
        self._first = np.cumsum([0, *(len(splits) for _, splits in self._groups)])
        windows, window = data.rows.windows, data.rows.window
        groups = [
            first + group for first, (group, _) in zip(self._first, self._groups, strict=False)
        ]
        places = np.concatenate(groups), np.tile(window, len(groups))
        shape = (self._first[-1], len(windows.controls))
        cases = sparse.csc_array((np.tile(data.weight, len(groups)), places), shape)
        means, information = np.empty((shape[1], count)), np.zeros((shape[0], count * count))
        for piece, patterns in windows.blocks(4 * _VALUES_AT_ONCE // (count * (count + 4))):
            values, chance = columns[patterns], softmax(log_odds[patterns], axis=1)[:, None, :]
            means[piece] = (chance @ values)[:, 0]
            values -= means[piece, None]
            covariance = (values.swapaxes(1, 2) * chance) @ values
            information += cases[:, piece] @ covariance.reshape(len(patterns), -1)
        self._score = columns[data.case_pattern]
        for column, mean in zip(self._score.T, means.T, strict=True):  # It needs no second copy.
            column -= mean[window]
        self._information = information.reshape(-1, count, count)

    def rivals(self, k: int) -> list[int]:
        """List the columns whose own differences between people could pass for term k's.

        Where a curve's sides are terms, they and its far half stand for its surface.
        """
        data, terms = self.data, len(self.data.terms)
        varying = {term.side.curve for term in data.terms if term.side}
        surfaces = [
            terms + j for s in data.surfaces if s.name in varying for j in data.columns_of(s)
        ]
        own = [self._far_half[k]] if k in self._far_half else []
        return [j for j in range(self._fitted) if j != k and j not in surfaces] + own

    def name(self, column: int) -> str:
        """Name one of the `rivals`."""
        names = [*self.data.term_names, *self.data.confounder_names]
        return names[column] if column < self._fitted else FAR_HALF

    def splits(self, k: int, rivals: list[int], informative: Floats) -> Iterator[Splits]:
        """Yield each moderator's scores for z × 1[left].

        They are adjusted for all the null's columns, and for ``rivals`` × 1[left].
        """
        for first, (group, left) in zip(self._first, self._groups, strict=False):
            cases = np.bincount(group, informative, len(left)) @ left
            left = left[:, np.minimum(cases, informative.sum() - cases) >= _FEWEST_CASES]
            by_group = self._information[first : first + len(left)]
            whole = by_group.sum(axis=0)
            part = np.tensordot(left.T.astype(float), by_group, 1) / whole[k, k]
            whole = np.broadcast_to(whole / whole[k, k], part.shape)
            nuisance = np.block(
                [[whole, part[:, :, rivals]], [part[:, rivals], part[:, rivals][:, :, rivals]]]
            )
            cross = np.hstack([part[:, :, k], part[:, rivals, k]])
            nuisance += _RIDGE * np.eye(cross.shape[1])
            slopes = np.linalg.solve(nuisance, cross[:, :, None])[:, :, 0]
            remaining = part[:, k, k] - (slopes * cross).sum(axis=1)
            usable = remaining > 1e-6 * np.minimum(part[:, k, k], 1 - part[:, k, k])
            everybody, within = np.split(slopes[usable].T, [whole.shape[1]])
            on_left = np.zeros_like(everybody)
            on_left[k], on_left[rivals] = 1.0, -within
            scores = self._score @ on_left
            scores *= left[:, usable][group]
            scores -= self._score @ everybody
            scores *= self._units[k]
            information = remaining[usable] * by_group[:, k, k].sum()
            yield Splits(scores, information * self._units[k] ** 2)
