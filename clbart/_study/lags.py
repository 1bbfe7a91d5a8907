"""The lags of a design's curves, taken from its series by calendar date."""

from collections.abc import Mapping

import numpy as np

from clbart._arrays import Floats
from clbart._crossover.period import in_period
from clbart._crossover.series import Series
from clbart._errors import InputError
from clbart._files.dates import as_dates, month_numbers
from clbart._sets.exposure import Curve
from clbart._sets.histories import Histories, distinct, on_common_scale
from clbart._study.schema import DesignSettings


def lag_series(design: DesignSettings, curve: Curve, series: Series) -> tuple[Histories, Floats]:
    """Return a curve's histories, and which one each day of the series has, or NaN.

    A day has none if the series lacks any of its lags: a gap is never bridged.
    """
    (column,), in_season = curve.columns, np.ones(len(series.days), bool)
    if design.months is not None:
        in_season &= as_dates(series.days).month.isin(month_numbers(design.months))
    if not isinstance(design.period, Mapping):  # Periods that differ by area make no one season.
        in_season &= in_period(design.period, series.days, series.area, series.areas)
    values = series.numbers(column)
    if curve.relative:
        values = on_common_scale(values, series.area, in_season)
    lagged, place = distinct(
        np.array([series.earlier(values, lag) for lag in range(curve.lag + 1)])
    )
    if np.isnan(place[in_season]).all():
        raise InputError(
            f"exposure.{curve.name}: no day of the season has '{column}' on itself and all the "
            f"{curve.lag} days before it in {series.table.source}. Fill the gaps, or shorten lag."
        )
    name = f"{column}{f' at a lag from 0 to {curve.lag}' * (curve.lag > 0)} (for {curve.name})"
    return Histories(name, lagged, values[in_season & ~np.isnan(values)]), place
