"""A study's ``design:`` section: from case lists or daily counts to matched sets."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.errors import InputError, suggestion
from clbart._base.machine.resources import available_memory, too_little_memory
from clbart._base.values import names
from clbart._data.trend import DATE
from clbart._design.crossover import diagnoses, gaps, terms, traits
from clbart._design.crossover.areas import design_areas
from clbart._design.crossover.builder import Sets, build_sets
from clbart._design.crossover.cases import Cases, list_cases
from clbart._design.crossover.counts import count_columns
from clbart._design.crossover.files import read_area_traits, read_series
from clbart._design.crossover.lags import lag_series
from clbart._design.crossover.later import Daily, design_days
from clbart._design.crossover.rates import Measure
from clbart._design.crossover.series import Series
from clbart._design.crossover.silences import note_silences
from clbart._design.populations.at_risk import PeopleAtRisk, people_at_risk
from clbart._design.populations.table import read_population
from clbart._design.sets.matched import Listing, Matched, Roles, match
from clbart._files.dates import as_dates, read_days
from clbart._files.formats import read_table
from clbart._files.table import Table
from clbart._settings.inputs import DesignSettings
from clbart._settings.subgroups import SubgroupSettings

_NEARLY_ALL = 0.9
_BYTES_A_SET = 700  # the least that building one has been seen to take
_NO_TRAIT = (
    "A moderator or subgroup taken from the case's day depends on the outcome, and finds "
    "differences in pure noise. Use something that is the same throughout a month, or make it a "
    "confounder."
)


def _conditions(cases: Cases) -> pd.DataFrame:
    """Flag each case's conditions, and exclude the cases that lack the required one."""
    settings, table = cases.design.diagnoses, cases.table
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


