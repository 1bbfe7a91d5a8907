"""Efficient scores for one term's effect differing across a single split of a moderator."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._claims.dispersion import predictor
from clbart._data.fit_data import FitData
from clbart._data.terms import CurveSide, KinkedSide
from clbart._data.trend import as_matrix
from clbart._sampler.derivatives import derivatives

ELSEWHERE = "(elsewhere on a curve)"

_BEND_KNOTS = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
_MOST_GROUPS = 16  # An ordered moderator is thinned to so many.
_FEWEST_CASES = 10  # on each side of a split, among those whose exposure varies
_VALUES_AT_ONCE = 4_000_000
_SETS_AT_ONCE = 8192
_MOST_STEPS = 30
_RIDGE = 1e-10  # It stands for a pseudo-inverse: a holiday may never vary on one side.


def _bends(z: Floats) -> list[Floats]:
    """Return what a natural spline in z has beyond a straight line; nothing if z is binary."""
    knots = np.unique(np.quantile(np.unique(z), _BEND_KNOTS, method="closest_observation"))
    z, knots = ((values - knots[0]) / np.ptp(knots) for values in (z, knots))
    cubes = [np.maximum(z - knot, 0) ** 3 / (1 - knot) for knot in knots[:-1]]
    return [cube - cubes[-1] for cube in cubes[:-1]]


def can_bend(data: FitData, k: int) -> bool:
    """Say whether a term is a straight line through more than two values."""
    if not data.coding.terms[k].has_own_level:
        return data.coding.terms[k].is_straight
    return len(np.unique(np.abs(data.from_case(data.windows.exposures[k])))) > 2


def _groups(data: FitData, p: int) -> tuple[Ints, Array]:
    """Return each set's group of a moderator's bins, and the splits as (groups, splits).

    Those who lack it are the last group. They are tried on each side of each split, and alone.
    """
    moderator, known = data.coding.moderators[p], ~np.isnan(data.sets.codes[p])
    if moderator.unordered:
        return data.bins[p].astype(np.int16), np.eye(
            moderator.n_bins + moderator.missing, dtype=bool
        )
    bins = np.where(known, data.bins[p], 0).astype(int)
    if moderator.n_bins > _MOST_GROUPS:
        cases = np.bincount(bins, data.sets.weight * known)
        middle = (np.cumsum(cases) - cases / 2) / cases.sum()
        bins = np.unique((middle * _MOST_GROUPS).astype(int), return_inverse=True)[1][bins]
    count = bins.max() + 1
    left = ~np.tri(count + moderator.missing, count - 1, -1, dtype=bool)
    if moderator.missing:
        lacking = (np.arange(count + 1) == count)[:, None]
        left = np.hstack([left, left | lacking, lacking])
    return np.where(known, bins, count).astype(np.int16), left


def _with_middles(left: Array) -> Array:
    """Add to an ordered moderator's splits some that set its middle against both its ends."""
    place = (np.arange(len(left)) + 0.5) / len(left)
    middles = np.abs(place - 0.5)[:, None] < [1 / 6, 1 / 4, 1 / 3]
    return np.hstack([left, middles]) if len(left) > 3 and left.shape[1] < len(left) else left


def _steady_rise(data: FitData, p: int, group: Ints, count: int) -> Floats:
    """Return an ordered moderator's mean in each group, from 0 to 1, as (groups, 1).

    Those who lack it are put at everybody's mean. With under three groups there is no column.
    """
    moderator, codes = data.coding.moderators[p], data.sets.codes[p]
    if moderator.unordered or count - moderator.missing < 3:
        return np.zeros((count, 0))
    weight, codes = data.sets.weight * ~np.isnan(codes), np.nan_to_num(codes)
    cases, totals = (np.bincount(group, each, count) for each in (weight, weight * codes))
    means = np.where(cases > 0, totals / np.maximum(cases, 1e-300), totals.sum() / cases.sum())
    return (means[:, None] - means.min()) / (np.ptp(means) or 1.0)


