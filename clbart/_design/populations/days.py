"""The days on which a case would have counted in each area, and the cases that did."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.period import in_period, in_season
from clbart._design.crossover.series import Series
from clbart._design.populations.observation import Observation, observe
from clbart._files.dates import months_of

_LONGEST_WAIT = 10  # the cases that may be due before a study's first, or after its last

DayTest = Callable[[Ints, Ints], Array]  # of some areas, and a day in each


class Counted(NamedTuple):
    """The cases that count in a rate, and the time in which they were collected."""

    cases: Ints  # their places among all that were read
    year: Ints  # each one's place among the `years`
    years: Ints
    seen: Observation


def _first_day(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _could_count(cases: Cases, all_series: Sequence[Series], keys: pd.Index) -> DayTest:
    """Return a test of whether a case in an area and on a day would have been in the study."""
    design = cases.design
    places = [s.areas.get_indexer(keys) if s.by else np.zeros(len(keys), int) for s in all_series]

    def could_count(area: Ints, days: Ints) -> Array:
        found = in_period(design.period, days, area, keys) & in_season(design.months, days)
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
    starts = _first_day(np.arange(months_of(days).min(), months_of(days).max() + 2))
    longest_wait = _LONGEST_WAIT * 30 * len(np.unique(months_of(days))) / weight.sum()
    for end, case, day in ((0, first, days[first]), (-1, last, days[last] + 1)):
        waited = np.arange(*sorted([starts[end], day]))
        if could_count(np.full(len(waited), area[case]), waited).sum() > longest_wait:
            starts[end] = day
    return map(np.arange, starts[:-1], starts[1:])


def count_cases(
    cases: Cases, are_cases: Array, all_series: Sequence[Series], keys: pd.Index
) -> Counted:
    """Find those that count among the ``are_cases``, and how long the areas ``keys`` were seen."""
    could_count = _could_count(cases, all_series, keys)
    chosen = np.flatnonzero(are_cases & (cases.area >= 0))
    area, day = cases.area[chosen], cases.whole_days[chosen]
    kept = np.concatenate([could_count(area[own], day[own]) for own in pieces(len(chosen))])
    area, day, weight = area[kept], day[kept], cases.weight[chosen[kept]]
    month = months_of(day)
    january = month.min() // 12 * 12
    years = np.arange(january // 12, month.max() // 12 + 1) + 1970
    days, counts = np.zeros((2, len(keys), 12 * len(years)))
    np.add.at(counts, (area, month - january), weight)
    for own in _days_of_study(area, day, weight, could_count):
        found = could_count(np.repeat(np.arange(len(keys)), len(own)), np.tile(own, len(keys)))
        days[:, months_of(own[0]) - january] = found.reshape(len(keys), -1).sum(axis=1)
    return Counted(chosen[kept], (month - january) // 12, years, observe(days, counts))
