"""What cases are compared with: the columns of each covariate pattern, and the referent windows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Floats, Ints
from clbart._base.hashing import first_of_each, mix
from clbart._data.rows import Rows
from clbart._data.trend import as_matrix
from clbart._sampler.model import Trend

ROUNDING = 1e-13
"""Differences below this share of a column's size are rounding error."""


class Windows(NamedTuple):
    """The rows that sets compare, and the area and period of each referent window.

    Sets share their rows. Each distinct row is a covariate *pattern*, which in a case-crossover
    study may be one day in one area, or all the days that have the same values.
    """

    exposures: Floats  # (terms, patterns)
    confounders: Floats  # (confounders, patterns), the curves' surfaces among them
    offset: Floats | None = None  # (patterns,), a part of the predictor with no coefficient
    histories: Floats | None = None  # each surface's exposure at each of its lags, (lags, patterns)
    trend: Trend | None = None
    absolute: bool = True  # or else only the controls' differences are known, and cases are at 0
    calendar: Ints | None = None  # area, month and weekday, if they are known: (3, windows)

    def take(self, patterns: Ints) -> "Windows":
        """Return some of the patterns, with all the calendar."""
        columns = self.exposures, self.confounders, self.offset, self.histories
        taken = (None if values is None else values.take(patterns, -1) for values in columns)
        trend = self.trend and self.trend._replace(date=self.trend.date[patterns])
        return Windows._make([*taken, trend, self.absolute, self.calendar])

    def adjustment(self, beta: Floats) -> Floats:
        """Return each pattern's log odds, but for the terms: xβ and any offset."""
        start = np.zeros(self.exposures.shape[1]) if self.offset is None else self.offset
        total = sum((b * column for b, column in zip(beta, self.confounders, strict=False)), start)
        if self.trend:
            total = total + (as_matrix(self.trend) @ beta[-self.trend.size :])[self.trend.date]
        return total

    def times_columns(self, weights: sparse.csr_array) -> Floats:
        """Return sums (sums, patterns) of each column that β multiplies, as (sums, β)."""
        dense = weights @ self.confounders.T
        if not self.trend:
            return dense
        return np.hstack([dense, (weights @ as_matrix(self.trend)[self.trend.date]).toarray()])

    def rounded(self, differences: Floats, column: Floats) -> Floats:
        """Set to 0 the differences in a column that are rounding error."""
        if self.absolute:
            differences[np.abs(differences) <= ROUNDING * np.abs(column).max()] = 0.0
        return differences

    def differences(self, rows: Rows, columns: Floats) -> Floats:
        """Return each control's difference from its case, as (columns, rows)."""
        found = np.empty((len(columns), len(rows.control_pattern)))
        for column, difference in zip(columns, found, strict=True):
            difference[:] = self.rounded(rows.from_case(column), column)
        return found


def find_windows(calendar: Ints | None) -> tuple[Ints, Ints] | tuple[None, None]:
    """Number the windows of a calendar (3, sets) as they appear, and return their own calendar."""
    if calendar is None:
        return None, None
    window = pd.factorize(mix(np.zeros(calendar.shape[1]), calendar))[0]
    return window, calendar[:, first_of_each(window)]
