"""The homogeneous model as a conditional Poisson regression, with a row for each day of a window.

That is the same likelihood as the matched sets'. In this form it is quick to fit again and again:
with another trend, without a year, or to one group's cases.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._base.hashing import first_of_each, mix
from clbart._claims.clusters import FEWEST, find_clustering, widening
from clbart._data import trend as trends
from clbart._data.cases import Days
from clbart._data.fit_data import FitData
from clbart._data.rows import Rows
from clbart._sampler.newton import maximise

_TOLERANCE = 1e-3  # Once the score's χ² is below this, one more Newton step is enough.
_WINDOWS_AT_ONCE = 16_384
_NO_DATA = 0.25  # An estimate that keeps this share of its prior's variance rests on no data.


class Estimates(NamedTuple):
    """A fit's log odds ratios, one for each term. Those that rest on no data are NaN."""

    value: Floats
    variance: Floats  # if the cases are independent
    influence: Floats  # each window's part of the error, (windows, terms)
    share: Floats  # each window's part of the information, (windows, terms)
    coefficients: Floats  # all of the fit's, from which another may start


def totals_by(label: Ints, values: Floats, count: int = 0) -> Floats:
    """Sum the rows of some values (rows, columns) by a label that each row has."""
    return np.column_stack([np.bincount(label, column, count) for column in values.T])


def clustered_factor(cluster: Ints, influence: Floats, variance: Floats) -> Floats:
    """Return the `widening` of some estimates, given each window's cluster and influence."""
    sums = totals_by(cluster, influence)[np.bincount(cluster) > 0]
    return widening(sums, sums, variance) if len(sums) >= FEWEST else np.ones(len(variance))


@dataclass(frozen=True)
class Regression:
    """Each field has an entry for each row, but for the last two."""

    window: Ints  # in order, from 0
    cases: Floats  # as so many independent ones
    cluster: Ints
    area: Ints
    date: Ints
    offset: Floats
    columns: Floats  # (rows, columns)
    trend: sparse.csr_array  # further columns
    precision: Floats  # of the priors of the `columns`' coefficients
    loadings: Floats  # what each of those adds to each term's log odds ratio, (terms, columns)

    @cached_property
    def starts(self) -> Ints:
        """Each window's first row."""
        return first_of_each(self.window)

    def of_cases(self, cases: Floats, used: Array | bool = True) -> "Regression":
        """Return the regression of other cases on the ``used`` rows, in windows that have any."""
        rows = np.flatnonzero(used & (np.bincount(self.window, cases * used) > 0)[self.window])
        window = np.cumsum(np.diff(self.window[rows], prepend=-1) > 0) - 1
        names = "cluster", "area", "date", "offset", "columns", "trend"
        kept = {name: getattr(self, name)[rows] for name in names}
        return replace(self, window=window, cases=cases[rows], **kept)

    def with_trend(self, per_year: float) -> "Regression":
        """Replace the trend by one with so many degrees of freedom a year."""
        trend = trends.spline_in_date(self.date, per_year)
        return replace(self, trend=trends.as_matrix(trend)[trend.date])

    def with_trend_for_each(self, group: Ints) -> "Regression":
        """Give each group of rows its own copy of the trend."""
        trend, width = self.trend, self.trend.shape[1]
        places = trend.indices + np.repeat(width * group, np.diff(trend.indptr))
        shape = len(group), width * (group.max() + 1)
        return replace(self, trend=sparse.csr_array((trend.data, places, trend.indptr), shape))

    def _information_of(self, rows: slice, chance: Floats, expected: Floats) -> Floats:
        """Return the information in the rows of some whole windows."""
        window, columns = self.window[rows] - self.window[rows.start], self.columns[rows]
        starts, trend = np.append(first_of_each(window), len(window)), self.trend[rows]
        mean = sparse.csr_array((chance, np.arange(len(window)), starts))
        centred = columns - (mean @ columns)[window]
        weighted = centred * expected[:, None]
        if not trend.shape[1]:
            return centred.T @ weighted
        own, of_trend, cross = trend.T * expected @ trend, mean @ trend, trend.T @ weighted
        own -= of_trend.T * np.bincount(window, expected) @ of_trend
        return np.block([[centred.T @ weighted, cross.T], [cross, own.toarray()]])

    def _information(self, chance: Floats, expected: Floats) -> Floats:
        total = np.zeros((self.columns.shape[1] + self.trend.shape[1],) * 2)
        for windows in pieces(len(self.starts), _WINDOWS_AT_ONCE):
            rows = slice(*np.searchsorted(self.window, [windows.start, windows.stop]))
            total += self._information_of(rows, chance[rows], expected[rows])
        return total

    def _times(self, coefficients: Floats) -> Floats:
        """Return all the columns, the trend's too, times some coefficients."""
        dense, of_trend = np.split(coefficients, [self.columns.shape[1]])
        return self.columns @ dense + self.trend @ of_trend

    def fit(self, start: Floats) -> Estimates:
        """Find the mode, given a start for its first coefficients."""
        window, starts, cases = self.window, self.starts, self.cases
        precision = np.append(self.precision, np.full(self.trend.shape[1], trends.PRIOR_SD**-2))
        totals, chance = np.add.reduceat(cases, starts)[window], np.empty(len(cases))

        def expand(theta: Floats) -> tuple[float, Floats, Floats]:
            log_odds = self.offset + self._times(theta)
            log_odds -= np.maximum.reduceat(log_odds, starts)[window]
            log_odds -= np.log(np.add.reduceat(np.exp(log_odds), starts))[window]
            residual = cases - totals * np.exp(log_odds, out=chance)
            score = np.append(residual @ self.columns, residual @ self.trend)
            return float(cases @ log_odds), score, self._information(chance, totals * chance)

        start = np.pad(start, (0, len(precision) - len(start)))
        theta, covariance, _, step = maximise(expand, precision, start, _TOLERANCE)
        loadings = np.pad(self.loadings, [(0, 0), (0, self.trend.shape[1])])
        variance = ((loadings @ covariance) * loadings).sum(axis=1)
        is_known = variance < _NO_DATA * (loadings**2 @ (1 / precision))
        # How far one more case in a row would move each estimate
        pull = self._times(covariance @ loadings.T)
        pull -= np.add.reduceat(chance[:, None] * pull, starts)[window]
        information = np.add.reduceat((totals * chance)[:, None] * pull**2, starts)
        return Estimates(
            value=np.where(is_known, loadings @ (theta + step), np.nan),
            variance=np.where(is_known, variance, np.nan),
            influence=np.add.reduceat(cases[:, None] * pull, starts),
            share=information / np.maximum(information.sum(axis=0), 1e-300),
            coefficients=theta + step,
        )


