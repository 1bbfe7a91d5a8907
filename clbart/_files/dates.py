"""Dates in any common spelling, as days since 1970."""

import datetime
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats, Ints
from clbart._base.errors import InputError
from clbart._files.cells import as_text, fold, show
from clbart._files.table import Table
from clbart._files.zones import local_days

_EPOCH = datetime.date(1970, 1, 1)
_ORIGINS = {"excel": (1899, 12, 30), "sas": (1960, 1, 1), "stata": (1960, 1, 1), "r": (1970, 1, 1)}
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_TIME = re.compile(r"(?<=\d)(t|,? +|:)\d{1,2}:\d\d.*$")
_FIELD = re.compile(r"\d+(?:st|nd|rd|th)?|[^\W\d_]+")
_ORDERS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}


def _day(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return np.nan
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    try:
        return (datetime.date(full_year, int(month), int(day)) - _EPOCH).days
    except ValueError:
        return np.nan


def _month_number(word: str) -> str | None:
    numbers = [str(i) for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
    return numbers[0] if len(word) >= 3 and numbers else None


def _readings(text: str) -> list[float]:
    """Return the day that a text means under each of the orders, or NaN."""
    fields = _FIELD.findall(_TIME.sub("", _WEEKDAY.sub("", text.lower())).removesuffix(".0"))
    fields = [f.rstrip("stndrh") if f[0].isdecimal() else f for f in fields if f != "of"]
    numbers, words = [f for f in fields if f.isdecimal()], [f for f in fields if not f.isdecimal()]
    if len(numbers) == len(fields) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
        return [_day(*numbers) if "1800" < numbers[0] < "2200" else np.nan] * 3
    if len(numbers) == 2 and len(words) == 1 and (month := _month_number(words[0])):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return [_day(year, month, day)] * 3
    if len(numbers) != 3 or words:
        return [np.nan] * 3
    a, b, c = numbers
    return [_day(a, b, c)] * 3 if len(a) == 4 else [_day(c, b, a), _day(c, a, b), _day(a, b, c)]


def _infer(table: Table, name: str, distinct: list[str]) -> Floats:
    """Find the one order of day, month and year that suits the whole column."""
    readings = np.array([_readings(text) for text in distinct]).reshape(-1, 3).T
    valid = np.isfinite(readings).sum(axis=1)
    orders = [i for i in range(3) if valid[i] == valid.max()]
    today = (datetime.date.today() - _EPOCH).days
    orders = [i for i in orders if not (readings[i] > today).any()] or orders
    for other in orders[1:]:
        differ = np.flatnonzero(np.abs(readings[other] - readings[orders[0]]) > 0)
        if len(differ) and valid.max() == len(distinct):
            text = distinct[differ[0]]
            mark = re.findall(r"\D", text)[0]
            formats = [list(_ORDERS.values())[i].replace("/", mark) for i in (orders[0], other)]
            if not re.search(r"\d{4}", text):
                formats = [each.replace("%Y", "%y") for each in formats]
            raise InputError(
                f"The dates in column '{name}' of {table.source} are ambiguous: in '{text}' the "
                f'day and month could be either way round. Set date_format to "{formats[0]}" or '
                f'"{formats[1]}".'
            )
    return readings[orders[0]]


def _by_format(distinct: list[str], date_format: str) -> Floats:
    if date_format.lower() in _ORIGINS:
        origin = (datetime.date(*_ORIGINS[date_format.lower()]) - _EPOCH).days
        days = np.floor(pd.to_numeric(np.array(distinct, dtype=object), errors="coerce")) + origin
        return np.where(np.abs(days) < 100_000, days, np.nan)

    def parse(text: str) -> float:
        if text.isdecimal() and re.fullmatch("(%[dmyY]){3}", date_format):
            text = text.zfill(8 if "Y" in date_format else 6)  # As a number, it lost its first 0.
        for spelling in (text, _TIME.sub("", text)):
            try:
                return (datetime.datetime.strptime(spelling, date_format).date() - _EPOCH).days
            except (ValueError, re.error):
                continue
        # A file may hold real dates, or ISO ones, beside another that needed the format.
        return _readings(text)[0] if re.match(r"\d{4}-\d\d-\d\d", text) and iso_is_safe else np.nan

    iso_is_safe = not date_format.startswith("%Y-")
    return np.array([parse(text) for text in distinct], dtype=float)


def _check_not_swapped(table: Table, cells: pd.Series, text: pd.Series, days: Floats) -> None:
    """Refuse dates of which a spreadsheet converted only those that it could read its own way.

    ``text`` and ``days`` are for the distinct cells. The days up to the 12th are then real dates
    with day and month swapped, and the later days are still text.
    """
    converted = text.str.match(r"\d{4}-\d\d-\d\d").to_numpy()
    left = text.str.match(r"\d\d?[-/.]\d\d?[-/.]\d\d").to_numpy()
    if not (converted.any() and left.any()):
        return
    dates, later = as_dates(days[converted]), days[left]
    if dates.day.max() > 12 or as_dates(later).day.min() <= 12:
        return
    swapped = np.array([_day(f"{d.year:04}", str(d.day), str(d.month)) for d in dates])

    def distance(each: Floats) -> float:
        return float(np.abs(each - np.clip(each, later.min(), later.max())).sum())

    if (swapped != days[converted]).sum() >= 6 or distance(swapped) < distance(days[converted]):
        raise InputError(
            f"In column '{cells.name}' of {table.source}, the days up to the 12th are real dates, "
            f"such as {text[converted].iloc[0]}, and the later ones are text, such as "
            f"'{text[left].iloc[0]}'. A spreadsheet does that when it swaps day and month. Use the "
            "original file, or import it again with the dates as text."
        )


def _part(table: Table, name: str, low: int, high: int, what: str) -> pd.Series:
    """Return one part of each date, as a whole number."""
    text = as_text(table.raw(name))
    named = {word: _month_number(word.lower().rstrip(".")) for word in text.dropna().unique()}
    if what == "month" and any(named.values()):
        values = pd.to_numeric(text.map(named).fillna(text), errors="coerce").astype("float64")
    else:
        values = table.numbers(name)
    table.refuse(
        text,
        text.notna() & ~values.isin(range(low, high + 1)),
        f"which is not a {what} from {low} to {high}. Give the columns as [year, month, day] or "
        "[year, day_of_year].",
    )
    return values


def _from_parts(table: Table, names: Sequence[str]) -> Floats:
    """Return the days that a year, month and day, or a year and a day of it, stand for."""
    if len(names) not in (2, 3):
        raise InputError(
            f"date must be one column, [year, month, day] or [year, day_of_year], not {names}."
        )
    by_month = len(names) == 3
    year = _part(table, names[0], 1000, 2999, "year")
    month = _part(table, names[1], 1, 12, "month") if by_month else 1
    day = _part(table, names[-1], 1, 31 if by_month else 366, "day")
    if not by_month and day.max() <= 12 and re.match(r"(mo|mm?$)", fold(names[1])):
        raise InputError(
            f"Two columns of a date are [year, day_of_year], but '{names[1]}' of {table.source} "
            "looks like a month. Give [year, month, day]."
        )
    months = ((year - 1970) * 12 + month - 1).to_numpy()
    start = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    first, end = (
        m.astype("datetime64[D]").astype(float) for m in (start, start + 12 ** (not by_month))
    )
    days = np.where(np.isnan(months), np.nan, first + day.to_numpy() - 1)
    table.refuse(
        day, days >= end, f"but that {'month' if by_month else 'year'} is shorter. Correct it."
    )
    return days


def read_days(table: Table, date: str | Sequence[str], date_format: str | None) -> Floats:
    """Return dates as days since 1970, NaN where missing. A time of day is ignored.

    ``date`` is a column, or the columns [year, month, day] or [year, day_of_year].
    """
    names = [date] if isinstance(date, str) else [str(name) for name in date]
    if len(names) != 1:
        return _from_parts(table, names)
    name = names[0]
    cells = table.raw(name)
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # Lists have no hash, and are refused below.
        codes, values = pd.factorize(as_text(cells))
    text = as_text(pd.Series(values))
    days = np.full(len(text) + 1, np.nan)  # A missing cell's code is −1.
    known = np.append(text.notna(), False)
    is_real = np.array([isinstance(value, datetime.date) for value in values] + [False])
    days[is_real] = [value.toordinal() - _EPOCH.toordinal() for value in values[is_real[:-1]]]
    written = list(text[(known & ~is_real)[:-1]])
    days[known & ~is_real] = (
        _by_format(written, date_format) if date_format else _infer(table, name, written)
    )
    table.refuse(
        cells,
        (known & np.isnan(days))[codes],
        f'which is not a date in the format "{date_format}". Correct one or the other.'
        if date_format
        else "which is not a date like the others. Correct it, or set date_format: such as "
        '"%d/%m/%Y", or excel, sas, stata or r for day numbers.',
    )
    _check_not_swapped(table, cells, text[known[:-1]], days[known])
    days[known] = local_days(table, cells, text[known[:-1]], days[known])
    return days[codes]


def as_dates(days: np.ndarray) -> pd.DatetimeIndex:
    """Turn days since 1970 into dates."""
    return pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[us]"))


def years_of(days: Ints) -> Ints:
    """Return the calendar year of each day number."""
    return days.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970


def months_of(days: Ints) -> Ints:
    """Return the month of each day number, counted from January 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def month_numbers(months: object) -> list[int]:
    """Check a season, given as months' numbers or English names."""
    given = months if isinstance(months, Iterable) and not isinstance(months, str) else [months]
    numbers = [_month_number(month.lower()) or month for month in map(show, given)]
    if not numbers or not set(numbers) <= set(map(str, range(1, 13))):
        raise InputError(
            f"months must list months from 1 to 12, such as [6, 7, 8], not {months!r}."
        )
    return [int(number) for number in numbers]
