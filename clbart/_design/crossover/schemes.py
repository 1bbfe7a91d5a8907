"""Referent schemes. Each is a function from the days of some cases to their windows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Ints
from clbart._files.dates import as_dates


class Window(NamedTuple):
    """For each of some cases, the evenly spaced days that are compared. Its own is among them."""

    first: Ints
    size: Ints
    step: int


Scheme = Callable[[Ints], Window]


def time_stratified(days: Ints) -> Window:
    """Compare a day with the others of its month that fall on the same weekday."""
    dates = as_dates(days)
    before, after = np.array([dates.day - 1, dates.days_in_month - dates.day], np.int64) // 7
    return Window(days - 7 * before, before + 1 + after, 7)