class Homogeneous(NamedTuple):
    """The regression of all of some data, its fit, and where its rows come from."""

    model: Regression
    fit: Estimates
    row: Ints  # of each set's case
    day: Ints  # each row's place among the data's days
    pattern: Ints  # each row's
    varies: Array  # whether each term does so in each row's window, (terms, rows)


def _first_of_month(data: FitData) -> Days:
    """Stand in for dates that the data lack, well enough to tell any years apart."""
    calendar = data.calendar
    months = 0 * data.rows.controls if calendar is None else calendar[1]
    months, month = np.unique(months, return_inverse=True)
    dates = (months - 1 - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]")
    of_control = np.repeat(month, data.rows.controls)
    return Days(month, of_control, dates.astype(np.int64), np.zeros((0, 0)))


def _merged(data: FitData, days: Days, place: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Merge the sets that have the same days and ``place``.

    Returns each set's row; and each row's window, day and pattern, and a set of that window.
    """
    rows, count = data.rows, len(place)
    day = np.concatenate([days.case, days.control])
    pattern = np.concatenate([rows.case_pattern, rows.control_pattern])
    own_place = np.concatenate([place, np.repeat(place, rows.controls)])
    kind = pd.factorize(mix(own_place, [day, pattern]))[0]
    dated = Rows(rows.controls, kind[:count], kind[count:])
    windows = dated.windows
    row_kind = np.insert(windows.control_pattern, windows.first[:-1], windows.case_pattern)
    window = np.repeat(np.arange(len(windows.controls)), windows.controls + 1)
    # Without dates, a window may have one pattern twice. Its cases go to the first such row.
    keys, row = np.unique(window * len(kind) + row_kind, return_index=True)
    row = row[np.searchsorted(keys, dated.window * len(kind) + dated.case_pattern)]
    first = first_of_each(kind)[row_kind]
    return row, window, day[first], pattern[first], first_of_each(dated.window)[window]


def fit_everybody(data: FitData) -> Homogeneous:
    """Lay the data out as a regression, and fit it."""
    clustering, none, days = find_clustering(data), 0 * data.rows.controls, data.days
    cluster = clustering.of_set if clustering else none
    area, days = data.areas.of_set if data.areas else none, days or _first_of_month(data)
    row, window, day, pattern, a_set = _merged(data, days, area * (cluster.max() + 1) + cluster)
    own, is_plain = data.windows, data.coding.has_own_level
    fitted = np.append(is_plain, np.ones(len(own.confounders), bool))
    columns = np.vstack([own.exposures[is_plain], own.confounders])
    trend = trends.as_matrix(own.trend)[own.trend.date[pattern]] if own.trend else None
    loadings = np.hstack([np.eye(len(is_plain))[:, is_plain], data.shared])
    model = Regression(
        window=window,
        cases=np.bincount(row, data.evidence, len(window)).astype(float),
        cluster=cluster[a_set],
        area=area[a_set],
        date=days.date[day],
        offset=np.zeros(len(window)) if own.offset is None else own.offset[pattern],
        columns=(columns.T - columns.mean(axis=1))[pattern],
        trend=sparse.csr_array((len(window), 0)) if trend is None else trend,
        precision=data.prior_precision[: len(fitted)][fitted],
        loadings=loadings[: len(data.coding.reported), : len(columns)],
    )
    varies = np.array([(data.ranges(z) > 0)[a_set] for z in own.exposures[: len(model.loadings)]])
    return Homogeneous(model, model.fit(np.zeros(0)), row, day, pattern, varies)
