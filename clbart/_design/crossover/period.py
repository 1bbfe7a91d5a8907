"""The period in which cases were collected: ranges of dates, or a season of each year."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Ints
from clbart._base.errors import InputError, suggestion
from clbart._design.crossover.series import area_key
from clbart._files.cells import show
from clbart._files.dates import as_dates, month_numbers, months_of, read_days
from clbart._files.table import Table

LEAP_YEAR = 2000
"""The year onto which all others are folded, since it has every day that they have."""

_FORMS = (
    "period must be a first and a last day, such as [2019-06-15, 2019-08-15] or, for each year, "
    "[15 June, 15 August]; a first and a last year; or a list of such pairs"
)


def in_leap_year(days: Ints) -> Ints:
    """Move days to the same day and month of one year."""
    dates = as_dates(days)
    shift = (dates.month > 2) & ~dates.is_leap_year
    new_year = np.datetime64(f"{LEAP_YEAR}-01-01").astype(np.int64)
    return np.asarray(new_year + dates.day_of_year - 1 + shift, np.int64)


def _bounds(pair: Any) -> tuple[int, int, bool]:
    """Return the first and last day of a range, and whether it recurs each year."""
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{_FORMS}, not {pair!r}.")
    texts = [show(each).strip() for each in pair]
    if all(re.fullmatch(r"\d{4}", text) for text in texts):
        texts = [f"{texts[0]}-01-01", f"{texts[1]}-12-31"]
    if all(re.fullmatch(r"\d\d?[-/.]\d\d?", text) for text in texts):
        raise InputError(f"period: name the months of {pair!r}, as in [15 June, 15 August].")
    yearly = all(len(re.findall(r"\d+", t)) == 1 and not re.search(r"\d{3}", t) for t in texts)
    spelled = pd.DataFrame(
        {"period": [f"{text} {LEAP_YEAR}" if yearly else text for text in texts]}
    )
    try:
        first, last = read_days(Table(spelled), "period", None)
    except InputError:
        first = last = np.nan
    if np.isnan(first + last):
        raise InputError(f"{_FORMS}, not {pair!r}.")
    if first > last and not yearly:
        raise InputError(f"period ends on {texts[1]}, before it begins on {texts[0]}. Swap them.")
    return int(first), int(last), yearly


def _within(period: Any, days: Ints) -> Array:
    several = isinstance(period, list | tuple) and period and isinstance(period[0], list | tuple)
    inside = np.zeros(len(days), bool)
    for first, last, yearly in map(_bounds, period if several else [period]):
        day = in_leap_year(days) if yearly else days
        join = np.logical_and if first <= last else np.logical_or  # A winter spans the new year.
        inside |= join(day >= first, day <= last)
    return inside


def in_season(months: Any, days: Ints) -> Array:
    """Say which days are in some months of the year. With none given, all are."""
    if months is None:
        return np.ones(len(days), bool)
    return np.isin(months_of(days) % 12 + 1, month_numbers(months))


def in_period(period: Any, days: Ints, area: Ints, areas: pd.Index) -> Array:
    """Say which area-days are in a period. A mapping gives some areas one of their own."""
    if period is None:
        return np.ones(len(days), bool)
    if not isinstance(period, Mapping):
        return _within(period, days)
    inside = np.ones(len(days), bool)
    for name, own in period.items():
        key = area_key(str(name))
        if key not in areas:
            hint = suggestion(str(name), areas.str[1:]) if any(areas) else f"{_FORMS}."
            raise InputError(f"period names '{name}', which is no area of the cases. {hint}")
        there = area == areas.get_loc(key)
        inside[there] = _within(own, days[there])
    return inside
