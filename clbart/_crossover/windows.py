"""The time-stratified case-crossover design: each case against its month's other such weekdays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clbart._crossover.series import Series, read_areas
from clbart._errors import InputError
from clbart._files.dates import as_dates, month_numbers, read_days
from clbart._files.table import Table
from clbart._sampler.model import Array, Floats, Ints
from clbart._sets.matched import ANALYSED, give_reason
from clbart._settings import names


@dataclass
class Cases:
    """One entry for each case, or for each day and group that has any."""

    row: Ints  # in the table of cases
    days: Floats
    weight: Floats
    group: pd.Categorical | None  # which column of counts it came from
    excluded: Array  # a reason, or ANALYSED

    def exclude(self, chosen: Array, reason: str) -> None:
        """Give a reason to those that have none yet."""
        give_reason(self.excluded, chosen, reason)


def count_columns(count: Any) -> dict[str, str]:
    """Return each column of counts with its group's label."""
    labels = (
        {str(k): str(v) for k, v in count.items()}
        if isinstance(count, Mapping)
        else {n: n for n in names(count)}
    )
    if len(set(labels.values())) < len(labels):
        raise InputError("Two columns under count have the same label. Give each its own.")
    return labels


def list_cases(
    table: Table, date: str, date_format: str | None, count: Any, ordered: bool, months: Any
) -> Cases:
    """Read a case list or daily counts. A count becomes one weighted entry, never many."""
    days, columns = read_days(table, date, date_format), count_columns(count)
    counts = np.array([table.counts(name) for name in columns] or [np.ones(len(days))]).T
    row, column = np.nonzero(counts != 0)
    wide = count is not None and not isinstance(count, str)
    group = pd.Categorical.from_codes(column, list(columns.values()), ordered) if wide else None
    cases = Cases(
        row, days[row], counts[row, column], group, np.full(len(row), ANALYSED, dtype=object)
    )
    if not len(row):
        raise InputError(f"There are no cases in {table.source}.")
    cases.exclude(np.isnan(cases.days), f"{date} is missing")
    if months is not None:
        month = as_dates(np.nan_to_num(cases.days).astype(np.int64)).month
        cases.exclude(~month.isin(month_numbers(months)), "outside the season")
    cases.exclude(np.isnan(cases.weight), "the count is missing")
    return cases


@dataclass
class Days:
    """The rows of the sets, in order of case and date. An excluded case has only its own day."""

    case: Ints
    days: Ints
    is_case: Array
    places: list[Ints]  # in each series, or −1
    area: Ints  # of each case


def link(table: Table, cases: Cases, by: Sequence[str], all_series: Sequence[Series]) -> Days:
    """Find each case's referent days in each series, and exclude the cases that one lacks."""
    area, keys = read_areas(table, by)
    area, day = area[cases.row], np.nan_to_num(cases.days).astype(np.int64)
    cases.exclude(area < 0, f"{' or '.join(by)} is missing")
    areas_in = []
    for series in all_series:
        there = np.append(series.areas.get_indexer(keys), -1)[area] if series.by else area * 0
        cases.exclude(there < 0, f"the area is not in {series.table.source}")
        cases.exclude(series.find(there, day) < 0, f"the date is not in {series.table.source}")
        areas_in.append(there)

    dates, kept = as_dates(day), cases.excluded == ANALYSED
    weeks_before = np.where(kept, (dates.day - 1) // 7, 0)
    size = np.where(kept, weeks_before + 1 + (dates.days_in_month - dates.day) // 7, 1)
    case = np.repeat(np.arange(len(day)), size)
    weeks = np.arange(len(case)) - (np.cumsum(size) - size + weeks_before)[case]
    days = day[case] + 7 * weeks
    places = [s.find(there[case], days) for s, there in zip(all_series, areas_in, strict=True)]
    return Days(case, days, weeks == 0, places, area)
