"""A design's cases, from a case list or from daily counts."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._design.crossover.counts import Register, count_columns
from clbart._design.crossover.period import in_period, in_season
from clbart._design.crossover.schemes import Scheme, time_stratified
from clbart._design.crossover.series import day_keys, describe_area, read_areas
from clbart._design.sets.matched import ANALYSED, give_reason
from clbart._files.dates import read_days, years_of
from clbart._files.formats import read_table
from clbart._files.table import Table, fold
from clbart._settings.inputs import DatedFile, DesignSettings

OUT_OF_SEASON, OUT_OF_PERIOD = "outside the season", "outside the period"


@dataclass
class Cases:
    """One entry for each case, or for each day and group that has any."""

    table: Table
    design: DesignSettings
    scheme: Scheme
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
    def by(self) -> list[str]:
        """The table's columns that name the area."""
        return self.design.cases_by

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
        return describe_area(self.table, self.by, self.row[np.argmax(self.area == area)])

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


def _frames(table: Table, file: DatedFile) -> Iterator[pd.DataFrame]:
    """Yield a table's rows with ever more of its file's columns, which may label groups."""
    yield table.frame
    with contextlib.suppress(InputError):  # Nothing else needs the other columns.
        if file.path and len(whole := read_table(file, table.header).frame) == len(table.frame):
            yield whole


def list_cases(table: Table, design: DesignSettings, scheme: Scheme = time_stratified) -> Cases:
    """Read a case list or daily counts. A count becomes one weighted entry, never many."""
    file = design.settled(design.cases)
    days, columns = read_days(table, file.date, file.date_format), count_columns(design.count)
    area, keys = read_areas(table, file.by)
    counts = np.array([table.counts(name) for name in columns] or [np.ones(len(days))]).T
    row, column = np.nonzero(counts != 0)
    if not len(row):
        raise InputError(f"There are no cases in {table.source}.")
    register, group = None, None
    if columns:
        others = (other_columns(f, [*file.date, *file.by, *columns]) for f in _frames(table, file))
        by_column = pd.DataFrame(counts, columns=list(columns))
        register = Register(table, days, area, by_column, design.absent_days, others)
    elif design.absent_days is not None:
        raise InputError("absent_days is for daily counts. For a case list, give a period.")
    if design.count is not None and not isinstance(design.count, str):
        group = pd.Categorical.from_codes(column, list(columns.values()), design.ordered)
    cases = Cases(
        table=table,
        design=design,
        scheme=scheme,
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
    cases.exclude(np.isnan(cases.days), f"{' or '.join(file.date)} is missing")
    cases.exclude(~in_season(design.months, day), OUT_OF_SEASON)
    cases.exclude(~in_period(design.period, day, cases.area, keys), OUT_OF_PERIOD)
    if register is not None:
        # A day that is no referent for a series cannot be a case's day in it either.
        blank = np.isnan(cases.weight) | register.is_blank(row, column, day)
        cases.exclude(blank, "the count is missing")
    return cases
