"""A design's people at risk: which areas were observed, when, with how many people and cases."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import listing
from clbart._base.notes import Note
from clbart._data.fit_data import FitData
from clbart._data.person_time import NEGLIGIBLE, AtRisk, PersonTime, totals_of
from clbart._design.crossover.builder import Sets
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.series import read_areas
from clbart._design.populations.days import Counted, count_cases
from clbart._design.populations.observation import uncovered_areas
from clbart._design.populations.strata import Strata, strata_of
from clbart._design.populations.table import AREA, PEOPLE, YEAR, Population
from clbart._design.sets.matched import Matched
from clbart._design.sets.unvarying import bins_of
from clbart._files.cells import as_text, fold
from clbart._files.table import Table
from clbart._sampler.model import MAX_BINS
from clbart._settings.model import POOLED
from clbart._settings.subgroups import SubgroupSettings

_MOST_CASES_A_PERSON_YEAR = 2.0


@dataclass
class PeopleAtRisk:
    """The totals of each area and stratum. A *stratum* is one of each column's `Strata`."""

    year: Ints
    months: Ints
    code: Array  # each area's, as in the tables, or nothing if it has no case
    totals: Floats  # the fields of `AtRisk`, (3, years, areas × strata)
    lowest: pd.DataFrame  # the least value of each personal column that is known, likewise
    highest: pd.DataFrame
    is_doubtful: bool  # whether some of the areas with no case cannot have been covered

    def of(self, name: str, settings: SubgroupSettings, data: FitData) -> tuple[PersonTime, str]:
        """Return a subgroup's person-time, and the reason if it can have no rate."""
        inside, reason = np.ones(len(self.lowest), bool), ""
        if data.only_varying:
            reason = "its fractions are of only the cases whose exposure varies"
        elif name != POOLED and (unknown := set(settings.columns(name)) - set(self.lowest)):
            reason = f"the populations are not given by {listing(sorted(unknown))}"
        elif name != POOLED:
            inside, by_highest = (
                settings.meets(name, each).to_numpy(bool, na_value=False)
                for each in (self.lowest, self.highest)
            )
            if self.totals[0][:, inside != by_highest].any():
                reason = "it has only part of a band of the populations"
            inside = inside | by_highest
        totals = self.totals * (inside & (not reason))
        ranges = np.zeros((2, len(data.coding.moderators), len(inside)), np.uint8)
        ranges[1] = MAX_BINS - 1
        for p, moderator in enumerate(data.coding.moderators):
            if moderator.name in self.lowest:
                ends = (each[moderator.name] for each in (self.lowest, self.highest))
                ranges[:, p] = [bins_of(moderator, values) for values in ends]
        kinds, kind = np.unique(ranges, axis=2, return_inverse=True)
        by_kind = np.zeros((*totals.shape[:2], kinds.shape[2]))
        np.add.at(by_kind.T, kind.ravel(), totals.T * (not self.is_doubtful))
        named = self.code != ""
        by_area = totals.reshape(*totals.shape[:2], len(named), -1).sum(axis=3)[:, :, named]
        known = self.year, self.months, self.code[named], by_area
        return PersonTime(*known, kinds[0], kinds[1], by_kind, np.array([1])), reason


def _people(
    population: Population, strata: dict[str, Strata], keys: pd.Index, years: Ints
) -> Floats:
    """Return the populations as (years, areas, *strata), interpolated between the years given."""
    rows, shape = population.rows, [len(each.lowest) for each in strata.values()]
    given, when = np.unique(rows[YEAR], return_inverse=True)
    area = keys.get_indexer(population.areas)[rows[AREA]]
    people = np.full((len(given), len(keys), *shape), np.nan)
    places = [rows[name].map(each.of_label).to_numpy(int) for name, each in strata.items()]
    people[when, area, *places] = 0.0
    np.add.at(people, (when, area, *places), rows[PEOPLE].to_numpy())
    by_year = pd.DataFrame(people.reshape(len(given), -1), given).reindex(np.union1d(given, years))
    by_year = by_year.interpolate("index", limit_direction="both")
    return np.array(by_year.loc[years]).reshape(len(years), len(keys), *shape)


