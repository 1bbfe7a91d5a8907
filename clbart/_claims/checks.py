"""What the season, single years and later exposure do to the homogeneous estimate, with no MCMC."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._base.hashing import first_of_each
from clbart._claims.clusters import FEWEST, NORMAL, find_clustering, widening
from clbart._claims.seasons import group_by_season
from clbart._data import trend as trends
from clbart._data.cases import Days
from clbart._data.fit_data import PRIOR_SPREAD, FitData
from clbart._data.meaning import Meanings
from clbart._data.rows import Rows
from clbart._files.dates import years_of
from clbart._sampler.model import Trend
from clbart._sampler.newton import maximise

AS_SPECIFIED, LEAD, WITHOUT = "as specified", "lead", "without "
TREND, OWN_SEASONS = "trend=", "own seasons"
USUAL_TREND = 8
_FINER_TRENDS = (USUAL_TREND, 16, 24, 48, 96)
_FINER = 1.5  # A trend checks the study's own if it has so many times the cubic pieces.
_TOLERANCE = 1e-3  # Once the score's χ² is below this, one more Newton step is enough.
_WINDOWS_AT_ONCE = 16_384
_NO_DATA = 0.25  # An estimate that keeps this share of its prior's variance rests on no data.


class _Fit(NamedTuple):
    coefficients: Floats
    covariance: Floats
    influence: Floats  # of each cluster, (clusters, coefficients)


@dataclass(frozen=True)
class _Regression:
    """The homogeneous model as a conditional Poisson regression: a row for each day of a window."""

    window: Ints  # in order, from 0
    cases: Floats  # as so many independent ones
    cluster: Ints
    date: Ints
    offset: Floats
    columns: Floats  # (rows, columns)
    precision: Floats  # of their priors
    trend: sparse.csr_array  # further columns

    def with_trend(self, per_year: float) -> "_Regression":
        trend = trends.spline_in_date(self.date, per_year)
        return replace(self, trend=trends.as_matrix(trend)[trend.date])

    def with_trend_for_each(self, group: Ints) -> "_Regression":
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
        for windows in pieces(self.window[-1] + 1, _WINDOWS_AT_ONCE):
            rows = slice(*np.searchsorted(self.window, [windows.start, windows.stop]))
            total += self._information_of(rows, chance[rows], expected[rows])
        return total

    def fit(self, start: Floats, used: Array | bool = True) -> _Fit:
        """Find the mode on the ``used`` rows, given a start for its first coefficients."""
        precision = np.append(self.precision, np.full(self.trend.shape[1], trends.PRIOR_SD**-2))
        dense, starts, cases = self.columns.shape[1], first_of_each(self.window), self.cases * used
        totals, residual = np.bincount(self.window, cases)[self.window], np.empty(len(cases))

        def expand(theta: Floats) -> tuple[float, Floats, Floats]:
            log_odds = self.offset + self.columns @ theta[:dense] + self.trend @ theta[dense:]
            log_odds -= np.maximum.reduceat(log_odds, starts)[self.window]
            odds = np.exp(log_odds) * used
            total = np.maximum(np.add.reduceat(odds, starts), 1e-300)[self.window]
            loglik, chance = float(cases @ (log_odds - np.log(total))), odds / total
            residual[:] = cases - totals * chance
            score = np.append(residual @ self.columns, residual @ self.trend)
            return loglik, score, self._information(chance, totals * chance)

        start = np.pad(start, (0, len(precision) - len(start)))
        theta, covariance, _, step = maximise(expand, precision, start, _TOLERANCE)
        by_cluster = sparse.csr_array((residual, (self.cluster, np.arange(len(cases)))))
        scores = np.hstack([by_cluster @ self.columns, (by_cluster @ self.trend).toarray()])
        return _Fit(theta + step, covariance, scores[np.unique(self.cluster[used])] @ covariance)


def _first_of_month(data: FitData) -> Days:
    """Stand in for dates that the data lack, well enough to tell the years apart."""
    assert data.windows.calendar is not None
    months, month = np.unique(data.windows.calendar[1][data.sets.window], return_inverse=True)
    dates = (months - 1 - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]")
    of_control = np.repeat(month, data.rows.controls)
    return Days(month, of_control, dates.astype(np.int64), np.zeros((0, 0)))


def _regression(data: FitData, cluster: Ints) -> tuple[_Regression, Ints, Ints]:
    """Merge the sets that have the same days. Also returns each row's area-day and pattern."""
    rows, days = data.rows, data.days or _first_of_month(data)
    day = np.concatenate([days.case, days.control]).astype(np.int64)
    pattern = np.concatenate([rows.case_pattern, rows.control_pattern])
    own_cluster = np.concatenate([cluster, np.repeat(cluster, rows.controls)])
    kind = pd.factorize((pattern * (day.max() + 1) + day) * (cluster.max() + 1) + own_cluster)[0]
    dated = Rows(rows.controls, kind[: len(cluster)], kind[len(cluster) :])

    windows = dated.windows
    row_kind = np.insert(windows.control_pattern, windows.first[:-1], windows.case_pattern)
    window = np.repeat(np.arange(len(windows.controls)), windows.controls + 1)
    # Without dates, a window may have one pattern twice. Its cases go to the first such row.
    keys, place = np.unique(window * len(kind) + row_kind, return_index=True)
    of_case = place[np.searchsorted(keys, dated.window * len(kind) + dated.case_pattern)]
    first = first_of_each(kind)[row_kind]
    pattern, day, own_cluster = pattern[first], day[first], own_cluster[first]
    own, is_plain = data.windows, data.coding.has_own_level
    fitted = np.append(is_plain, np.ones(len(own.confounders), bool))
    columns = np.vstack([own.exposures[is_plain], own.confounders])
    trend = trends.as_matrix(own.trend)[own.trend.date[pattern]] if own.trend else None
    regression = _Regression(
        window=window,
        cases=np.bincount(of_case, data.evidence, len(window)).astype(float),
        cluster=own_cluster,
        date=days.date[day],
        offset=np.zeros(len(window)) if own.offset is None else own.offset[pattern],
        columns=(columns.T - columns.mean(axis=1))[pattern],
        precision=data.prior_precision[: len(fitted)][fitted],
        trend=sparse.csr_array((len(window), 0)) if trend is None else trend,
    )
    return regression, day, pattern