def _far_halves(data: FitData) -> dict[int, Floats]:
    """Return, for each side of a curve, the fitted surface on the other side of the median.

    A centre is poorly placed where the curve is flat, as when heat only brings deaths forward. A
    side may then reach over patterns whose effect at each lag has nothing to do with its contrast.
    Only curves that lack directions for their timing need these halves.
    """
    halves = {}
    for k, term in enumerate(data.coding.terms):
        if isinstance(term, KinkedSide) and term.sign:
            surface = term.surface
            beta = data.mode.coefficients[len(data.coding.terms) :][data.coding.columns_of(surface)]
            halved = dataclasses.replace(surface, centre=surface.percentiles[50])
            half = halved.effect(data.history_of(surface), beta, -term.sign)
            if np.ptp(half) > 0:
                halves[k] = half
    return halves


def _along_trend(null: FitData) -> Floats:
    """Return the part of each column (patterns, columns) that the trend explains.

    What is left is tested, so a season that is steeper for some people is no difference either.
    """
    assert null.windows.trend
    tau, beta = np.split(null.mode.coefficients, [1])
    found = derivatives(null.pooled, beta, tau[:, None])[1]
    trend, own = null.windows.trend, slice(len(null.windows.confounders), None)
    cross = np.column_stack(
        [found.cross_information[0, own], found.beta_information[own, : own.start]]
    )
    information = found.beta_information[own, own] + np.diag(null.prior_precision[1:][own])
    return (as_matrix(trend) @ np.linalg.solve(information, cross))[trend.date]


class Splits(NamedTuple):
    """One moderator's splits that can be tested. A steady rise counts as one, and comes last."""

    scores: Floats  # of one case of each set, (sets, splits)
    information: Floats  # the variance of their sum, if the cases are independent
    left: Floats  # 1 for the groups on the left, or their means in a rise: (groups, splits)
    has_rise: bool


