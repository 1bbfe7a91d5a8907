"""Recognising time-stratified sets in a data frame, such as those of `case_crossover`."""

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.hashing import first_of_each
from clbart._design.sets.matched import Matched
from clbart._files.table import Table


def _month_and_weekday(dates: pd.Series, row_set: Ints) -> Ints | None:
    """Return those of each row, if every set is different days of one weekday in one month."""
    if dates.hasnans:
        return None
    parts = np.array([12 * dates.dt.year + dates.dt.month, dates.dt.day_of_week], np.int64)
    sets = len(np.unique(row_set))
    windows = len(pd.unique((row_set * 2**20 + parts[0]) * 7 + parts[1]))
    days = len(pd.unique(row_set * 32 + dates.dt.day.to_numpy()))
    return parts if (windows, days) == (sets, len(dates)) else None


def _areas(table: Table, matched: Matched, window: Ints, first: Ints) -> Ints:
    """Number the areas: by their columns if those are known, or else by their sets' rows."""
    by = table.frame.attrs.get("design", {}).get("by")
    if by is not None and all(map(table.has, by)):
        keys = pd.DataFrame({i: table.raw(name).array for i, name in enumerate(by)})
        if not by:
            return np.zeros(len(first), np.int64)
        keys = keys.iloc[matched.row_place[first]]
        return keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    content = np.zeros(len(matched.ids), np.uint64)
    np.add.at(content, matched.row_set, pd.util.hash_pandas_object(matched.rows, index=False))
    ranks = pd.Series(content[matched.row_set[first]]).groupby(window).rank(method="dense")
    return ranks.to_numpy(np.int64) - 1


def find_calendar(table: Table, matched: Matched) -> Ints | None:
    """Return each set's area, month and weekday, if a column of dates shows them."""
    for _, dates in table.frame.select_dtypes(["datetime", "datetimetz"]).items():
        parts = _month_and_weekday(dates.iloc[matched.row_place], matched.row_set)
        if parts is not None and matched.rows.shape[1]:
            first = first_of_each(pd.factorize(matched.row_set)[0])
            month, weekday = parts[:, first]
            calendar = np.zeros((3, len(matched.ids)), np.int64)
            area = _areas(table, matched, 7 * month + weekday, first)
            calendar[:, matched.row_set[first]] = area, month, weekday
            return calendar
    return None