def _cases_by_stratum(places: Ints, weight: Floats, people: Floats) -> Floats:
    """Add up cases at their ``places`` (axes, cases) in the populations.

    Those who lack a value, such as their age, are shared out as the others of their area and year.
    """
    total, like = np.zeros(people.shape), 1e-9 * np.nan_to_num(people) + 1e-18
    patterns, pattern = np.unique((places < 0).T @ 2 ** np.arange(len(places)), return_inverse=True)
    for i, bits in enumerate(patterns):  # The cases that lack nothing come first.
        axes = tuple(axis for axis in range(len(places)) if bits >> axis & 1)
        own = np.zeros(like.sum(axis=axes, keepdims=True).shape)
        np.add.at(own, tuple(np.maximum(places[:, pattern == i], 0)), weight[pattern == i])
        total += own * like / like.sum(axis=axes, keepdims=True)
        like = like if axes else like + total
    return total


def _totals(
    population: Population,
    strata: dict[str, Strata],
    keys: pd.Index,
    cases: Cases,
    counted: Counted,
) -> Floats:
    """Return the fields of `AtRisk` as (3, years, areas, strata)."""
    people, own = _people(population, strata, keys, counted.years), counted.cases
    places = [counted.year, cases.area[own], *(each.of_case[own] for each in strata.values())]
    by_stratum = _cases_by_stratum(np.array(places), cases.weight[own], people)
    people = people.reshape(*people.shape[:2], -1)
    people[np.nansum(people, axis=2) == 0] = np.nan
    return totals_of(people * counted.seen.years[:, :, None], by_stratum.reshape(people.shape))


def _of_areas(
    population: Population, cases: Cases, people: pd.DataFrame, table: Table | None
) -> Iterator[tuple[str, pd.Series]]:
    """Yield the personal columns that name or describe areas, indexed by the areas' keys."""
    for name in population.named.columns.intersection(people.columns):
        listed = as_text(population.named[name]).set_axis(population.areas)
        own = (
            people[name][cases.area >= 0].groupby(cases.areas[cases.area[cases.area >= 0]]).first()
        )
        if own.dtype != "category":
            listed = pd.to_numeric(listed, errors="coerce")
        yield name, pd.concat([own, listed[~listed.index.isin(own.index)]])
    if table is not None:
        area, keys = read_areas(table, cases.design.areas_by)
        for name in (n for n in people if table.has(n) and not cases.table.has(n)):
            values = table.values(name, people[name].dtype == "category")
            yield name, values[area >= 0].set_axis(keys[area[area >= 0]])


def _ranges(
    of_area: dict[str, pd.Series], strata: dict[str, Strata], keys: pd.Index
) -> Iterator[pd.DataFrame]:
    """Yield the least, and then the greatest, value of each column in each area and stratum."""
    shape = len(keys), *(len(each.lowest) for each in strata.values())
    area, *places = np.indices(shape).reshape(len(shape), math.prod(shape))
    columns = {name: values.reindex(keys).array.take(area) for name, values in of_area.items()}
    for end in ("lowest", "highest"):
        for each, place in zip(strata.values(), places, strict=True):
            columns[each.column] = getattr(each, end).array.take(place)
        yield pd.DataFrame(columns, range(len(area)))


def _note_strata(strata: dict[str, Strata], totals: Floats, table: Table, source: str) -> None:
    """Say where the cases' groups and the populations' are not the same."""
    by_stratum = totals.sum(axis=(1, 2)).reshape(3, *(len(s.lowest) for s in strata.values()))
    for axis, (name, each) in enumerate(strata.items(), 1):
        own = AtRisk._make(np.moveaxis(by_stratum, axis, 1).reshape(3, len(each.lowest), -1).sum(2))
        if len(lacking := each.lowest[(own.person_years == 0) & (own.other_cases >= 0.5)]):
            text = (
                f"Some cases have a value of '{name}' for which {source} has no population. If it "
                "is only spelt otherwise, translate it under design.population.recode."
            )
            table.note(text, seen=as_text(lacking))
        unused = own.cases + own.other_cases < 0.5
        if own.person_years[unused].sum() > own.person_years.sum() / 4:
            text = (
                f"Many of the people in {source} have a value of '{name}' that no case has. They "
                "count in the rate for everybody: if they could not have been cases, remove them."
            )
            table.note(text, seen=(k for k, i in each.of_label.items() if unused[i]))


