"""A design's exposures some days after each of its days. They cannot have caused its cases."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import AT_ONCE, Ints, pieces
from clbart._base.hashing import first_of_each
from clbart._design.crossover.builder import Sets
from clbart._design.crossover.series import day_keys
from clbart._design.sets.matched import DesignDays

DAYS_LATER = range(2, 8)
"""The next day is left out, since a date may be recorded a little early or late."""


class Daily(NamedTuple):
    """A column of the sets that a series provides."""

    name: str
    holder: int  # the series
    values: Any  # an array of pandas, in the series' order
    reach: int  # how many days back a day's value looks


def design_days(
    sets: Sets, rows: Ints, columns: Iterable[Daily], at_once: int = AT_ONCE
) -> DesignDays:
    """Number the area-days of some rows of the sets, and look up what followed each."""
    keys = np.empty(len(rows), np.int64)
    for piece in pieces(len(rows), at_once):
        keys[piece] = day_keys(sets.cases.area[sets.case[rows[piece]]], sets.days[rows[piece]])
    of_row = pd.factorize(keys)[0].astype(np.int32)
    first, later = rows[first_of_each(of_row)], [dict[str, Any]() for _ in DAYS_LATER]
    for name, holder, values, reach in columns:
        series, place = sets.all_series[holder], sets.places[holder][first]
        for frame, ahead in zip(later, DAYS_LATER, strict=True):
            found = series.find(series.area[place], series.days[place] + ahead + reach)
            frame[name] = values.take(found, allow_fill=True)
    frames = [pd.DataFrame(frame, range(len(first))) for frame in later]
    return DesignDays(of_row, sets.days[first], frames)
