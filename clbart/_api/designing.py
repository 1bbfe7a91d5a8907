"""Building case-crossover data from Python."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Array
from clbart._base.errors import InputError, listing
from clbart._base.notes import Count, warn
from clbart._base.values import names
from clbart._design.crossover import terms as term_kinds
from clbart._design.crossover import traits
from clbart._design.crossover.builder import Sets, build_sets
from clbart._design.crossover.cases import (
    OUT_OF_PERIOD,
    OUT_OF_SEASON,
    list_cases,
    other_columns,
)
from clbart._design.crossover.counts import count_columns
from clbart._design.crossover.diagnoses import flag_conditions
from clbart._design.crossover.rates import Measure
from clbart._design.crossover.series import Series
from clbart._design.crossover.silences import note_silences
from clbart._design.sets.matched import ANALYSED, WEIGHT
from clbart._files.dates import as_dates
from clbart._files.table import Table
from clbart._settings.inputs import DesignSettings


def _own_columns(sets: Sets, kept: Array, leave: Sequence[str]) -> pd.DataFrame:
    """Return the cases' columns on some rows of the sets, each day's own where they are daily."""
    frame = other_columns(sets.cases.table.frame, leave)
    result = frame.iloc[sets.cases.row[sets.case[kept]]].reset_index(drop=True)
    if (rows := traits.own_rows(sets)) is not None:
        for place, (_, cells) in enumerate(frame.items()):
            if traits.changes_daily(cells, rows, sets):
                result.isetitem(place, cells.array.take(rows[kept], allow_fill=True))
    return result


def _numeric_columns(frame: pd.DataFrame) -> Iterator[pd.Series]:
    return (cells.astype("float64") for _, cells in frame.items() if cells.dtype.kind in "biuf")


def _measures(sets: Sets, daily: pd.DataFrame) -> Iterator[Measure]:
    """Yield the exposures' numbers, but not other counts of cases, which a gap empties too."""
    (series,), (places,) = sets.all_series, sets.places
    for column in _numeric_columns(daily):
        known = column.dropna()
        is_count = known.nunique() > 2 and known.min() == 0 and (known % 1 == 0).all()
        if not (is_count and sets.cases.table.has(str(column.name))):
            yield Measure(series, column.to_numpy()[series.rows], places)