def _note_areas(
    by_area: AtRisk, uncovered: Array, counted: Counted, names: Array, source: str
) -> Iterator[Note]:
    """Say which areas, or times in them, the rates leave out."""
    if (unknown := (by_area.person_years == 0) & (by_area.other_cases > 0)).any():
        text = f"Some areas with cases have no population in {source}. Add it, under their codes."
        yield Note(text, seen=names[unknown])
    if uncovered.any():
        text = f"Some areas of {source} have too many people to have had no case."
        yield Note(f"{text} Rates leave them out.", seen=names[uncovered])
    if counted.seen.has_gap.any():
        text = "Some areas have no case for months on end, which chance does not explain."
        yield Note(
            f"{text} Rates take that time as not observed.", seen=names[counted.seen.has_gap]
        )


def _doubts(population: Population, cases: Cases, whole: AtRisk, years: Ints) -> Iterator[str]:
    """Say what is lacking from everybody's rate."""
    source, given = population.source, population.rows[YEAR]
    unplaced = np.nansum(cases.weight[np.isnan(cases.days) | (cases.area < 0)])
    if unplaced > NEGLIGIBLE * (whole.cases + whole.other_cases):
        yield "The rates are too low, since they leave out the cases that have no date or area."
    if population.rows[PEOPLE].hasnans:
        yield (
            f"Some populations in {source} are blank. Other years stand in for them; failing that, "
            "rates leave out those people and their cases."
        )
    if given.any() and (years[0] < given.min() or years[-1] > given.max()):
        yield f"Years before or after those of {source} take the nearest year's population."
    if not whole.is_known:
        yield (
            f"There is no rate for everybody, since over {NEGLIGIBLE:.0%} of the cases are from "
            "people whose population is not given."
        )


def people_at_risk(
    population: Population, sets: Sets, are_cases: Array, matched: Matched, areas: Table | None
) -> PeopleAtRisk:
    """Join the populations to a design's cases, and note whatever a rate leaves out.

    Args:
        population: the table of populations.
        sets: one for each case that was read.
        are_cases: which have the study's outcome, within its season and period.
        matched: the same sets, with their personal columns.
        areas: the table of ``design.areas``.
    """
    cases, table, source = sets.cases, sets.cases.table, population.source
    keys = cases.areas.append(population.areas.difference(cases.areas, sort=False))
    counted = count_cases(cases, are_cases, sets.all_series, keys)
    personal = {fold(name): values for name, values in matched.people.items()}
    strata = {
        name: strata_of(list(population.rows[name].unique()), personal[fold(name)], source)
        for name in population.groups
        if fold(name) in personal
    }
    totals = _totals(population, strata, keys, cases, counted)
    by_area = AtRisk._make(totals.sum(axis=(1, 3)))
    uncovered, is_doubtful = uncovered_areas(
        by_area.person_years, by_area.cases + by_area.other_cases
    )
    is_doubtful &= not (cases.register and cases.register.lists_zeros)
    totals[:, :, uncovered] = 0
    code, has_area = np.full(len(keys), "", object), cases.area >= 0
    if matched.areas is not None:
        code[cases.area[has_area]] = matched.areas.code[matched.areas.of_set[has_area]]

    whole = AtRisk._make(totals.sum(axis=(1, 2, 3)))
    names = np.where(code != "", code, keys.str[1:])
    table.notes += _note_areas(by_area, uncovered, counted, names, source)
    _note_strata(strata, totals, table, source)
    table.notes += map(Note, _doubts(population, cases, whole, counted.years))
    if is_doubtful:
        table.note(
            f"Only areas have rates. More areas of {source} have no case than chance explains, so "
            "the population at risk is not known. Keep only the areas whose cases were collected."
        )
    if whole.cases > _MOST_CASES_A_PERSON_YEAR * whole.person_years:
        table.note(
            f"There are no rates, since {source} has fewer people than a year has cases. If its "
            "populations are in thousands, give them in full."
        )
        totals[:] = 0
    of_areas = dict(_of_areas(population, cases, matched.people, areas))
    lowest, highest = _ranges(of_areas, strata, keys)
    months = np.flatnonzero(counted.seen.season) + 1
    totals = totals.reshape(3, len(counted.years), -1)
    return PeopleAtRisk(
        counted.years, months, code.astype(str), totals, lowest, highest, is_doubtful
    )
