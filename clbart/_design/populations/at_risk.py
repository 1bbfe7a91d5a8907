"""A design's people at risk: which areas were observed, when, with how many people and cases."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._base.errors import listing
from clbart._data.fit_data import FitData
from clbart._data.person_time import NEGLIGIBLE, AtRisk, PersonTime, totals_of
from clbart._design.crossover.period import in_period
from clbart._design.crossover.series import Series, read_areas
from clbart._design.crossover.windows import Cases
from clbart._design.populations.observation import observe, uncovered_areas
from clbart._design.populations.strata import Strata, strata_of
from clbart._design.populations.table import AREA, PEOPLE, YEAR, Population
from clbart._design.sets.matched import Matched
from clbart._design.sets.unvarying import bins_of
from clbart._files.cells import as_text, fold
from clbart._files.dates import month_numbers
from clbart._files.table import Table
from clbart._sampler.model import MAX_BINS
from clbart._settings.model import POOLED
from clbart._settings.subgroups import SubgroupSettings

_MOST_CASES_A_PERSON_YEAR = 2.0
_LONGEST_WAIT = 10  # the cases that may be due before a study's first, or after its last

DayTest = Callable[[Ints, Ints], Array]  # of some areas, and a day in each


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
        ranges = np.zeros((2, len(data.moderators), len(inside)), np.uint8)
        ranges[1] = MAX_BINS - 1
        for p, moderator in enumerate(data.moderators):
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


def _month_of(days: Ints) -> Ints:
    """Count months from January 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_day(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _could_count(cases: Cases, all_series: Sequence[Series], keys: pd.Index) -> DayTest:
    """Return a test of whether a case in an area and on a day would have been in the study."""
    given = cases.collection
    places = [s.areas.get_indexer(keys) if s.by else np.zeros(len(keys), int) for s in all_series]

    def could_count(area: Ints, days: Ints) -> Array:
        found = in_period(given.period, days, area, keys)
        if given.months is not None:
            found &= np.isin(_month_of(days) % 12 + 1, month_numbers(given.months))
        for series, there in zip(all_series, places, strict=True):
            found &= (there[area] >= 0) & (series.find(there[area], days) >= 0)
        if cases.register is not None:
            found &= cases.register.was_kept(area, days)
        return found

    return could_count


def _days_of_study(area: Ints, days: Ints, weight: Floats, could_count: DayTest) -> Iterator[Ints]:
    """Yield the days of each month from the first case's to the last's.

    Those two are whole, unless the cases begin too late in one, or end too soon, for chance.
    """
    first, last = days.argmin(), days.argmax()
    starts = _first_day(np.arange(_month_of(days).min(), _month_of(days).max() + 2))
    longest_wait = _LONGEST_WAIT * 30 * len(np.unique(_month_of(days))) / weight.sum()
    for end, case, day in ((0, first, days[first]), (-1, last, days[last] + 1)):
        waited = np.arange(*sorted([starts[end], day]))
        if could_count(np.full(len(waited), area[case]), waited).sum() > longest_wait:
            starts[end] = day
    return map(np.arange, starts[:-1], starts[1:])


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


def _of_areas(
    population: Population, cases: Cases, people: pd.DataFrame, table: Table | None, by: list[str]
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
        area, keys = read_areas(table, by)
        for name in (n for n in people if table.has(n) and not cases.table.has(n)):
            values = table.values(name, people[name].dtype == "category")
            yield name, values[area >= 0].set_axis(keys[area[area >= 0]])


def people_at_risk(
    population: Population,
    cases: Cases,
    are_cases: Array,
    all_series: Sequence[Series],
    matched: Matched,
    traits: tuple[Table | None, list[str]],
) -> PeopleAtRisk:
    """Join the populations to a design's cases, and note whatever a rate leaves out.

    Args:
        population: the table of populations.
        cases: all that were read.
        are_cases: which have the study's outcome, within its season and period.
        all_series: the exposures.
        matched: the sets, one for each of the cases.
        traits: the table of ``design.areas``, and its columns that name the area.
    """
    note, source = cases.table.note, population.source
    keys = cases.areas.append(population.areas.difference(cases.areas, sort=False))
    could_count = _could_count(cases, all_series, keys)
    chosen = np.flatnonzero(are_cases & (cases.area >= 0))
    chosen = np.concatenate(
        [
            chosen[piece][could_count(cases.area[chosen[piece]], cases.whole_days[chosen[piece]])]
            for piece in pieces(len(chosen))
        ]
    )
    area, day, weight = cases.area[chosen], cases.whole_days[chosen], cases.weight[chosen]
    if np.nansum(cases.weight[np.isnan(cases.days) | (cases.area < 0)]) > NEGLIGIBLE * weight.sum():
        note("The rates are too low, since they leave out the cases that have no date or area.")

    month = _month_of(day)
    january = month.min() // 12 * 12
    years = np.arange(january // 12, month.max() // 12 + 1) + 1970
    days, counts = np.zeros((2, len(keys), 12 * len(years)))
    np.add.at(counts, (area, month - january), weight)
    for own in _days_of_study(area, day, weight, could_count):
        found = could_count(np.repeat(np.arange(len(keys)), len(own)), np.tile(own, len(keys)))
        days[:, _month_of(own[0]) - january] = found.reshape(len(keys), -1).sum(axis=1)
    seen = observe(days, counts)

    columns = {fold(name): name for name in matched.people}
    strata = {
        name: strata_of(
            name, list(population.rows[name].unique()), matched.people[columns[fold(name)]], source
        )
        for name in population.groups
        if fold(name) in columns
    }
    people = _people(population, strata, keys, years)
    places = [(month - january) // 12, area, *(each.of_case[chosen] for each in strata.values())]
    by_stratum = _cases_by_stratum(np.array(places), weight, people)
    shape = len(years), len(keys), -1
    people, by_stratum = people.reshape(shape), by_stratum.reshape(shape)
    people[np.nansum(people, axis=2) == 0] = np.nan
    totals = totals_of(people * seen.years[:, :, None], by_stratum)

    uncovered, is_doubtful = uncovered_areas(totals[0].sum(axis=(0, 2)), counts.sum(axis=1))
    is_doubtful &= not (cases.register and cases.register.lists_zeros)
    totals[:, :, uncovered] = 0
    whole, by_area = (AtRisk._make(totals.sum(axis=axes)) for axes in ((1, 2, 3), (1, 3)))
    code = np.full(len(keys), "", object)
    if matched.areas is not None:
        code[cases.area[cases.area >= 0]] = matched.areas.code[
            matched.areas.of_set[cases.area >= 0]
        ]

    def note_areas(found: Array, text: str) -> None:
        if found.any():
            note(text, seen=np.where(code != "", code, keys.str[1:])[found])

    note_areas(
        (by_area.person_years == 0) & (by_area.other_cases > 0),
        f"Some areas with cases have no population in {source}. Add it, under the cases' codes.",
    )
    note_areas(
        uncovered,
        f"Some areas of {source} have too many people to have had no case. Rates leave them out.",
    )
    note_areas(
        seen.has_gap,
        "Some areas have no case for months on end, which chance does not explain. Rates take "
        "that time as not observed.",
    )
    _note_strata(strata, totals, cases.table, source)
    if population.rows[PEOPLE].hasnans:
        note(
            f"Some populations in {source} are blank. Other years stand in for them; failing that, "
            "rates leave out those people and their cases."
        )
    given = population.rows[YEAR]
    if given.any() and (years[0] < given.min() or years[-1] > given.max()):
        note(f"Years before or after those of {source} take the nearest year's population.")
    if is_doubtful:
        note(
            f"Only areas have rates. More areas of {source} have no case than chance explains, so "
            "the population at risk is not known. Keep only the areas whose cases were collected."
        )
    elif not whole.is_known:
        note(
            f"There is no rate for everybody, since over {NEGLIGIBLE:.0%} of the cases are from "
            "people whose population is not given."
        )
    if whole.cases > _MOST_CASES_A_PERSON_YEAR * whole.person_years:
        note(
            f"There are no rates, since {source} has fewer people than a year has cases. If its "
            "populations are in thousands, give them in full."
        )
        totals[:] = 0

    index = np.indices([len(keys), *(len(each.lowest) for each in strata.values())])
    index = index.reshape(len(index), math.prod(index.shape[1:]))
    described = dict(_of_areas(population, cases, matched.people, *traits))
    of_area = {
        name: values.reindex(keys).array.take(index[0]) for name, values in described.items()
    }
    lowest, highest = (
        pd.DataFrame(
            of_area
            | {
                columns[fold(name)]: getattr(each, end).array.take(place)
                for (name, each), place in zip(strata.items(), index[1:], strict=True)
            },
            range(index.shape[1]),
        )
        for end in ("lowest", "highest")
    )
    months, totals = np.flatnonzero(seen.season) + 1, totals.reshape(3, len(years), -1)
    return PeopleAtRisk(years, months, code.astype(str), totals, lowest, highest, is_doubtful)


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
