"""``design.trend``: a cubic spline in the date, which all areas share.

Strata of a month leave the season's slope within each month. The spline has some hundred columns,
but a date has only four that are not zero, so it is held once for each date and never expanded.
"""

import numpy as np
from scipy import sparse

from clbart._base.arrays import Ints
from clbart._sampler.model import SPLINES_A_DATE, Trend

DATE = "(date)"
"""The column of the sets that has each row's day number, if there is a trend."""

PRIOR_SD = 5.0
"""Of each coefficient, which is the log rate near one knot. Matching leaves their level to this."""

_YEAR = 365.25


def spline_in_date(days: Ints, per_year: float) -> Trend:
    """Return B-splines for some day numbers, on equal intervals of about so many a year."""
    dates, date = np.unique(days, return_inverse=True)
    span = max(int(np.ptp(dates)), 1)
    intervals = max(round(per_year * span / _YEAR), 1)
    position = (dates - dates[0]) * intervals / span
    first = np.minimum(position.astype(np.int64), intervals - 1)
    t, u = position - first, 1 - (position - first)
    cubics = [u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t]
    # A study of summers needs no columns for its winters.
    used = np.unique(first[:, None] + np.arange(SPLINES_A_DATE))
    return Trend(date.astype(np.uint32), np.searchsorted(used, first), np.column_stack(cubics) / 6)


def as_matrix(trend: Trend) -> sparse.csr_array:
    """Return the columns, as (dates, columns)."""
    places = (trend.first[:, None] + np.arange(SPLINES_A_DATE)).ravel()
    starts = SPLINES_A_DATE * np.arange(len(trend.first) + 1)
    return sparse.csr_array((trend.values.ravel(), places, starts))
