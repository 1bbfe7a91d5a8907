"""What the season, single years and later exposure do to the homogeneous estimate, with no MCMC."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._claims.clusters import NORMAL
from clbart._claims.regression import Estimates, Homogeneous, Regression, clustered_factor
from clbart._claims.seasons import group_by_season
from clbart._data import trend as trends
from clbart._data.fit_data import PRIOR_SPREAD, FitData
from clbart._data.meaning import Meanings
from clbart._files.dates import years_of
from clbart._sampler.model import Trend

AS_SPECIFIED, LEAD, WITHOUT = "as specified", "lead", "without "
TREND, OWN_SEASONS = "trend=", "own seasons"
USUAL_TREND = 8
_FINER_TRENDS = (USUAL_TREND, 16, 24, 48, 96)
_FINER = 1.5  # A trend checks the study's own if it has so many times the cubic pieces.


def _summary(model: Regression, fit: Estimates) -> Floats:
    """Return each term's estimate, the model's error and the widening, as (3, terms)."""
    factor = clustered_factor(model.cluster[model.starts], fit.influence, fit.variance)
    return np.where(np.isnan(fit.value), np.nan, [fit.value, fit.variance**0.5, factor])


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


def _seasons(data: FitData, everybody: Homogeneous) -> Ints:
    """Number each row's group of areas with like seasons."""
    model = everybody.model
    if not (data.areas and data.days):
        return 0 * model.area
    weight = np.bincount(model.window, model.cases).astype(float)[model.window]
    exposures = data.windows.exposures[: len(data.coding.reported)]
    return group_by_season(model.area, model.date, weight, list(exposures[:, everybody.pattern]))


def _with_later(model: Regression, later: Floats, has_later: Array) -> Regression:
    """Add some terms' later exposure (rows, terms), and estimate its effect in their place."""
    precision = np.append(model.precision, (np.nanstd(later, axis=0) / PRIOR_SPREAD) ** 2)
    columns = np.hstack([model.columns, later - np.nanmean(later, axis=0)])
    loadings = np.hstack([0 * model.loadings, np.eye(len(has_later))[:, has_later]])
    model = replace(model, columns=columns, precision=precision, loadings=loadings)
    return model.of_cases(model.cases, np.isfinite(later.sum(axis=1)))


def run_checks(data: FitData, everybody: Homogeneous) -> Iterator[tuple[str, Floats]]:
    """Yield each check that the data allow with its `_summary`, first the model as specified."""
    model, whole = everybody.model, everybody.fit.coefficients
    dense = whole[: len(model.precision)]

    def refit(other: Regression, start: Floats) -> Floats:
        return _summary(other, other.fit(start))

    yield AS_SPECIFIED, _summary(model, everybody.fit)
    tried = _trends_to_try(data.windows.trend, model.date)
    for per_year in tried if data.days else ():
        yield f"{TREND}{per_year}", refit(model.with_trend(per_year), dense)
    if (group := _seasons(data, everybody)).any():
        shared = model.with_trend(USUAL_TREND) if USUAL_TREND in tried else model
        yield OWN_SEASONS, refit(shared.with_trend_for_each(group), dense)
    if data.days and (has_later := _varies(data.days.later)).any():
        other = _with_later(model, data.days.later[has_later][:, everybody.day].T, has_later)
        yield LEAD, refit(other, np.insert(whole, len(dense), np.zeros(has_later.sum())))
    year = years_of(model.date)
    for left_out in np.unique(year) if np.ptp(year) else ():
        yield f"{WITHOUT}{left_out}", refit(model.of_cases(model.cases, year != left_out), whole)


def tabulate(
    data: FitData, everybody: Homogeneous, meanings: Meanings, clustered: bool
) -> pd.DataFrame:
    """Tabulate each term's homogeneous odds ratio under each check that its data allow."""
    checks, rows = list(run_checks(data, everybody)), []
    for k, term in enumerate(data.coding.term_names):
        for check, found in checks:
            estimate, error = meanings[term].increment * found[:2, k]
            error = abs(error)
            error *= found[2, k] if clustered else 1.0
            with np.errstate(over="ignore"):
                ends = np.exp(estimate + NORMAL * error * np.array([0, -1, 1]))
            rows += [(term, check, *ends)] if np.isfinite(estimate) else []
    return pd.DataFrame(rows, columns=["term", "check", "odds_ratio", "lower", "upper"])
