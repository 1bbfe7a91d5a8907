"""The time-stratified case-crossover design: each case against its month's other such weekdays."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._base.errors import InputError
from clbart._base.notes import Count
from clbart._design.crossover.counts import Register, count_columns, window_of
from clbart._design.crossover.period import in_period
from clbart._design.crossover.series import Series, day_keys, describe_area, read_areas
from clbart._design.sets.matched import ANALYSED, Gap, give_reason
from clbart._files.dates import as_dates, month_numbers, read_days, years_of
from clbart._files.table import Table, fold

OUT_OF_SEASON, OUT_OF_PERIOD = "outside the season", "outside the period"
_OFTEN = 0.1  # If this share of counts are 1, many more days must have had none.


@dataclass
class Collection:
    """How cases are listed, and when they were collected. The fields are keys of a design."""

    date: list[str]
    by: list[str]
    date_format: str | None
    count: Any
    ordered: bool
    months: Any
    period: Any
    absent_days: str | None


@dataclass
class Cases:
    """One entry for each case, or for each day and group that has any."""

    table: Table
    collection: Collection
    register: Register | None  # of daily counts
    areas: pd.Index  # their keys
    row: Ints  # in the table
    column: Ints  # among those of counts
    area: Ints
    days: Floats
    weight: Floats
    group: pd.Categorical | None  # the label of its column of counts
    excluded: Array  # a reason, or ANALYSED

    @property
    def analysed(self) -> Array:
        """Which have no reason to be excluded so far."""
        return self.excluded == ANALYSED

    @functools.cached_property
    def whole_days(self) -> Ints:
        """The days, with 0 for one that is missing."""
        return np.nan_to_num(self.days).astype(np.int64)

    def exclude(self, chosen: Array, reason: str) -> None:
        """Give a reason to those that have none yet."""
        give_reason(self.excluded, chosen, reason)

    def describe_area(self, area: int) -> str:
        """Name an area as the table does."""
        return describe_area(self.table, self.collection.by, self.row[np.argmax(self.area == area)])

    def poolings(self, area: Ints, days: Ints) -> Iterator[tuple[Ints, Callable[[int], str]]]:
        """Yield ways to pool some area-days: all, by area, by year and by both.

        Each is the units, numbered from 0, and a way to name the unit of an area-day.
        """
        year = years_of(days)
        several_areas, several_years = np.ptp(area) > 0, np.ptp(year) > 0
        yield np.zeros(len(days), np.int64), lambda _: "the whole file"
        if several_areas:
            yield pd.factorize(area)[0], lambda at: self.describe_area(area[at])
        if several_years:
            yield pd.factorize(year)[0], lambda at: str(year[at])
        if several_areas and several_years:
            both = pd.factorize(day_keys(area, year))[0]
            yield both, lambda at: f"{self.describe_area(area[at])} in {year[at]}"

    def areas_among(self, keys: pd.Index) -> Ints:
        """Return the place of each case's area among another table's, or −1."""
        return np.append(keys.get_indexer(self.areas), -1)[self.area]


def other_columns(frame: pd.DataFrame, leave: Sequence[str]) -> pd.DataFrame:
    """Return a frame without some columns."""
    leaving = set(map(fold, leave))
    return frame.loc[:, [fold(name) not in leaving for name in frame.columns]]


def list_cases(table: Table, given: Collection, frames: Iterable[pd.DataFrame]) -> Cases:
    """Read a case list or daily counts. A count becomes one weighted entry, never many.

    ``frames`` yields the table's rows with ever more of its columns, which may label groups.
    """
    days, columns = read_days(table, given.date, given.date_format), count_columns(given.count)
    area, keys = read_areas(table, given.by)
    counts = np.array([table.counts(name) for name in columns] or [np.ones(len(days))]).T
    row, column = np.nonzero(counts != 0)
    if not len(row):
        raise InputError(f"There are no cases in {table.source}.")
    register, group = None, None
    if columns:
        register = Register(
            table,
            days,
            area,
            pd.DataFrame(counts, columns=list(columns)),
            given.absent_days,
            (other_columns(frame, [*given.date, *given.by, *columns]) for frame in frames),
        )
    elif given.absent_days is not None:
        raise InputError("absent_days is for daily counts. For a case list, give a period.")
    if given.count is not None and not isinstance(given.count, str):
        group = pd.Categorical.from_codes(column, list(columns.values()), given.ordered)
    cases = Cases(
        table=table,
        collection=given,
        register=register,
        areas=keys,
        row=row,
        column=column,
        area=area[row],
        days=days[row],
        weight=counts[row, column],
        group=group,
        excluded=np.full(len(row), ANALYSED, dtype=object),
    )
    day = cases.whole_days
    cases.exclude(np.isnan(cases.days), f"{' or '.join(given.date)} is missing")
    if given.months is not None:
        cases.exclude(~as_dates(day).month.isin(month_numbers(given.months)), OUT_OF_SEASON)
    cases.exclude(~in_period(given.period, day, cases.area, keys), OUT_OF_PERIOD)
    if register is not None:
        # A day that is no referent for a series cannot be a case's day in it either.
        blank = np.isnan(cases.weight) | register.is_blank(row, column, day)
        cases.exclude(blank, "the count is missing")
    return cases


@dataclass
class Days:
    """The rows of the sets, in order of case and date. An excluded case has only its own day."""

    case: Ints
    days: Ints
    is_case: Array
    places: list[Ints]  # in each series, or −1
    area: Ints  # of each case


def _window_days(day: Ints, analysed: Array) -> tuple[Ints, Ints]:
    """List the days of some cases' windows, and whose each is."""
    first, size = window_of(day)
    first, size = np.where(analysed, first, day), np.where(analysed, size, 1)
    case = np.repeat(np.arange(len(day)), size)
    return case, first[case] + 7 * (np.arange(len(case)) - (np.cumsum(size) - size)[case])


