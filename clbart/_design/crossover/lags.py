"""The lags of a design's curves, taken from its series by calendar date."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._data.areas import LEVELS
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.period import in_period, in_season
from clbart._design.crossover.series import Series, describe_area
from clbart._design.sets.histories import (
    Histories,
    distinct,
    on_common_scale,
    refuse_stuck,
    stuck_areas,
)
from clbart._files.dates import months_of
from clbart._settings.exposure import Curve

_MONTH = 31
_MANY_DAYS_A_MONTH = 15  # With cases on so many, an area does not lack a whole month by chance.


def _covered(days: Ints, with_cases: Ints, margin: int) -> Array:
    """Say which days are in the cases' span, in a season and a year that have any."""
    month, case_month = months_of(days), np.unique(months_of(with_cases))
    first, last = with_cases.min(), with_cases.max()
    within = (days >= first - margin) & (days <= last + margin)
    in_a_year = np.isin(month // 12, case_month // 12) | (days < first) | (days > last)
    return within & in_a_year & np.isin(month % 12, case_month % 12)


def _studied(series: Series, cases: Cases, analysed: Array, lag: int) -> Array:
    """Say which days of a series stand for those of the cases that are ``analysed``.

    Areas, seasons and years without a case are left out. A day that has none by chance stays, and
    so do the weeks by which a series is padded for its lags.
    """
    design, with_cases = cases.design, cases.whole_days[analysed]
    chosen = in_season(design.months, series.days)
    if not isinstance(design.period, Mapping):
        chosen &= in_period(design.period, series.days, series.area, series.areas)
    if not len(with_cases):  # Matching is about to say why.
        return chosen
    chosen &= _covered(series.days, with_cases, lag + _MONTH)
    if not series.by:
        return chosen
    area = series.areas.get_indexer(cases.areas)[cases.area[analysed]]
    chosen &= np.isin(series.area, area)
    rows_of = pd.Series(series.area).groupby(series.area).indices
    for own, places in pd.Series(area).groupby(area).indices.items():
        days = np.unique(with_cases[places])
        if len(days) >= _MANY_DAYS_A_MONTH * len(np.unique(months_of(days))):
            chosen[rows_of[own]] &= _covered(series.days[rows_of[own]], days, lag + _MONTH)
    return chosen


def _percentiles(series: Series, values: Floats) -> pd.DataFrame:
    """Return the percentiles of each area's known values, by its key."""
    by_area = pd.Series(values, series.area).dropna().groupby(level=0)
    found = {series.areas[area]: np.quantile(own, LEVELS / 100) for area, own in by_area}
    return pd.DataFrame(np.reshape([*found.values()], (-1, len(LEVELS))), list(found))


def _refuse_stuck(curve: Curve, series: Series, values: Floats, known: Array) -> None:
    if series.by and (stuck := stuck_areas(values[known], series.area[known])):
        rows = series.rows[np.searchsorted(series.area, stuck)]
        areas = [describe_area(series.table, series.by, row) for row in rows]
        raise refuse_stuck(curve, series.table.source, areas)


def lag_series(
    curve: Curve, series: Series, cases: Cases, analysed: Array
) -> tuple[Histories, Floats]:
    """Return a curve's histories, and which one each day of the series has, or NaN.

    A day has none if the series lacks any of its lags: a gap is never bridged.
    """
    (column,), studied = curve.columns, _studied(series, cases, analysed, curve.lag)
    values = series.numbers(column)
    own, common = _percentiles(series, np.where(studied, values, np.nan)), LEVELS * np.nan
    if curve.relative:
        _refuse_stuck(curve, series, values, studied & ~np.isnan(values))
        values, common = on_common_scale(values, series.area, studied), np.sort(own, 0).mean(0)
    lagged, place = distinct(
        np.array([series.earlier(values, lag) for lag in range(curve.lag + 1)])
    )
    if np.isnan(place[studied]).all():
        raise InputError(
            f"exposure.{curve.name}: no day of the season has '{column}' on itself and all the "
            f"{curve.lag} days before it in {series.table.source}. Shorten lag, or fill the "
            "gaps with design.fill."
        )
    name = f"{column}{f' at a lag from 0 to {curve.lag}' * (curve.lag > 0)} (for {curve.name})"
    return Histories(name, lagged, values[studied & ~np.isnan(values)], own, common), place
