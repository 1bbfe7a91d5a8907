"""A study's ``design:`` section: from case lists or daily counts to matched sets."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from clbart._crossover import diagnoses, terms, windows
from clbart._crossover.series import Series
from clbart._errors import InputError, suggestion
from clbart._files.dates import as_dates, read_days
from clbart._files.formats import read_table
from clbart._files.table import Table
from clbart._sets.matched import Matched, Roles, match
from clbart._settings import names
from clbart._study.compose import to_settings
from clbart._study.schema import DatedFile, DesignSettings

_SET, _CASE, _WEIGHT = "(set)", "(case)", "(weight)"  # no name that a user's column has


def _settled(file: DatedFile, design: DesignSettings) -> DatedFile:
    """Fill in what a file leaves to the design."""
    return dataclasses.replace(
        file,
        date=file.date or design.date,
        by=names(design.by if file.by is None else file.by),
        date_format=file.date_format or design.date_format,
    )


def _read_series(design: DesignSettings, cases: Table, wanted: list[str]) -> list[Series]:
    if design.exposures is None:
        if design.count is None:
            raise InputError(
                "A case list needs design.exposures, with the exposure on days without a case too."
            )
        file = _settled(design.cases, design)
        return [Series(cases, str(file.date), file.by, file.date_format, repeats=True)]
    found = []
    for entry in design.exposures if isinstance(design.exposures, list) else [design.exposures]:
        if not isinstance(entry, dict) or not entry.get("path"):
            raise InputError("Each of design.exposures needs a path, as in {path: weather.csv}.")
        file = _settled(to_settings(DatedFile, entry), design)
        if len(file.by) not in (0, len(_settled(design.cases, design).by)):
            raise InputError(f"'by' for {file.path} must name as many columns as for the cases.")
        table = read_table(file, [str(file.date), *file.by, *wanted])
        for name in (name for name in file.by if not table.has(name)):
            raise InputError(
                f"There is no column '{name}' in {table.source}. Beside its path, give its own "
                f"'by', or 'by: []' if it is for all areas. {suggestion(name, table.header)}"
            )
        cases.notes += table.notes
        table.notes = cases.notes
        found.append(Series(table, str(file.date), file.by, file.date_format))
    return found


def _conditions(design: DesignSettings, table: Table, cases: windows.Cases) -> pd.DataFrame:
    """Flag each case's conditions, and exclude the cases that lack the required one."""
    settings = design.diagnoses
    if settings.conditions is None and not (settings.columns or settings.require):
        return pd.DataFrame()
    era = None
    if settings.icd10_from:
        given = Table(pd.DataFrame({"icd10_from": [settings.icd10_from]}), "design.diagnoses")
        era = np.zeros(len(table.frame), bool)
        era[cases.row] = cases.days >= read_days(given, "icd10_from", None)[0]
    flags = diagnoses.flag_conditions(table, names(settings.columns), settings.conditions, era)
    if settings.require:
        if settings.require not in flags:
            hint = suggestion(settings.require, flags.columns)
            raise InputError(
                f"design.diagnoses.require: '{settings.require}' is no condition. {hint}"
            )
        lacking = flags[settings.require].to_numpy()[cases.row] == 0
        cases.exclude(lacking, f"no diagnosis of {settings.require}")
    return flags


def _unknown(name: str, tables: Sequence[Table], made: Sequence[str]) -> InputError:
    sources = " or ".join(dict.fromkeys(table.source for table in tables))
    hint = suggestion(name, [*made, *(column for table in tables for column in table.header)])
    return InputError(f"There is no column '{name}' in {sources}, nor a term of that name. {hint}")


def match_design(design: DesignSettings, roles: Roles) -> tuple[Matched, pd.DataFrame]:
    """Build the sets. Also returns each set's day and window, for the dispersion."""
    file, used = _settled(design.cases, design), list(dict.fromkeys(roles.varying + roles.personal))
    wanted = [*used, *terms.source_columns(design.terms)]
    own = [str(file.date), *file.by, *windows.count_columns(design.count)]
    table = read_table(file, [*own, *names(design.diagnoses.columns), *wanted])
    cases = windows.list_cases(
        table, str(file.date), file.date_format, design.count, design.ordered, design.months
    )
    flags = _conditions(design, table, cases)
    all_series = _read_series(design, table, wanted)
    terms.derive(all_series, design.terms)
    days = windows.link(table, cases, file.by, all_series)

    of_case, of_day = {}, {}
    for name in used:
        categorical = name in roles.categorical
        holders = [i for i, series in enumerate(all_series) if series.has(name)]
        if len(holders) > 1 and not table.has(name):
            raise InputError(
                f"Several files of design.exposures have a column '{name}'. Rename one."
            )
        is_group = cases.group is not None and name == design.group
        if (is_group or name in flags) and table.has(name):
            raise InputError(
                f"'{name}' is a column of {table.source} and is also derived. Rename one."
            )
        if is_group:
            of_case[name] = cases.group
        elif name in flags:
            of_case[name] = flags[name].array.take(cases.row)
        elif table.has(name) and not (
            holders and name in roles.varying and name not in roles.personal
        ):
            of_case[name] = table.values(name, categorical).array.take(cases.row)
        elif holders:
            values = all_series[holders[0]].values(name, categorical)
            of_day[name] = values.array.take(days.places[holders[0]], allow_fill=True)
        else:
            tables = [table, *(series.table for series in all_series)]
            raise _unknown(name, tables, [*design.terms, *flags, design.group])

    people = pd.DataFrame(of_case, index=range(len(cases.row)))
    numbers = table.frame.index.to_numpy()[cases.row]
    ids = np.arange(1, len(numbers) + 1) if cases.group is not None else numbers
    frame = people.iloc[days.case].reset_index(drop=True).assign(**of_day)
    frame[_SET], frame[_CASE], frame[_WEIGHT] = (
        ids[days.case],
        days.is_case,
        cases.weight[days.case],
    )
    roles = dataclasses.replace(
        roles,
        strata=[_SET],
        outcome=_CASE,
        weights=_WEIGHT,
        categorical=[name for name in roles.categorical if name in used],
    )
    long = Table(frame.set_axis(numbers[days.case]), table.source, notes=table.notes)
    matched = match(long, roles, cases.excluded)

    dates = as_dates(days.days[days.is_case])
    keys = [
        days.area,
        dates.year,
        dates.month,
        dates.day_of_week,
        *(people[name] for name in people),
    ]
    window = people.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    return matched, pd.DataFrame({"window": window, "day": dates}, index=ids)