class NullFit:
    """The homogeneous fit, with each set's residuals and each group's information.

    `given` extends it by letting one term's effect differ between some groups of sets.
    """

    def __init__(self, data: FitData, bend: bool, season: bool) -> None:
        self.data, groups = data, [_groups(data, p) for p in range(len(data.coding.moderators))]
        self.groups = groups or [(0 * data.rows.controls, np.zeros((1, 0), bool))]  # one for all
        columns = [*data.windows.exposures, *data.windows.confounders]
        self._fitted, halves = len(columns), _far_halves(data)
        self._far_half = {k: place for place, k in enumerate(halves, len(columns))}
        columns += halves.values()
        self._bends: dict[int, slice] = {}
        for k, z in enumerate(data.windows.exposures):
            if bend and data.windows.absolute and can_bend(data, k):
                own = [each for each in _bends(z) if data.ranges(each).any()]
                self._bends[k] = slice(len(columns), len(columns) + len(own))
                columns += own
        null = data.regression(np.array(columns))
        self.units, self._mode = null.typical_ranges, null.mode
        self._columns, self._log_odds = np.column_stack(columns) / self.units, predictor(null)
        if season:
            self._columns -= _along_trend(null) / self.units
        del null
        self._accumulate()
        self._added = sparse.csc_array((len(data.sets.weight), 0))  # the sets of each added effect
        # One case's score for each column, (sets, columns)
        self._scores = data.rows.residuals(self._log_odds)[1] @ self._columns
        self.differences = np.zeros(0)  # the added effects

    def _accumulate(self) -> None:
        data, columns, count = self.data, self._columns, self._columns.shape[1]
        self._first = np.cumsum([0, *(len(splits) for _, splits in self.groups)])
        windows, cases = data.rows.windows, self._by_group_and_window(data.sets.weight)
        information = np.zeros((cases.shape[0], count * count))
        self._with_terms = np.empty((len(data.coding.terms), cases.shape[1], count))  # of one case
        for piece, patterns in windows.blocks(4 * _VALUES_AT_ONCE // (count * (count + 4))):
            values = columns[patterns]
            chance = softmax(self._log_odds[patterns], axis=1)[:, None, :]
            values -= chance @ values
            covariance = (values.swapaxes(1, 2) * chance) @ values
            information += cases[:, piece] @ covariance.reshape(len(patterns), -1)
            self._with_terms[:, piece] = covariance[:, : len(data.coding.terms)].swapaxes(0, 1)
        self._information = information.reshape(-1, count, count)

    def _by_group_and_window(self, weight: Floats) -> sparse.csc_array:
        """Total the sets' weights by window, for each group of each moderator in turn."""
        rows, used = self.data.rows, np.flatnonzero(weight)
        weight, window, count = weight[used], rows.window[used], len(rows.windows.controls)
        by_window = sparse.csr_array((weight, (window, np.arange(len(used)))), (count, len(used)))
        parts = [
            by_window @ sparse.eye_array(len(left), format="csr")[own[used]]
            for own, left in self.groups
        ]
        return sparse.hstack(parts, "csr").T

    def given(self, k: int, partitions: Sequence[Ints]) -> "NullFit":
        """Fit again, with term k's effect free in each group of some partitions of the sets.

        The information stays that of the homogeneous fit, which costs only a little power. The
        splits gain `_with_middles`, since what is left to find is often no steady rise or fall.
        """
        data, count, other = self.data, self._columns.shape[1], copy.copy(self)
        added = [sparse.eye_array(own.max() + 1, format="csr")[own][:, 1:] for own in partitions]
        other._added = added = sparse.hstack(added, format="csc")
        other.groups = [(group, _with_middles(left)) for group, left in self.groups]
        other._information = np.pad(self._information, [(0, 0), *[(0, added.shape[1])] * 2])
        for a in range(added.shape[1]):
            cases = self._by_group_and_window(data.sets.weight * added[:, [a]].toarray()[:, 0])
            cross = cases @ self._with_terms[k]
            other._information[:, count + a, :count] = cross
            other._information[:, :count, count + a] = cross
        # Only the sum over a moderator's groups is needed of this block, so the first holds it.
        variance = data.sets.weight * self._with_terms[k][data.rows.window, k]
        among = added.T @ sparse.diags_array(variance) @ added
        other._information[self._first[:-1], count:, count:] = among.toarray()
        other._maximise(k)
        return other

    def _maximise(self, k: int) -> None:
        """Take Newton's steps from the homogeneous fit, all with the information there."""
        data, columns, count = self.data, self._columns, self._columns.shape[1]
        whole = self._information[: self._first[1]].sum(axis=0)
        inverse, z = np.linalg.pinv(whole, 1e-10, hermitian=True), columns[:, k]

        def at(theta: Floats) -> tuple[float, sparse.csr_array]:
            log_odds, slopes = self._log_odds + columns @ theta[:count], self._added @ theta[count:]
            loglik, residuals = data.rows.residuals(log_odds, (slopes, z))
            return float(data.sets.weight @ loglik), residuals

        theta = np.zeros(len(whole))
        value, residuals = at(theta)
        for _ in range(_MOST_STEPS):
            in_added = (data.sets.weight * (residuals @ z)) @ self._added
            score = np.concatenate([(data.sets.weight @ residuals) @ columns, in_added])
            step = inverse @ score
            if score @ step < 1e-4:
                break
            while (found := at(theta + step))[0] < value and np.abs(step).max() > 1e-9:
                step /= 2
            theta, (value, residuals) = theta + step, found
        self._scores = residuals @ columns
        self.differences = theta[count:] / self.units[k]

    def most_bent(self) -> int | None:
        """Find the term that departs most surely from a straight line, if any can."""

        def wald(k: int) -> float:
            own = self._bends[k]
            beta, covariance = self._mode.coefficients[own], self._mode.covariance[own, own]
            return float(beta @ np.linalg.lstsq(covariance, beta)[0])

        return max(
            (k for k, own in self._bends.items() if own.stop > own.start), key=wald, default=None
        )

    def rivals(self, k: int) -> list[int]:
        """List the columns whose own differences between people could pass for term k's.

        Where a curve's sides are terms, they and its further directions stand for its surface.
        """
        coding, terms = self.data.coding, len(self.data.coding.terms)
        surfaces = [
            terms + j for s in coding.surfaces if coding.terms_of(s) for j in coding.columns_of(s)
        ]
        own = [self._far_half[k]] if k in self._far_half else []
        return [j for j in range(self._fitted) if j != k and j not in surfaces] + own

    def views(self, k: int, rivals: list[int]) -> list[Floats]:
        """Return the ways to let all else differ across a split, each as (columns, directions).

        The first is in the ``rivals`` alone. A curve's term has a second, in which each part has a
        whole surface of its own, as in a stratified analysis. That sees a difference in any shape.
        """
        coding, each = self.data.coding, np.eye(self._columns.shape[1])
        term = coding.terms[k]
        if not (rivals and isinstance(term, CurveSide)) or isinstance(term, KinkedSide):
            return [each[:, rivals]]
        places = len(coding.terms) + np.array(coding.columns_of(term.surface))
        at_contrast = term.loadings * self.units[k] / self.units[places]
        shapes = each[:, places] - np.outer(each[k], at_contrast)  # each 0 at the term's contrast
        shapes /= np.linalg.norm(shapes, axis=0)
        return [each[:, rivals], np.hstack([each[:, rivals], shapes])]

    def name(self, column: int) -> str:
        """Name one of the `rivals`."""
        coding = self.data.coding
        is_shape = column >= self._fitted or len(coding.reported) <= column < len(coding.terms)
        return ELSEWHERE if is_shape else coding.column_names[column]

    def term_scores(self, k: int, view: Floats) -> tuple[Floats, Floats]:
        """Return one case's score and information in each set, for term k in one of its `views`."""
        rows, whole = self.data.rows, self._information[: self._first[1]].sum(axis=0)
        whole = whole[: len(view), : len(view)]
        among = view.T @ whole @ view + _RIDGE * whole[k, k] * np.eye(view.shape[1])
        weights = np.eye(len(view))[k] - view @ np.linalg.solve(among, view.T @ whole[k])
        weights *= self.units[k]
        column, variance = self._columns @ weights, np.empty(len(rows.windows.controls))
        for piece, patterns in rows.windows.blocks(_VALUES_AT_ONCE):
            chance, values = softmax(self._log_odds[patterns], axis=1), column[patterns]
            values -= (chance * values).sum(axis=1, keepdims=True)
            variance[piece] = (chance * values**2).sum(axis=1)
        return self._scores @ weights, variance[rows.window]

    def splits(self, k: int, p: int, view: Floats, informative: Floats) -> Splits:
        """Return moderator p's scores for z × 1[left], and for z × its value.

        They are adjusted for all the null's columns, and for a `views` directions × the same.
        """
        first, (group, left) = self._first[p], self.groups[p]
        cases = np.bincount(group, informative, len(left)).astype(float)
        left = left[:, np.minimum(cases @ left, cases @ ~left) >= _FEWEST_CASES]
        rise = _steady_rise(self.data, p, group, len(left))
        left, count = np.hstack([left, rise]), self._columns.shape[1]
        by_group = self._information[first : first + len(left)]
        scale, directions = (
            by_group[:, k, k].sum(),
            np.zeros((by_group.shape[1], view.shape[1] + 1)),
        )
        directions[:count, :-1], directions[k, -1] = view, 1.0
        # The information of the null's columns, the directions × a split, and the term × it
        cross = np.tensordot(left.T, by_group @ directions, 1) / scale
        own = np.tensordot(left.T**2, directions.T @ by_group @ directions, 1) / scale
        whole = np.broadcast_to(by_group.sum(axis=0) / scale, (len(own), *by_group.shape[1:]))
        joint = np.block([[whole, cross], [cross.swapaxes(1, 2), own]])
        nuisance = joint[:, :-1, :-1] + _RIDGE * np.eye(joint.shape[1] - 1)
        slopes = np.linalg.solve(nuisance, joint[:, :-1, -1:])[:, :, 0]
        remaining = own[:, -1, -1] - (slopes * joint[:, -1, :-1]).sum(axis=1)
        usable = remaining > 1e-6 * np.minimum(own[:, -1, -1], 1 - own[:, -1, -1])
        everybody, within = np.split(slopes[usable].T, [whole.shape[1]])
        on_left = directions[:count, -1:] - view @ within
        added, left = self._added.tocsr(), left[:, usable]
        scores = np.empty((len(group), left.shape[1]))
        for sets in pieces(len(scores), _SETS_AT_ONCE):
            of_columns = self._scores[sets]
            found = (of_columns @ on_left) * left[group[sets]] - of_columns @ everybody[:count]
            if added.shape[1]:
                found -= of_columns[:, [k]] * (added[sets] @ everybody[count:])
            scores[sets] = found * self.units[k]
        information = remaining[usable] * scale * self.units[k] ** 2
        return Splits(scores, information, left, bool(rise.size and usable[-1]))
