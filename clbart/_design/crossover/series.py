"""A daily series by area, looked up by calendar date so that a gap is never bridged."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from clbart._base.arrays import AT_ONCE, Array, Floats, Ints, pieces
from clbart._base.errors import InputError
from clbart._base.notes import Count
from clbart._files.cells import TEXT
from clbart._files.dates import as_dates, read_days
from clbart._files.table import Table, fold
from clbart._files.units import find_mixture

_DAY_BITS = 24
_DAYS_AN_AREA = 2**_DAY_BITS  # Keys are area × this + day, and no date comes near half of it.
_SLOTS_A_DAY = 12  # at most, in a calendar
_PADDED_NUMBER = r"^0*(\d+)(\.0+)?$"
_TIMES = {"hour", "hr", "time", "datetime", "timestamp"}


def day_keys(area: Ints, days: Ints) -> Ints:
    """Give each area-day a number, in order of area and then of day."""
    return area.astype(np.int64) * _DAYS_AN_AREA + days


def _area_and_day(keys: Ints) -> tuple[Ints, Ints]:
    area = (keys + _DAYS_AN_AREA // 2) >> _DAY_BITS
    return area, keys - (area << _DAY_BITS)


class DayIndex:
    """Finds `day_keys` among some sorted ones: in a calendar, unless that would be nearly empty."""

    def __init__(self, known: Ints) -> None:
        first = np.flatnonzero(np.diff(known, prepend=known[:1] - 1))
        area, day = _area_and_day(known[first] if len(known) else np.zeros(1, np.int64))
        self._before = area[0] - 1, day.min() - 1  # The calendar has a margin that holds −1.
        self._shape = area[-1] + 2 - self._before[0], day.max() + 2 - self._before[1]
        self._index: pd.Index | None = None
        if math.prod(self._shape) > _SLOTS_A_DAY * len(first):
            self._index, self._places = pd.Index(known[first]), np.append(first, -1)
        else:
            self._places = np.full(math.prod(self._shape), -1)
            self._places[self._slots(known[first])] = first

    def _slots(self, keys: Ints) -> Ints:
        if self._index is not None:
            return self._index.get_indexer(keys)
        area, day = _area_and_day(keys)
        places = area - self._before[0], day - self._before[1]
        return np.asarray(np.ravel_multi_index(places, self._shape, "clip"))

    def find(self, keys: Ints, at_once: int = AT_ONCE) -> Ints:
        """Return each key's first place, or −1."""
        found = np.empty(len(keys), np.int64)
        for piece in pieces(len(keys), at_once):
            found[piece] = self._places[self._slots(keys[piece])]
        return found


def look_up(known: Ints, keys: Ints) -> Ints:
    """Return the places of some `day_keys` among sorted ones, or −1."""
    return DayIndex(known).find(keys)


def area_key(name: str) -> str:
    """Return the key of an area that a setting names, with / between its columns' values."""
    return "".join("/" + re.sub(_PADDED_NUMBER, r"\1", fold(part)) for part in name.split("/"))


def describe_area(table: Table, by: Sequence[str], row: int) -> str:
    """Name a row's area as its table does."""
    return ", ".join(f"{name} {table.raw(name).iloc[row]}" for name in by)


