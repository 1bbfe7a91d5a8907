"""The tables of burden that papers print: by group, range, year and scenario."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._data.fit_data import FitData, year_of
from clbart._data.meaning import Meaning, Meanings
from clbart._data.person_time import AtRisk
from clbart._posterior import burden, counterfactuals
from clbart._posterior.burden import Burden, Exposed, Request
from clbart._posterior.counterfactuals import Otherwise, Scenario
from clbart._posterior.groups import Groups
from clbart._posterior.membership import Membership, joined
from clbart._posterior.sample import Sample

MOST_AREAS = 1000
"""With more, these tables have no rows for areas."""


class _Rows:
    """The groups, and the areas, that a table has a row for; perhaps in each year."""

    def __init__(
        self, data: FitData, groups: Groups, years: bool = False, areas: bool = True
    ) -> None:
        self._groups = groups
        codes = data.areas.code if data.areas and areas else np.zeros(0)
        codes = codes if len(codes) <= MOST_AREAS else codes[:0]
        self._areas, self._years = len(codes), np.zeros(0, int)
        self.labels = pd.DataFrame({"group": [*groups, *(f"area: {code}" for code in codes)]})
        self.labels["area"] = pd.Series([None] * len(groups) + codes.tolist(), dtype="str")
        if years:
            of_the_rest = data.unvarying.year if data.unvarying else self._years
            self._years = np.union1d(year_of(data.months), of_the_rest)
            self.labels = pd.DataFrame({"year": self._years}).merge(self.labels, how="cross")
        self.at_risk = None
        if time := data.person_time:
            totals = np.dstack([time.of_groups(groups.values()), time.of_areas(codes)])
            self.at_risk = time.in_years(totals, self._years if years else None)

    def __call__(self, cases: Exposed) -> Membership:
        parts = [burden.by_groups(self._groups)(cases)]
        parts += [burden.by_areas(self._areas)(cases)] if self._areas else []
        year = np.searchsorted(self._years, cases.year)
        return joined(parts).split_by(year, max(len(self._years), 1))

    def table(
        self, sample: Sample, counted: Burden, meaning: Meaning, first_is_whole: bool = False
    ) -> pd.DataFrame:
        """Tabulate the burden of the groups that have any case."""
        used = counted.cases > 0
        labels = self.labels[used].reset_index(drop=True)
        at_risk = self.at_risk and AtRisk._make(each[used] for each in self.at_risk)
        table = burden.as_table(sample, counted.of(used), meaning, at_risk, first_is_whole)
        first = pd.DataFrame({"term": meaning.name, "group": labels.pop("group")})
        return first.join(table).join(labels)


def _beyond_the_data(data: FitData, otherwise: Otherwise, rows: _Rows) -> Floats:
    """Count each row's cases whose own day would lie outside the range of all the sets' days."""
    meaning, total = otherwise.meaning, np.zeros(len(rows.labels))
    seen = burden.exposure_of(data, meaning, data.windows.exposures, data.windows.histories)
    for cases in burden.all_cases(data):
        actual = burden.exposure_of(data, meaning, cases.exposures, cases.histories)[:1]
        other = otherwise.values(actual, cases.area)[0]
        beyond = (other != actual[0]) & ((other < seen.min()) | (other > seen.max()))
        total += rows(cases).totals(cases.weight * beyond[cases.day])
    return total


def _scenario_tables(
    sample: Sample,
    scenarios: Sequence[Scenario],
    changed: Sequence[Otherwise],
    rows: _Rows,
    counted: Sequence[Burden],
) -> Iterator[pd.DataFrame]:
    for scenario, other, own in zip(scenarios, changed, counted, strict=True):
        beyond = _beyond_the_data(sample.data, other, rows)[own.cases > 0]
        table = rows.table(sample, own, other.meaning)
        yield table.assign(scenario=scenario.name, beyond_data=beyond / own.cases[own.cases > 0])


def under_scenarios(
    sample: Sample, named: Groups, meanings: Meanings, scenarios: Sequence[Scenario]
) -> Iterator[pd.DataFrame]:
    """Tabulate the cases that each scenario would have spared, in some groups and in each area."""
    data, rows = sample.data, _Rows(sample.data, named)
    changed = [each.otherwise(data, meanings[each.exposure]) for each in scenarios]
    return _scenario_tables(sample, scenarios, changed, rows, burden.count(sample, changed, rows))


class Impact:
    """The table ``burden`` for some groups; and ``years``, ``ranges`` and ``scenarios``.

    Those three are for the ``named`` groups. The first group of each kind must be everybody.

    Attributes:
        requests: all that must be counted for them.
    """

    def __init__(
        self,
        data: FitData,
        groups: Groups,
        named: Groups,
        meanings: Meanings,
        scenarios: Sequence[Scenario],
    ) -> None:
        self._meanings, self._scenarios = list(meanings.values()), scenarios
        self._groups, self._named = _Rows(data, groups, areas=False), _Rows(data, named)
        self._yearly = [_Rows(data, named, years=True)] if data.windows.calendar is not None else []
        self._sides = [r for m in self._meanings if m.sign for r in counterfactuals.ranges(data, m)]
        self._changed = [each.otherwise(data, meanings[each.exposure]) for each in scenarios]
        self.requests = [
            Request(list(map(counterfactuals.at_reference, self._meanings)), self._at_references),
            Request([*(other for _, other in self._sides), *self._changed], self._named),
        ]

    def _at_references(self, cases: Exposed) -> Membership:
        return joined([rows(cases) for rows in (self._groups, *self._yearly)])

    def tabulate(self, sample: Sample, counted: list[list[Burden]]) -> dict[str, pd.DataFrame]:
        """Return the tables, given what was counted for the `requests`."""
        parts: dict[str, list[pd.DataFrame]] = {"burden": [], "years": [], "ranges": []}
        groups, sides = len(self._groups.labels), len(self._sides)
        for meaning, own in zip(self._meanings, counted[0], strict=True):
            table = self._groups.table(sample, own.of(slice(groups)), meaning, first_is_whole=True)
            if at_risk := self._groups.at_risk:
                known = np.where(at_risk.is_known, at_risk.person_years, np.nan)
                table["person_years"] = table["group"].map(
                    pd.Series(known, self._groups.labels["group"])
                )
            parts["burden"].append(table.drop(columns="area"))
            for rows in self._yearly if meaning.is_meant else ():
                parts["years"].append(rows.table(sample, own.of(slice(groups, None)), meaning))
        for (name, other), own in zip(self._sides, counted[1], strict=False):
            parts["ranges"].append(self._named.table(sample, own, other.meaning).assign(range=name))
        parts["scenarios"] = list(
            _scenario_tables(
                sample, self._scenarios, self._changed, self._named, counted[1][sides:]
            )
        )
        return {name: pd.concat(own, ignore_index=True) for name, own in parts.items() if own}