@dataclass
class _Sources:
    """All that a design's columns can come from."""

    design: DesignSettings
    roles: Roles
    cases: Cases
    flags: pd.DataFrame
    all_series: list[Series]
    areas: Table | None

    def in_series(self, name: str) -> bool:
        """Say whether a name is a column or term of the exposures."""
        return any(series.has(name) for series in self.all_series)

    def of_the_area(self, used: list[str]) -> dict[str, Any]:
        """Return the area traits of each case, and exclude the cases whose area has none."""
        if (areas := self.areas) is None:
            return {}
        cases, roles, row, found = self.cases, self.roles, traits.area_rows(self.cases, areas), {}
        for name in filter(areas.has, used):
            in_cases, in_series = cases.table.has(name), self.in_series(name)
            names_the_area = in_cases and name.casefold() in map(str.casefold, cases.by)
            if names_the_area or (in_series and name not in roles.personal):
                continue
            if in_cases or name in self.flags or (in_series and name in roles.varying):
                raise InputError(
                    f"'{name}' is a column of {areas.source}, and also of the cases or the "
                    "exposures. Rename one."
                )
            values = areas.values(name, name in roles.categorical)
            found[name] = values.array.take(row, allow_fill=True)
            cases.exclude((row < 0) & (cases.area >= 0), f"the area is not in {areas.source}")
        return found

    def holder(self, name: str) -> int:
        """Find the series that has a column or term."""
        holders = [i for i, series in enumerate(self.all_series) if series.has(name)]
        if not holders:
            raise _unknown(name, [each.table for each in self.all_series], list(self.design.terms))
        if len(holders) > 1 and not self.cases.table.has(name):
            raise InputError(
                f"Several files of design.exposures have a column '{name}' for the same days. "
                "Rename one; or, if each is for one area, name that with 'area:' beside its path."
            )
        return holders[0]

    def daily(self, name: str) -> Daily:
        """Return a column or term of the series."""
        holder = self.holder(name)
        values = self.all_series[holder].values(name, name in self.roles.categorical)
        return Daily(name, holder, values.array, terms.reach(name, self.design.terms))

    def of_the_day(self, name: str, sets: Sets) -> Any:
        """Return a column or term of the series on each row of the sets."""
        daily = self.daily(name)
        return daily.values.take(sets.places[daily.holder], allow_fill=True)

    def measures(self, wanted: list[str], sets: Sets) -> Iterator[Measure]:
        """Yield the numbers of the day that the study uses, or derives its terms from."""
        for name in dict.fromkeys(wanted):
            for series, places in zip(self.all_series, sets.places, strict=True):
                if series.has(name) and name not in self.roles.personal:
                    with contextlib.suppress(InputError):  # It holds labels.
                        yield Measure(series, series.numbers(name), places)

    def of_the_case(self, name: str, sets: Sets, own_rows: Ints | None) -> Any:
        """Return a column of the cases' table for each case, unless it describes their days."""
        cases, table = self.cases, self.cases.table
        values = table.values(name, name in self.roles.categorical)
        remedy = _NO_TRAIT
        if name not in self.roles.personal:
            remedy = "For its value on referent days, it must be in a file of design.exposures."
        if own_rows is not None and traits.changes_daily(values, own_rows, sets):
            raise InputError(f"'{name}' changes from day to day in {table.source}. {remedy}")
        of_case = values.array.take(cases.row)
        if self.design.exposures is not None and self.in_series(name):
            of_day = self.of_the_day(name, sets)
            copied = np.asarray(of_day[sets.is_case], object) == np.asarray(of_case, object)
            if _varies(of_day, sets) and copied[cases.analysed].mean() > _NEARLY_ALL:
                raise InputError(f"'{name}' changes from day to day. {remedy}")
        if own_rows is None and traits.seems_daily(cases, values):
            table.note(f"'{name}' seems to describe the day, not the people. {remedy}")
        return of_case

    def columns(
        self, used: list[str], sets: Sets, of_area: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the columns that have a value for each case, and those with one for each day."""
        cases, table, roles = self.cases, self.cases.table, self.roles
        of_case, of_day, own_rows = {}, {}, traits.own_rows(sets)
        for name in used:
            is_group = cases.group is not None and name == self.design.group
            if (is_group or name in self.flags) and table.has(name):
                raise InputError(
                    f"'{name}' is a column of {table.source} and is also derived. Rename one."
                )
            if is_group:
                of_case[name] = cases.group
            elif name in self.flags:
                of_case[name] = self.flags[name].array.take(cases.row)
            elif name in of_area:
                of_case[name] = of_area[name]
            elif table.has(name) and (name in roles.personal or not self.in_series(name)):
                of_case[name] = self.of_the_case(name, sets, own_rows)
            elif self.in_series(name):
                of_day[name] = self.of_the_day(name, sets)
                if name in roles.personal and _varies(of_day[name], sets):
                    raise InputError(f"'{name}' changes from day to day. {_NO_TRAIT}")
            else:
                tables = [table, *(series.table for series in self.all_series)]
                tables += [self.areas] if self.areas else []
                raise _unknown(name, tables, [*self.design.terms, *self.flags, self.design.group])
        return of_case, of_day


def _varies(values: Any, sets: Sets) -> bool:
    return bool((pd.Series(values).groupby(sets.case).nunique() > 1).any())


def match_design(
    design: DesignSettings, roles: Roles, subgroups: SubgroupSettings
) -> tuple[Matched, PeopleAtRisk | None]:
    """Build the sets and, if there are populations, count the people at risk."""
    roles = dataclasses.replace(roles, grouping=roles.grouping + roles.clusters)
    lagged = [curve for curve in roles.exposure.curves if len(curve.columns) == 1]
    used = roles.exposure.variables(leave=[curve.name for curve in lagged])
    used = list(dict.fromkeys(used + roles.confounders.variables + roles.personal))
    wanted = [*used, *(curve.columns[0] for curve in lagged), *terms.source_columns(design.terms)]
    wanted += design.fill
    file = design.settled(design.cases)
    own = [*file.date, *file.by, *count_columns(design.count), *names(design.diagnoses.columns)]
    table = read_table(file, [*own, *wanted])
    # Joining may respell the cases' areas, so it comes before they are listed.
    all_series = read_series(design, table, wanted, roles.categorical)
    areas = read_area_traits(design, table, used + design.areas.columns)
    cases = list_cases(table, design)
    flags = _conditions(cases)
    are_cases = cases.analysed
    longest = max((curve.lag for curve in lagged), default=0)
    back = longest + max((terms.reach(name, design.terms) for name in design.terms), default=0)
    gaps.fill(all_series, cases, back)
    terms.derive(all_series, design.terms)
    sources = _Sources(design, roles, cases, flags, all_series, areas)
    header = [*table.header, *(name for series in all_series for name in series.table.header)]
    for typed in (roles, subgroups):
        typed.check_names(header + (areas.header if areas else []))
    of_area = sources.of_the_area(used)
    if (needed := _BYTES_A_SET * cases.analysed.sum()) > (free := available_memory()):
        raise too_little_memory(f"Matching {cases.analysed.sum():,} cases", needed, free)
    sets = build_sets(cases, all_series)
    of_case, of_day = sources.columns(used, sets, of_area)
    people = pd.DataFrame(of_case, range(len(cases.row)), copy=False)
    described = people.filter(roles.moderators).notna().all(axis=1).to_numpy() | roles.keep_missing
    exposed = [name for name in roles.exposure.variables() if name in of_day]
    daily = [sources.daily(name) for name in dict.fromkeys(exposed)]
    histories, analysed = {}, cases.analysed & described
    for curve in lagged:
        holder = sources.holder(curve.columns[0])
        histories[curve.name], place = lag_series(curve, all_series[holder], cases, analysed)
        of_day[histories[curve.name].column] = np.append(place, np.nan)[sets.places[holder]]
        reach = terms.reach(curve.columns[0], design.terms)
        daily.append(Daily(histories[curve.name].column, holder, pd.Series(place).array, reach))
    complete = pd.DataFrame(of_day, range(len(sets.case)), copy=False).notna().all(axis=1)
    note_silences(sets, complete.to_numpy(), sources.measures(wanted, sets))

    numbers = table.frame.index.to_numpy()[cases.row]
    ids = np.arange(1, len(numbers) + 1) if cases.group is not None else numbers
    repeated = [name for name in people if name in roles.varying + roles.clusters]
    of_day = {name: people[name].array.take(sets.case) for name in repeated} | of_day
    of_day |= {DATE: sets.days} if design.trend else {}
    categorical = [name for name in roles.categorical if name in used]
    roles = dataclasses.replace(
        roles,
        trend=design.trend,
        strata=[],
        outcome="",
        weights=None,
        categorical=categorical,
        histories=histories,
    )
    long, of_sets = (
        Table(frame, table.source, notes=table.notes, screened=True)
        for frame in (
            pd.DataFrame(of_day, pd.Index(numbers[sets.case]), copy=False),
            people.drop(columns=repeated).set_axis(numbers),
        )
    )
    del of_day, of_case, people
    listed = Listing(sets.case, ids, sets.is_case, cases.weight, cases.excluded, of_sets)
    matched = match(long, roles, listed)
    del long, of_sets, listed

    dates = as_dates(sets.days[sets.is_case])
    month = 12 * dates.year + dates.month
    matched.calendar = np.array([cases.area, month, dates.day_of_week], np.int64)
    matched.labels = table.variable_labels
    matched.notes += gaps.suggestion(matched.excluded, matched.weight)
    matched.areas = design_areas(cases, areas, matched)
    matched.days = design_days(sets, matched.row_place, daily)
    if (population := read_population(design, table, matched.people)) is None:
        return matched, None
    return matched, people_at_risk(population, sets, are_cases, matched, areas)