def read_areas(table: Table, by: Sequence[str], lone_na: bool = False) -> tuple[Ints, pd.Index]:
    """Return each row's area (−1 if missing) and the areas' keys.

    A key ignores letter case, and leading zeros in a number, which spreadsheets drop. With
    ``lone_na``, NA is an area also where it is the only one, as in a file of Naples's weather.
    """
    codes, keys = np.zeros(len(table.frame), np.int64), pd.Index([""])
    for name in by:
        part, values = pd.factorize(table.raw(name))
        text = table.text(pd.Series(values, name=name))
        text = text.fillna("NA") if lone_na and list(values) == ["NA"] else text
        text = text.map(fold, na_action="ignore").astype(TEXT)
        merged, labels = pd.factorize(text.str.replace(_PADDED_NUMBER, r"\1", regex=True))
        part = np.append(merged, -1)[part]
        known = (codes >= 0) & (part >= 0)
        codes[known], pairs = pd.factorize(codes[known] * len(labels) + part[known])
        codes[~known] = -1
        keys = keys[pairs // max(len(labels), 1)] + "/" + labels[pairs % max(len(labels), 1)]
    return codes, keys


class Series:
    """A table with at most one row for each area and date, and the terms derived from it."""

    def __init__(
        self,
        table: Table,
        date: Sequence[str],
        by: Sequence[str],
        date_format: str | None,
        repeats: bool = False,
    ) -> None:
        """Index a table. With ``repeats``, rows may share a date if the columns used agree."""
        self.table, self.by, self.derived = table, list(by), dict[str, Floats]()
        self.date, self._compared = date, set[str]()
        days = read_days(table, date, date_format)
        for name in by:
            table.find_na_area(name)
        area, self.areas = read_areas(table, by, lone_na=not repeats)
        usable = np.flatnonzero(np.isfinite(days) & (area >= 0))
        if not len(usable):
            raise InputError(f"No row of {table.source} has a date{' and an area' if by else ''}.")
        if lost := len(days) - len(usable):
            table.note("Left out ", Count(lost, "row"), f" of {table.source} with no date or area.")
        keys = day_keys(area[usable], days[usable].astype(np.int64))
        order = np.argsort(keys, kind="stable")
        keys, self._all_rows = keys[order], usable[order]
        self._is_first = np.append(True, np.diff(keys) > 0)
        self._put_in_order(keys[self._is_first], self._all_rows[self._is_first])
        self._all_days = days[self._all_rows].astype(np.int64)
        if not repeats:
            remedy = "Keep one row for each." if by else "If it covers several areas, set 'by'."
            self._refuse_repeats(~self._is_first, f"is a duplicate. {remedy}")

    def _put_in_order(self, keys: Ints, rows: Ints) -> None:
        """Take some sorted `day_keys` as the series' order, each with its row of the table."""
        self.rows, self._index = rows, DayIndex(keys)
        self.area, self.days = _area_and_day(keys)

    def _refuse_repeats(self, bad: Array, problem: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            day = as_dates(self._all_days[[at]])[0].date()
            earlier, row = self._all_rows[at - 1 : at + 1]
            area = f" in {describe_area(self.table, self.by, row)}" if self.by else ""
            if self._is_hourly():
                problem = (
                    "has rows for different times of day. Cases are matched by day, so reduce "
                    "hourly data to one row a day first, such as the daily mean or maximum."
                )
            index = self.table.frame.index
            raise InputError(
                f"In rows {index[earlier]} and {index[row]} of {self.table.source}, "
                f"{day}{area} {problem}"
            )

    def _is_hourly(self) -> bool:
        """Say whether the rows of one area-day differ in a time of day."""
        clocks = [
            name
            for name in map(str, self.table.header or self.table.frame.columns)
            if _TIMES & set(re.findall("[a-z]+", fold(name)))
        ]
        if any(not self.table.has(name) for name in clocks):  # It was not read.
            return 2 * len(self.rows) < len(self._all_rows)
        for name in [*self.date, *clocks]:
            text = self.table.raw(name).iloc[self._all_rows].astype(TEXT)
            changes = np.append(False, np.diff(pd.factorize(text)[0]) != 0) & ~self._is_first
            if changes.any() and (name in clocks or text[changes].str.contains(":").any()):
                return True
        return False

    def has(self, name: str) -> bool:
        """Say whether a name is a column or a term."""
        return name in self.derived or self.table.has(name)

    def _once_a_day(self, values: pd.Series) -> pd.Series:
        if not self._is_first.all():
            codes = pd.factorize(values)[0][self._all_rows]
            self._refuse_repeats(
                ~self._is_first & np.append(False, np.diff(codes) != 0),
                f"has two values of '{values.name}'. Correct one; or, for several areas, set 'by'.",
            )
        return pd.Series(values.array.take(self.rows, allow_fill=True), name=values.name)

    def add_days(self, area: Ints, days: Ints) -> None:
        """Make room for some area-days, if need be. They have the row −1, and so no values."""
        new = day_keys(area, days)[self.find(area, days) < 0]
        keys = np.append(day_keys(self.area, self.days), new)
        order, none = np.argsort(keys, kind="stable"), np.full(len(new), np.nan)
        self._put_in_order(keys[order], np.append(self.rows, np.full(len(new), -1))[order])
        self.derived = {name: np.append(own, none)[order] for name, own in self.derived.items()}

    def note_units(self, values: pd.Series) -> pd.Series:
        """Return a column in the series' order, with a note if it seems to change its unit."""
        name = str(values.name)
        if name in self._compared or values.dtype != float:
            return values
        self._compared.add(name)
        if mixture := find_mixture(name, self.area, self.days, values.to_numpy()):
            said = (
                f"'{name}' in {self.table.source} seems to change its unit {mixture.where}, "
                f"{mixture.how}. It is read as it is, which distorts the effect and any "
                "percentiles. If so, convert it to one unit."
            )
            examples = (
                f"{values.iloc[at]:.4g} in row {self.table.frame.index[self.rows[at]]} on "
                f"{as_dates(self.days[[at]])[0].date()}"
                + (f" in {describe_area(self.table, self.by, self.rows[at])}" if self.by else "")
                for at in mixture.examples
            )
            self.table.note(said, seen=examples)
        return values

    def numbers(self, name: str) -> Floats:
        """Return a numeric column or a term, in the series' order."""
        if name in self.derived:
            return self.derived[name]
        return self.note_units(self._once_a_day(self.table.numbers(name))).to_numpy()

    def values(self, name: str, categorical: bool) -> pd.Series:
        """Return a column of any kind, or a term, in the series' order."""
        if name in self.derived:
            return pd.Series(self.derived[name])
        return self.note_units(self._once_a_day(self.table.values(name, categorical)))

    def find(self, area: Ints, days: Ints) -> Ints:
        """Return the places of some area-days in the series' order, or −1."""
        return self._index.find(day_keys(area, days))

    def earlier(self, values: Floats, days: int) -> Floats:
        """Return the value so many days before in the same area, NaN if that day is absent."""
        return np.append(values, np.nan)[self.find(self.area, self.days - days)] if days else values
