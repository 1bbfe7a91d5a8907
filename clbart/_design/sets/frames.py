"""Matched sets in a data frame, whose dates may show them to be those of a design.

`case_crossover` says in ``attrs`` which columns name the areas, but a merge or a trip through R
loses that. So whatever matters is also looked for in the sets themselves.
"""

import dataclasses

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.errors import InputError
from clbart._base.hashing import first_of_each
from clbart._data.fit_data import FitData
from clbart._data.trend import DATE
from clbart._design.sets.matched import DesignDays, Matched, Roles, match
from clbart._files.table import Table

_CASES_A_WINDOW = 2  # With fewer, each may have an exposure of their own, and no area.
_SURELY_SELECTED = 50  # sets, in every one of which an exposure with two values varies


def _month_and_weekday(dates: pd.Series, row_set: Ints) -> Ints | None:
    """Return those of each row, if every set is different days of one weekday in one month."""
    if dates.hasnans:
        return None
    parts = np.array([12 * dates.dt.year + dates.dt.month, dates.dt.day_of_week], np.int64)
    sets = len(np.unique(row_set))
    windows = len(pd.unique((row_set * 2**20 + parts[0]) * 7 + parts[1]))
    days = len(pd.unique(row_set * 32 + dates.dt.day.to_numpy()))
    return parts if (windows, days) == (sets, len(dates)) else None


def _areas(matched: Matched, window: Ints, first: Ints, is_one_area: bool) -> Ints:
    """Number the areas: by their columns if those are known, or else by their sets' rows."""
    if matched.areas is not None or is_one_area:
        return matched.areas.of_set[matched.row_set[first]] if matched.areas else 0 * first
    content = np.zeros(len(matched.ids), np.uint64)
    np.add.at(content, matched.row_set, pd.util.hash_pandas_object(matched.rows, index=False))
    ranks = pd.Series(content[matched.row_set[first]]).groupby(window).rank(method="dense")
    return ranks.to_numpy(np.int64) - 1


def _add_calendar(table: Table, matched: Matched, is_one_area: bool) -> None:
    """Find each set's area, month and weekday, and each row's day, if some dates show them."""
    for _, dates in table.frame.select_dtypes(["datetime", "datetimetz"]).items():
        dates = dates.iloc[matched.row_place]
        parts = _month_and_weekday(dates, matched.row_set)
        if parts is None or not matched.rows.shape[1]:
            continue
        first = first_of_each(pd.factorize(matched.row_set)[0])
        (month, weekday), sets = parts[:, first], matched.row_set[first]
        area = _areas(matched, 7 * month + weekday, first, is_one_area)
        matched.calendar = np.zeros((3, len(matched.ids)), np.int64)
        matched.calendar[:, sets] = area, month, weekday
        days = dates.dt.tz_localize(None).to_numpy("datetime64[D]").astype(np.int64)
        of_row = pd.factorize(matched.calendar[0, matched.row_set] * 2**24 + days)[0]
        days = days[first_of_each(of_row)]
        matched.days = DesignDays(of_row, days, [pd.DataFrame(index=range(len(days)))])
        windows = len(pd.unique((area * 2**20 + month) * 7 + weekday))
        is_shared = matched.weight[sets].sum() > _CASES_A_WINDOW * windows
        if area.any() and is_shared and matched.areas is None and matched.roles.moderators:
            table.note(
                "These sets seem to be from several areas, and no column is named as their area. "
                "A moderator that describes areas is then tested as if it described people, and "
                "is often named wrongly. Give area; a merge makes the sets forget theirs."
            )
        return


def match_frame(table: Table, roles: Roles, trend: float | None) -> Matched:
    """Check a data frame's sets, and give them what a design would know of them."""
    by = table.frame.attrs.get("design", {}).get("by")
    if by and not roles.area and all(map(table.has, by)):
        roles = dataclasses.replace(roles, area=by)
    matched = match(table, roles)
    _add_calendar(table, matched, is_one_area=by == [])
    if trend and not matched.days:
        raise InputError(
            "trend needs time-stratified sets with a column of dates, as case_crossover makes. "
            "If the dates are text, convert them with pandas.to_datetime."
        )
    if trend and matched.days:
        matched.rows = matched.rows.assign(**{DATE: matched.days.date[matched.days.of_row]})
        matched.roles = dataclasses.replace(roles, trend=trend)
    return matched


def has_only_varying(table: Table, data: FitData) -> bool:
    """Say whether the cases whose exposure does not vary were left out of a frame's sets."""
    if table.frame.attrs.get("design", {}).get("varying"):
        return True
    two_valued = (column for column in data.windows.exposures if len(np.unique(column)) == 2)
    is_long = data.windows.calendar is not None and len(data.sets.weight) >= _SURELY_SELECTED
    return is_long and any(data.ranges(column).all() for column in two_valued)
