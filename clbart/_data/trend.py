"""``design.trend``: a cubic spline in the date, which all areas share.

Strata of a month leave the season's slope within each month. The spline has some hundred columns,
but a date has only four that are not zero, so it is held once for each date and never expanded.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Ints
from clbart._base.errors import InputError
from clbart._sampler.model import SPLINES_A_DATE, Trend

DATE = "(date)"
"""The column of the sets that has each row's day number, if there is a trend."""

PRIOR_SD = 5.0
"""Of each coefficient, which is the log rate near one knot. Matching leaves their level to this."""

_YEAR = 365.25


class Knots(NamedTuple):
    """Equal intervals from the first day of a study to its last."""

    first_day: int
    span: int
    intervals: int
    used: list[int]  # the intervals that have a day: a study of summers needs no columns for winter

    def spline(self, days: Ints) -> Trend:
        """Return B-splines for some day numbers. Listing the last day too keeps every column."""
        dates, date = np.unique(np.append(days, self.first_day + self.span), return_inverse=True)
        position = (dates - self.first_day) * self.intervals / self.span
        first = np.minimum(position.astype(np.int64), self.intervals - 1)
        if position[0] < 0 or dates[-1] > self.first_day + self.span or set(first) - set(self.used):
            raise InputError("The trend is not known on dates outside the periods of the fit.")
        t, u = position - first, 1 - (position - first)
        cubics = [u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t]
        first = np.searchsorted(np.unique(np.add.outer(self.used, range(SPLINES_A_DATE))), first)
        return Trend(date[:-1].astype(np.uint32), first, np.column_stack(cubics) / 6)


def place_knots(days: Ints, per_year: float) -> Knots:
    """Divide the span of some day numbers into about so many intervals a year."""
    dates, span = pd.unique(days), max(int(np.ptp(days)), 1)
    intervals = max(round(per_year * span / _YEAR), 1)
    used = np.minimum(((dates - dates.min()) * intervals / span).astype(np.int64), intervals - 1)
    return Knots(int(dates.min()), span, intervals, np.unique(used).tolist())


def spline_in_date(days: Ints, per_year: float) -> Trend:
    """Return B-splines for some day numbers, on knots of their own."""
    return place_knots(days, per_year).spline(days)


def as_matrix(trend: Trend) -> sparse.csr_array:
    """Return the columns, as (dates, columns)."""
    places = (trend.first[:, None] + np.arange(SPLINES_A_DATE)).ravel()
    starts = SPLINES_A_DATE * np.arange(len(trend.first) + 1)
    return sparse.csr_array((trend.values.ravel(), places, starts))
