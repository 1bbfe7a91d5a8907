"""A rough model of how the exposures move the daily rate of cases within a referent window."""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats, Ints
from clbart._design.crossover.builder import Sets
from clbart._design.crossover.series import Series, day_keys

_LAGS = ([0], [1], [2], [3], [4], [5], [6], [7], range(8, 15), range(15, 22))
_BENDS = (0.1, 0.25, 0.5, 0.75, 0.9)  # quantiles
_CANDIDATES, _MOST_TERMS, _NEWTON_STEPS = 20, 8, 20
_CLEAR = 12.0  # The χ² on one degree of freedom that a term needs.


class Measure(NamedTuple):
    """A number that a series has for each day."""

    series: Series
    values: Floats  # in the series' order
    places: Ints  # in the series, of each row of the sets


def _lagged(measures: Sequence[Measure], rows: Ints) -> Iterator[Floats]:
    """Yield each measure at each lag. A day that the series lacks is like the one after it."""
    for series, values, places in measures:
        latest = np.where(np.isfinite(values), values, np.nan)
        if np.isnan(latest).all():
            continue
        latest = np.nan_to_num(latest, nan=np.nanmedian(latest))
        for lags in _LAGS:
            earlier = sum(series.earlier(values, lag) for lag in lags) / np.float64(len(lags))
            latest = np.where(np.isfinite(earlier), earlier, latest)
            yield latest[places[rows]]


class _Regression:
    """Poisson regression with an intercept for each window, built up one term at a time."""

    def __init__(self, window: Ints, cases: Floats) -> None:
        self._window, self._cases = pd.factorize(window)[0], cases
        self._totals = np.bincount(self._window, cases)[self._window]
        self._terms, self.coefficients = np.empty((0, len(cases))), np.empty(0)
        self._update()

    def _centred(self, term: Floats) -> Floats:
        return term - np.bincount(self._window, self._share * term)[self._window]

    def _update(self) -> None:
        log_rate = self.coefficients @ self._terms
        rate = np.exp(np.maximum(log_rate - log_rate.max(), -500))
        self._share = rate / np.bincount(self._window, rate)[self._window]
        self._expected = self._totals * self._share
        self._residual = self._cases - self._expected
        self._within = np.reshape([self._centred(t) for t in self._terms], self._terms.shape)
        self._inverse = np.linalg.pinv(self._within * self._expected @ self._within.T)

    def score(self, term: Floats) -> float:
        """Return the χ² for adding a term, allowing for overdispersion."""
        own = self._centred(term)
        own -= self._inverse @ (self._within @ (self._expected * own)) @ self._within
        variance = max(self._expected @ own**2, self._residual**2 @ own**2)
        is_new = self._expected @ own**2 > 1e-12 * (self._expected @ term**2)
        return float((self._residual @ own) ** 2 / variance) if is_new else 0.0

    def add(self, term: Floats) -> None:
        """Add a term, and fit all again."""
        self._terms = np.vstack([self._terms, term])
        self.coefficients = np.append(self.coefficients, 0.0)
        self._update()
        for _ in range(_NEWTON_STEPS):
            step = self._inverse @ (self._within @ self._residual)
            change = np.abs(step @ self._within).max()
            self.coefficients += step / max(change / 2, 1)
            self._update()
            if change < 0.01:
                return


def relative_rates(sets: Sets, rows: Ints, fitted: Ints, measures: Sequence[Measure]) -> Floats:
    """Predict the rate on ``rows`` of the sets from those ``fitted``, up to a factor for each set.

    Only lags and bends that clearly matter are used, and none beyond the values that were fitted.
    """
    cases, area = sets.cases, sets.cases.area[sets.case]
    cell = np.zeros(len(area), np.int64)
    keys = day_keys(area[rows], sets.days[rows])
    _, first, cell[rows] = np.unique(keys, return_index=True, return_inverse=True)
    first, seen = rows[first], np.unique(cell[fitted])
    counts = np.bincount(cell[fitted], (cases.weight[sets.case] * sets.is_case)[fitted])[seen]
    window = day_keys(area[first], cases.scheme(sets.days[first]).first)
    model = _Regression(window[seen], counts.astype(float))

    def score(term: Floats) -> float:
        return model.score(term[seen])

    def bent(term: Floats) -> Iterator[Floats]:
        return (np.maximum(term, knot) for knot in np.unique(np.quantile(term[seen], _BENDS)))

    straight = (
        (term.clip(term[seen].min(), term[seen].max()) - term[seen].mean()) / term[seen].std()
        for term in _lagged(measures, first)
        if np.ptp(term[seen]) > 0
    )
    candidates = heapq.nlargest(_CANDIDATES, straight, key=lambda x: max(score(x), score(x**2)))
    candidates += [each for term in candidates[:3] for each in bent(term)]
    chosen, log_rate = list[Floats](), np.zeros(len(first))
    while candidates and len(chosen) < _MOST_TERMS:
        best = max([*candidates, *bent(log_rate)], key=score)
        if score(best) < _CLEAR:
            break
        chosen.append(best)
        model.add(best[seen])
        log_rate = model.coefficients @ np.array(chosen)
    return np.exp(np.maximum(log_rate - log_rate.max(), -500))[cell]