def _estimates(fit: _Fit, loadings: Floats, prior: Floats) -> Floats:
    """Return some sums of the first coefficients, as a check's (3, sums)."""
    own = slice(loadings.shape[1])
    variance = np.einsum("ki,ij,kj->k", loadings, fit.covariance[own, own], loadings)
    influence, factor = fit.influence[:, own] @ loadings.T, np.ones(len(loadings))
    if len(influence) >= FEWEST:
        factor = widening(influence, influence, variance)
    is_known = variance < _NO_DATA * (loadings**2 @ (1 / prior[own]))
    return np.where(is_known, [loadings @ fit.coefficients[own], variance**0.5, factor], np.nan)


def _varies(rows: Floats) -> Array:
    return np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)


def _trends_to_try(own: Trend | None, dates: Ints) -> list[int]:
    """Return degrees of freedom a year that are well above those of the study's own trend."""
    if own is None:
        return [USUAL_TREND // 2, USUAL_TREND]

    def cubics(trend: Trend) -> int:
        return len(np.unique(trend.first))

    dates, least = np.unique(dates), _FINER * cubics(own)
    return [n for n in _FINER_TRENDS if cubics(trends.spline_in_date(dates, n)) >= least][:1]


def _seasons(data: FitData, model: _Regression, day: Ints, pattern: Ints) -> Ints:
    """Number each row's group of areas with like seasons."""
    if not (data.areas and data.days):
        return 0 * day
    area = np.zeros(len(data.days.date), np.int64)
    area[data.days.case] = data.areas.of_set
    area[data.days.control] = np.repeat(data.areas.of_set, data.rows.controls)
    weight = np.bincount(model.window, model.cases).astype(float)[model.window]
    exposures = [values[pattern] for values in data.windows.exposures[: len(data.coding.reported)]]
    return group_by_season(area[day], model.date, weight, exposures)


def run_checks(data: FitData) -> Iterator[tuple[str, Floats]]:
    """Yield each check that the data allow, beginning with the model as it is specified.

    It comes with each term's estimate, the model's error and the widening, as (3, terms).
    """
    clustering, terms = find_clustering(data), len(data.coding.reported)
    cluster = clustering.of_set if clustering else 0 * data.rows.controls
    model, day, pattern = _regression(data, cluster)
    dense = len(model.precision)
    own_levels = np.eye(len(data.coding.terms))[:, data.coding.has_own_level]
    loadings = np.hstack([own_levels, data.shared])[:terms, :dense]

    def estimates(fit: _Fit) -> Floats:
        return _estimates(fit, loadings, model.precision)

    base = model.fit(np.zeros(0))
    yield AS_SPECIFIED, estimates(base)
    start, tried = base.coefficients[:dense], _trends_to_try(data.windows.trend, model.date)
    for per_year in tried if data.days else ():
        yield f"{TREND}{per_year}", estimates(model.with_trend(per_year).fit(start))
    if (group := _seasons(data, model, day, pattern)).any():
        shared = model.with_trend(USUAL_TREND) if USUAL_TREND in tried else model
        yield OWN_SEASONS, estimates(shared.with_trend_for_each(group).fit(start))
    if data.days and (has_later := _varies(data.days.later)).any():
        later = data.days.later[has_later][:, day].T
        used, spread = np.isfinite(later.sum(axis=1)), np.nanstd(later, axis=0)
        precision = np.append((spread / PRIOR_SPREAD) ** 2, model.precision)
        columns = np.hstack([np.nan_to_num(later - np.nanmean(later, axis=0)), model.columns])
        start = np.append(np.zeros(len(spread)), base.coefficients)
        own = replace(model, columns=columns, precision=precision).fit(start, used)
        yield LEAD, _estimates(own, np.eye(terms)[:, has_later], precision)
    year = years_of(model.date)
    for left_out in np.unique(year) if np.ptp(year) else ():
        yield f"{WITHOUT}{left_out}", estimates(model.fit(base.coefficients, year != left_out))


def tabulate(data: FitData, meanings: Meanings, clustered: bool) -> pd.DataFrame:
    """Tabulate each term's homogeneous odds ratio under each check that its data allow."""
    checks, rows = list(run_checks(data)), []
    for k, term in enumerate(data.coding.term_names):
        for check, found in checks:
            estimate, error = meanings[term].increment * found[:2, k]
            error = abs(error)
            error *= found[2, k] if clustered else 1.0
            with np.errstate(over="ignore"):
                ends = np.exp(estimate + NORMAL * error * np.array([0, -1, 1]))
            rows += [(term, check, *ends)] if np.isfinite(estimate) else []
    return pd.DataFrame(rows, columns=["term", "check", "odds_ratio", "lower", "upper"])