def exposure_terms(
    exposures: pd.DataFrame,
    terms: Mapping[str, Mapping[str, Any]],
    *,
    date: str | Sequence[str] = "date",
    by: str | Sequence[str] | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Add lags, moving averages, heat waves or holidays to a daily series.

    Each is computed within an area and by calendar date, so a day that is absent is never skipped
    over.

    Args:
        exposures: a table with one row for each area and date.
        terms: a mapping from each new column's name to how it is made, as under `design.terms` in a
            study file.
        date: the column of dates; or the columns of year, month and day; or of year and day of the
            year.
        by: the column, or columns, that name the area.
        date_format: a format such as "%d/%m/%Y". It is needed only if day and month could be either
            way round.

    Returns:
        A copy of the table with the new columns. A value is missing if it depends on a day that the
        series lacks.

    Examples:
        >>> days = pd.date_range("2020-07-01", periods=3)
        >>> daily = pd.DataFrame({"date": days, "t": [20, 22, 27]})
        >>> clbart.exposure_terms(daily, {"t01": {"moving_average": "t", "days": 2}})
                date   t   t01
        0 2020-07-01  20   NaN
        1 2020-07-02  22  21.0
        2 2020-07-03  27  24.5
    """
    series = Series(Table(exposures, "the exposures"), names(date), names(by), date_format)
    term_kinds.derive([series], terms)
    warn(series.table.notes)
    result = series.table.frame.copy()
    for name, values in series.derived.items():
        column = np.full(len(result), np.nan)
        column[series.rows] = values
        result[name] = column
    return result


def diagnosis_flags(
    cases: pd.DataFrame, columns: str | Sequence[str], conditions: str | Mapping[str, Any] = "paper"
) -> pd.DataFrame:
    """Turn columns of ICD codes into a 0/1 column for each condition.

    Args:
        cases: a table whose diagnosis codes are text.
        columns: the columns of ICD-9 or ICD-10 codes. "DX*" stands for all that begin with DX.
        conditions: each condition's codes, such as `{"IHD": {"icd9": ["410.x"], "icd10":
            ["I20-I25"]}}`; or "paper" for the lists of the CL-BART paper.

    Returns:
        A table with the index of `cases`, and a column for each condition.

    Examples:
        >>> visits = pd.DataFrame({"DX1": ["I21.4", "J44.1"]})
        >>> clbart.diagnosis_flags(visits, "DX*", {"IHD": {"icd10": ["I20-I25"]}})["IHD"].tolist()
        [1, 0]
    """
    table = Table(cases, "the cases")
    flags = flag_conditions(table, names(columns), conditions)
    warn(table.notes)
    return flags


def case_crossover(
    cases: pd.DataFrame,
    exposures: pd.DataFrame,
    date: str | Sequence[str] = "date",
    by: str | Sequence[str] | None = None,
    count: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    group: str = "group",
    ordered: bool = False,
    months: Sequence[int] | None = None,
    varying: str | None = None,
    date_format: str | None = None,
    period: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    absent_days: str | None = None,
) -> pd.DataFrame:
    """Build time-stratified case-crossover sets.

    Each case is matched with the other days of its month that fall on the same weekday, in the same
    area.

    Args:
        cases: a table with one row for each case or, with `count`, one row for each area and day.
        exposures: a table with one row for each area and date; see also `exposure_terms`.
        date: the column of dates; or the columns of year, month and day; or of year and day of the
            year. Both tables must have them.
        by: the column, or columns, that name the area in both tables.
        count: the column of daily counts. If each group, such as an age band, has a column, give a
            list of them or a mapping from them to labels.
        group: a name for the new column that says which of those groups a set is from.
        ordered: whether those groups are in a meaningful order, as age bands are.
        months: the months to keep, numbered from 1.
        varying: a column of the exposures. Only the sets within which it varies are kept.
        date_format: a format such as "%d/%m/%Y". It is needed only if day and month could be either
            way round.
        period: when cases were collected, such as `["2019-06-15", "2019-08-15"]` or, for each year,
            `["15 June", "15 August"]`. It may be a list of such pairs, or a mapping from areas to
            them.
        absent_days: whether a day with no row of counts had "zero" cases, or is "missing". By
            default it is missing if the table lists other days with no case, or if its counts are
            too large to be zero.

    Returns:
        One row for each day of each set. It has the columns `set`, `case` and `weight`, that day's
        date and exposures, and the case's other columns. Sets made from counts must be fitted with
        `weights="weight"`. `attrs["excluded"]` counts the cases that were left out, by reason, and
        `attrs["design"]` tells `fit` each set's month and area.

    Warns:
        DataWarning: for any case or day that is left out, unless `months`, `period` or `varying`
            asked for that. Also if cases seem not to have been collected on some referent days,
            dates seem not to be daily, small counts seem to be suppressed, or a number seems to
            stand for a missing value.

    Examples:
        >>> weather = pd.DataFrame({"date": pd.date_range("2020-07-01", "2020-07-31")})
        >>> weather["t"] = range(31)
        >>> deaths = pd.DataFrame({"date": ["2020-07-14"], "age": [81]})
        >>> clbart.case_crossover(deaths, weather)
           set  case  weight       date  age   t
        0    1     0       1 2020-07-07   81   6
        1    1     1       1 2020-07-14   81  13
        2    1     0       1 2020-07-21   81  20
        3    1     0       1 2020-07-28   81  27
    """
    table, dates, by = Table(cases, "the cases"), names(date), names(by)
    design = DesignSettings(
        date=dates,
        by=by,
        date_format=date_format,
        count=count,
        ordered=ordered,
        months=months,
        period=period,
        absent_days=absent_days,
    )
    listed = list_cases(table, design)
    series = Series(Table(exposures, "the exposures", notes=table.notes), dates, by, date_format)
    sets = build_sets(listed, [series])
    place, counts = sets.places[0], list(count_columns(count))
    listed.exclude(np.bincount(sets.case) < 2, "no referent day could have had a case")
    listed.exclude(np.bincount(sets.case, place >= 0) < 2, "no referent day is in the exposures")
    daily = other_columns(series.table.frame, [*dates, *by, *counts])
    traits_of_cases = other_columns(table.frame, [*dates, *by, *counts])
    measured = ~daily.isna().all(axis=1).to_numpy()[series.rows]
    for source, frame in ((series.table, daily), (table, traits_of_cases)):
        for column in _numeric_columns(frame):
            source.note_missing_codes(column)
    for column in _numeric_columns(daily):
        series.note_units(column.iloc[series.rows])
    note_silences(sets, np.append(measured, False)[place], _measures(sets, daily))
    asked_for = [f"{varying} does not vary", OUT_OF_SEASON, OUT_OF_PERIOD]
    if varying is not None:
        values = pd.Series(np.append(series.numbers(varying), np.nan)[place]).groupby(sets.case)
        listed.exclude(~(values.max() > values.min()).to_numpy(), asked_for[0])

    excluded = pd.Series(listed.weight).groupby(listed.excluded).agg(["sum", "size"])
    excluded = excluded.drop(ANALYSED, errors="ignore")
    for reason, lost, size in excluded.drop(asked_for, errors="ignore").itertuples():
        table.note("Left out ", Count(lost, "case") if lost else Count(size, "set"), f": {reason}.")
    kept = listed.analysed[sets.case]
    if not kept.any():
        raise InputError(f"No case can be matched: {listing(excluded.index)}.")
    if absent := (kept & (place < 0)).sum():
        table.note("Left out ", Count(absent, "referent day"), " that the exposures lack.")
    kept &= place >= 0
    case = sets.case[kept]

    if len(dates) > 1:  # Each day keeps its own parts, beside a whole date.
        daily = other_columns(series.table.frame, ["date", *by, *counts])
    date = dates[0] if len(dates) == 1 else "date"
    personal = _own_columns(sets, kept, [date, *counts, *map(str, daily.columns)])
    added = {
        "set": np.cumsum(np.diff(case, prepend=-1) > 0),
        "case": sets.is_case[kept].astype(int),
        WEIGHT: listed.weight[case].astype(int),
        date: as_dates(sets.days[kept]),
    }
    if listed.group is not None:
        added[group] = listed.group[case]
    if taken := [name for name in added if name in personal or name in daily]:
        raise InputError(f"The sets get a column '{taken[0]}', and the data have one. Rename it.")
    parts = [pd.DataFrame(added), personal, daily.iloc[series.rows[place[kept]]]]
    result = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    result.attrs["excluded"] = {reason: int(lost) for reason, lost in excluded["sum"].items()}
    result.attrs["design"] = {"date": date, "by": [name for name in by if name in result]}
    result.attrs["design"] |= {"varying": varying} if asked_for[0] in excluded.index else {}
    warn(table.notes)
    return result
