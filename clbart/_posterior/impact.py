"""The tables of burden that papers print: by group, range, year and scenario."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._arrays import Floats
from clbart._posterior import burden, counterfactuals
from clbart._posterior.burden import Burden, Cases
from clbart._posterior.counterfactuals import Otherwise, Scenario
from clbart._posterior.groups import Groups
from clbart._posterior.sample import Sample
from clbart._sets.fit_data import FitData
from clbart._sets.meaning import Meaning, Meanings

MOST_AREAS = 1000
"""With more, these tables have no rows for areas."""


class _Rows:
    """The groups, and the areas, that a table has a row for; perhaps in each year."""

    def __init__(self, data: FitData, groups: Groups, years: bool = False) -> None:
        self._groups = groups
        codes = (
            data.areas.code if data.areas and len(data.areas.code) <= MOST_AREAS else np.zeros(0)
        )
        self._areas, self._years = len(codes), np.zeros(0, int)
        self.labels = pd.DataFrame({"group": [*groups, *(f"area: {code}" for code in codes)]})
        self.labels["area"] = pd.Series([None] * len(groups) + codes.tolist(), dtype="str")
        self.person_years = np.full(len(self.labels), np.nan)
        if len(people := burden.populations(data)):  # No group's own population is known.
            self.person_years[0], self.person_years[len(groups) :] = (
                people.sum(),
                people[: len(codes)],
            )
        if years:
            self._years = np.unique(
                np.concatenate([data.years, data.unvarying.year if data.unvarying else []]).astype(
                    int
                )
            )
            self.labels = pd.DataFrame({"year": self._years}).merge(self.labels, how="cross")
            self.person_years = np.tile(self.person_years, len(self._years))
        else:
            self.person_years *= data.years_covered

    def __call__(self, cases: Cases) -> sparse.csr_array:
        parts = [burden.by_groups(self._groups)(cases)]
        parts += [burden.by_areas(self._areas)(cases)] if self._areas else []
        member = sparse.hstack(parts, "coo")
        year = np.searchsorted(self._years, cases.year)[member.row]
        places = member.row, member.col + year * member.shape[1]
        return sparse.csr_array((member.data, places), (member.shape[0], len(self.labels)))

    def table(self, sample: Sample, counted: Burden, meaning: Meaning) -> pd.DataFrame:
        """Tabulate those that have any case."""
        used = counted.cases > 0
        labels = self.labels[used].reset_index(drop=True)
        table = burden.as_table(sample, counted.of(used), meaning, self.person_years[used])
        first = pd.DataFrame({"term": meaning.name, "group": labels.pop("group")})
        return first.join(table).join(labels)


def _beyond_the_data(data: FitData, otherwise: Otherwise, rows: _Rows) -> Floats:
    """Count each row's cases whose own day would lie outside the range of all the sets' days."""
    meaning, total = otherwise.meaning, np.zeros(len(rows.labels))
    seen = burden.exposure_of(data, meaning, data.exposures, data.histories)
    for cases in burden.all_cases(data):
        actual = burden.exposure_of(data, meaning, cases.exposures, cases.histories)[:1]
        other = otherwise.values(actual, cases.area)[0]
        beyond = (other != actual[0]) & ((other < seen.min()) | (other > seen.max()))
        total += (cases.weight * beyond[cases.day]) @ rows(cases)
    return total


def _at_references(
    sample: Sample, groups: Groups, named: Groups, meanings: Meanings
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Count everything that is against a term's reference in one pass: by group, and by year."""
    data, others = sample.data, list(map(counterfactuals.at_reference, meanings.values()))
    whole, yearly = _Rows(data, groups), [_Rows(data, named, True)] * (data.calendar is not None)
    divisions = [whole, *yearly]
    counted = burden.count(
        sample, others, lambda cases: sparse.hstack([d(cases) for d in divisions], "csr")
    )
    for meaning, own in zip(meanings.values(), counted, strict=True):
        table = whole.table(sample, own.of(slice(len(whole.labels))), meaning)
        yield "burden", table[table["area"].isna()].drop(columns="area")
        for rows in yearly if meaning.is_meant else ():
            yield "years", rows.table(sample, own.of(slice(len(whole.labels), None)), meaning)


def _ranges(sample: Sample, named: Groups, meanings: Meanings) -> Iterator[pd.DataFrame]:
    data, rows = sample.data, _Rows(sample.data, named)
    sides = [each for m in meanings.values() if m.sign for each in counterfactuals.ranges(data, m)]
    counted = burden.count(sample, [other for _, other in sides], rows)
    for (name, other), own in zip(sides, counted, strict=True):
        yield rows.table(sample, own, other.meaning).assign(range=name)


def under_scenarios(
    sample: Sample, named: Groups, meanings: Meanings, scenarios: Sequence[Scenario]
) -> Iterator[pd.DataFrame]:
    """Tabulate the cases that each scenario would have spared, in some groups and in each area."""
    data, rows = sample.data, _Rows(sample.data, named)
    changed = [each.otherwise(data, meanings[each.exposure]) for each in scenarios]
    counted = burden.count(sample, changed, rows)
    for scenario, other, own in zip(scenarios, changed, counted, strict=True):
        beyond = _beyond_the_data(data, other, rows)[own.cases > 0] / own.cases[own.cases > 0]
        table = rows.table(sample, own, other.meaning)
        yield table.assign(scenario=scenario.name, beyond_data=beyond)


def tabulate(
    sample: Sample, groups: Groups, named: Groups, meanings: Meanings, scenarios: Sequence[Scenario]
) -> dict[str, pd.DataFrame]:
    """Return ``burden`` for some groups; and ``years``, ``ranges`` and ``scenarios`` for the named.

    The first of each must be everybody.
    """
    parts = {
        "burden": [],
        "years": [],
        "ranges": list(_ranges(sample, named, meanings)),
        "scenarios": list(under_scenarios(sample, named, meanings, scenarios)),
    }
    for name, table in _at_references(sample, groups, named, meanings):
        parts[name].append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items() if tables}
