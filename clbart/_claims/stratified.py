"""Stratified estimates: the homogeneous model, fitted to each group of a moderator alone.

Each group has its own surface, confounders and trend, on everybody's knots and centre. Groups share
their days' noise, so a ratio's error comes from the difference of their influences in each cluster.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._claims.regression import Estimates, Homogeneous, clustered_factor, totals_by
from clbart._data.fit_data import FitData

CASES_A_COEFFICIENT, FEWEST_CASES = 5, 20
"""With fewer cases, or so few whose exposure varies, a group's estimate is too biased to give."""


class _Group(NamedTuple):
    fit: Estimates
    cluster: Ints  # of each of its windows
    area: Ints


class Strata(NamedTuple):
    """Log odds ratios and their standard errors, as (2, groups, terms). NaN where there is none."""

    own: Floats
    to_reference: Floats
    to_rest: Floats  # the other groups' mean, each weighted by its precision
    within_areas: Floats  # to the reference, comparing only those who live in the same area
    reference: Ints  # for each term, the first group that has an estimate


def _fit(data: FitData, everybody: Homogeneous, members: Array) -> _Group | None:
    """Fit the sets of one group, if it is large enough."""
    cases = np.bincount(everybody.row[members], data.sets.weight[members], len(everybody.day))
    informative = np.array([cases.sum(where=varies) for varies in everybody.varies])
    if informative.max() < FEWEST_CASES:
        return None
    model = everybody.model.of_cases(cases / data.dispersion)
    coefficients = model.columns.shape[1] + np.count_nonzero(model.trend.sum(axis=0))
    if cases.sum() < CASES_A_COEFFICIENT * coefficients:
        return None
    fit = model.fit(everybody.fit.coefficients)
    fit = fit._replace(
        value=np.where(informative < FEWEST_CASES, np.nan, fit.value),
        influence=fit.influence - fit.share * fit.influence.sum(axis=0),
    )
    return _Group(fit, model.cluster[model.starts], model.area[model.starts])


class _Comparison:
    """Weighted sums of some groups' estimates of term k, with their errors."""

    def __init__(self, groups: list[_Group], k: int, noise: list[str]) -> None:
        """``noise`` names the fields of `_Group` by which the errors are clustered."""
        self._groups, self._k, self._noise = groups, k, noise
        self._value = np.array([group.fit.value[k] for group in groups])
        self._variance = np.array([group.fit.variance[k] for group in groups])
        self._areas = max(group.area.max() for group in groups) + 1

    def _error(self, variance: Floats, influence: list[Floats], weights: Floats) -> Floats:
        """Widen the errors of some sums (sums, groups), given each group's windows' influence."""
        factor = np.ones(len(weights))
        for name in self._noise:
            labels = [getattr(group, name) for group in self._groups]
            count = max(own.max() for own in labels) + 1
            pairs = zip(labels, influence, strict=True)
            by_group = np.array([np.bincount(label, own, count) for label, own in pairs])
            for i, sums in enumerate(weights @ by_group):
                found = clustered_factor(np.flatnonzero(sums), sums[sums != 0, None], variance[[i]])
                factor[i] = max(factor[i], found[0])
        return variance**0.5 * factor

    def sums(self, weights: Floats) -> Floats:
        """Return the estimates and errors of some sums (sums, groups), as (2, sums)."""
        influence = [group.fit.influence[:, self._k] for group in self._groups]
        error = self._error(weights**2 @ self._variance, influence, weights)
        return np.array([weights @ self._value, error])

    def within_areas(self) -> Floats:
        """Return the second of two groups less the first in each area, pooled by precision."""
        k, (share, moved) = self._k, np.zeros((2, 2, self._areas))
        for g, (fit, _, area) in enumerate(self._groups):
            both = np.column_stack([fit.share[:, k], fit.influence[:, k]])
            share[g], moved[g] = totals_by(area, both, self._areas).T
        share = np.maximum(share, 1e-100)
        precision = 1 / (self._variance @ (1 / share))
        if precision.sum() * self._variance.sum() < 1e-3:  # The groups live apart.
            return np.full(2, np.nan)
        pull = precision / precision.sum() / share
        first, second = self._value + (pull * moved).sum(axis=1)
        pairs = zip(pull, self._groups, strict=True)
        influence = [own[group.area] * group.fit.influence[:, k] for own, group in pairs]
        error = self._error(np.array([1 / precision.sum()]), influence, np.array([[-1.0, 1.0]]))
        return np.array([second - first, error[0]])


def stratify(
    data: FitData, everybody: Homogeneous, p: int, members: Iterable[Array], clustered: bool
) -> Strata:
    """Fit and compare the groups of moderator p, given which sets are in each."""
    terms = len(data.coding.reported)
    groups = [_fit(data, everybody, own) for own in members]
    own, to_reference, to_rest, within = np.full((4, 2, len(groups), terms), np.nan)
    reference, noise = np.zeros(terms, np.int64), ["cluster"] * clustered
    for k in range(terms):
        fitted = {
            g: each for g, each in enumerate(groups) if each and np.isfinite(each.fit.value[k])
        }
        if not fitted:
            continue
        places, each = list(fitted), np.eye(len(fitted))
        # Areas differ for reasons of their own, which can pass for the effect of a trait.
        comparison = _Comparison([*fitted.values()], k, noise + ["area"] * int(data.is_trait[p]))
        own[:, places, k], reference[k] = comparison.sums(each), places[0]
        if len(fitted) == 1:
            continue
        to_reference[:, places[1:], k] = comparison.sums(each[1:] - each[0])
        rest = (1 - each) / own[1, places, k] ** 2
        to_rest[:, places, k] = comparison.sums(each - rest / rest.sum(axis=1, keepdims=True))
        for g in places[1:] if data.areas and not data.is_trait[p] else ():
            within[:, g, k] = _Comparison([fitted[places[0]], fitted[g]], k, noise).within_areas()
    return Strata(own, to_reference, to_rest, within, reference)