def _recorded(
    cases: Cases, register: Register, days: Days, referent: Array, lacking: Counter[str]
) -> Array:
    """Say which of some referent days have a count, and add those that have none to ``lacking``."""
    case, day = days.case[referent], days.days[referent]
    blank = register.is_blank(cases.row[case], cases.column[case], day)
    unknown, zero = register.absent(cases.row[case], day)
    exposed = np.all([places[referent] >= 0 for places in days.places], axis=0)
    lacking.update(blank=blank.sum(), unknown=unknown.sum())
    lacking.update(zero=zero.sum(), exposed_zero=exposed[zero].sum())
    return ~blank & ~unknown


def _note_lacking(cases: Cases, lacking: Counter[str]) -> None:
    table = cases.table
    if lost := lacking["blank"]:
        table.note("Left out ", Count(lost, "referent day"), " on which the count is missing.")
    if lost := lacking["unknown"]:
        table.note(
            "Left out ",
            Count(lost, "referent day"),
            f" with no row in {table.source}, as not "
            "recorded. If such a day had no case, set absent_days to zero.",
        )
    if lacking["zero"] and not lacking["exposed_zero"] and (cases.weight == 1).mean() > _OFTEN:
        table.note(
            f"{table.source} seems to list only days with a case, and the exposure is known on no "
            "other. That biases the estimate: give the exposure on every day."
        )


def link(cases: Cases, all_series: Sequence[Series]) -> Days:
    """Find each case's referent days in each series, and exclude the cases that one lacks.

    A referent day is one on which the case could have been recorded.
    """
    area, day = cases.area, cases.whole_days
    cases.exclude(area < 0, f"{' or '.join(cases.collection.by)} is missing")
    areas_in = []
    for series in all_series:
        there = cases.areas_among(series.areas) if series.by else area * 0
        cases.exclude(there < 0, f"the area is not in {series.table.source}")
        cases.exclude(series.find(there, day) < 0, Gap(f"the date is not in {series.table.source}"))
        areas_in.append(there)

    analysed, lacking, parts = cases.analysed, Counter[str](), []
    for piece in pieces(len(day)):
        case, days = _window_days(day[piece], analysed[piece])
        case += piece.start
        places = [s.find(there[case], days) for s, there in zip(all_series, areas_in, strict=True)]
        own = Days(case, days, days == day[case], places, area)
        referent = ~own.is_case & in_period(cases.collection.period, days, area[case], cases.areas)
        if cases.register is not None:
            referent[referent] = _recorded(cases, cases.register, own, referent.copy(), lacking)
        parts.append([each[referent | own.is_case] for each in (case, days, own.is_case, *places)])
    _note_lacking(cases, lacking)
    case, days, is_case, *places = map(np.concatenate, zip(*parts, strict=True))
    return Days(case, days, is_case, places, area)
