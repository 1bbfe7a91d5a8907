"""Values of a continuous moderator that stand for the cases, and need be nobody's own."""

from collections.abc import Sequence

import numpy as np

from clbart._base.arrays import Floats
from clbart._base.hashing import distinct_values


def weighted_quantiles(values: Floats, weight: Floats, levels: Sequence[float] | Floats) -> Floats:
    """Return quantiles over cases; each is one of the values."""
    distinct, which = distinct_values(values)
    return np.quantile(distinct, levels, weights=np.bincount(which, weight), method="inverted_cdf")


def shared_quantiles(
    values: Floats, weight: Floats, levels: Sequence[float] | Floats, min_count: int
) -> Floats:
    """Return quantiles that each rest on ``min_count`` cases, or NaN where there are too few.

    One that so many cases have is exact. Any other is the mean of so many cases around its rank.
    Cases with no value do not count.
    """
    distinct, which = distinct_values(values)
    is_known = ~np.isnan(distinct)
    distinct, cases = distinct[is_known], np.bincount(which, weight).astype(float)[is_known]
    exact = weighted_quantiles(distinct, cases, levels)
    if min_count < 2:
        return exact
    ranks, sums = (np.append(0.0, np.cumsum(each)) for each in (cases, cases * distinct))
    # Part of a case in the mean would show the total, which may be withheld.
    low = np.round(np.multiply(levels, ranks[-1]) - min_count / 2)
    high = low + min_count
    means = (np.interp(high, ranks, sums) - np.interp(low, ranks, sums)) / min_count
    means[(low < -1e-6) | (high > ranks[-1] + 1e-6)] = np.nan
    return np.where(cases[np.searchsorted(distinct, exact)] >= min_count, exact, means)
