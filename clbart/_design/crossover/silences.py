"""Stretches of referent days that have no case, and are too long for that to be chance."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import counted
from clbart._base.hashing import distinct_values, first_of_each
from clbart._design.crossover.builder import Sets
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.period import in_leap_year
from clbart._design.crossover.rates import Measure, relative_rates
from clbart._design.crossover.series import day_keys, look_up
from clbart._files.dates import as_dates

_FALSE_ALARMS = 0.001  # The most to expect of the ends of one kind of series, or of its middle.
_MONTH = 31
_REFITS = 3


def _evidence(keys: Ints, cases: Floats) -> Floats:
    """Return the number of independent cases that each day with any is worth.

    An outbreak on a lone day counts once, and overdispersed counts count for less.
    """
    nearby = np.searchsorted(keys, keys + _MONTH, "right") - np.searchsorted(keys, keys - _MONTH)
    cases = np.minimum(cases, nearby)
    after = np.append(cases, 0.0)[look_up(keys, keys + 1)]
    after_none = cases[look_up(keys, keys - 1) < 0]
    squares = np.append((cases - after) ** 2 / (cases + after), after_none)
    return cases / max(squares.mean(), 1.0)


def _silent(
    unit: Ints, day: Ints, case: Ints, is_case: Array, weight: Floats, rate: Floats
) -> Ints:
    """Number the stretches between a unit's cases that chance cannot explain; other rows get −1.

    A case with m of its window's K days in a stretch misses it with probability 1 − m/K, or
    with more if those days have a low ``rate``.
    """
    row_key = day_keys(unit, day)
    keys, own = distinct_values(row_key[is_case])
    cases = np.bincount(own, weight[case[is_case]]).astype(float)
    worth = np.zeros(len(weight))
    worth[case[is_case]] = weight[case[is_case]] * (_evidence(keys, cases) / cases)[own]

    empty, found = np.flatnonzero(look_up(keys, row_key) < 0), np.full(len(day), -1)
    if not len(empty):
        return found
    stretch = np.searchsorted(keys, row_key[empty]) + unit[empty]
    starts = np.flatnonzero(np.diff(stretch, prepend=-1) | np.diff(case[empty], prepend=-1))
    owner, inside = case[empty[starts]], np.diff(starts, append=len(empty))
    by_days = inside / np.bincount(case)[owner]
    by_rate = np.add.reduceat(rate[empty], starts) / np.bincount(case, rate)[owner]
    surprise = np.minimum(
        *(
            np.bincount(stretch[starts], -worth[owner] * np.log1p(-share.clip(max=1 - 1e-9)))
            for share in (by_days, by_rate)
        )
    )
    span = pd.Series(day[is_case]).groupby(unit[is_case]).agg(["min", "max"])
    first, last = span.to_numpy()[span.index.get_indexer(unit[empty])].T
    tries = np.where((day[empty] < first) | (day[empty] > last), 2 * len(span), len(keys))
    found[empty] = np.where(surprise[stretch] > np.log(tries / _FALSE_ALARMS), stretch, -1)
    return found


def _views(cases: Cases) -> Iterator[tuple[Ints, bool, Callable[[int], str]]]:
    """Yield each way to pool the cases: their units, whether years are folded, and its words."""
    everybody = np.zeros(len(cases.row), np.int64)
    yield everybody, False, lambda _: ""
    yield everybody, True, lambda _: " of any year"
    if len(cases.areas) > 1:
        yield cases.area, False, lambda area: f" in {cases.describe_area(area)}"
        yield cases.area, True, lambda area: f" of any year in {cases.describe_area(area)}"
    if (group := cases.group) is not None:
        yield cases.column, False, lambda code: f" in group {group.categories[code]}"


def _search(sets: Sets, rows: Ints, rate: Floats) -> tuple[list[str], Ints]:
    """Describe the silent stretches among some rows, and return the rows outside them."""
    found, cases = [], sets.cases
    for units, yearly, words in _views(cases):
        case, day = sets.case[rows], sets.days[rows]
        day = in_leap_year(day) if yearly else day
        stretch = _silent(units[case], day, case, sets.is_case[rows], cases.weight, rate[rows])
        silent = pd.DataFrame({"day": day, "unit": units[case]}, stretch)[stretch >= 0]
        for _, part in silent.groupby(level=0):
            ends = as_dates(part["day"].agg(["min", "max"]).to_numpy())
            first, last = ends.strftime("%d %B" if yearly else "%Y-%m-%d")
            when = f"on {first}" if first == last else f"from {first} to {last}"
            found.append(when + words(part["unit"].iloc[0]))
        rows = rows[stretch < 0]
    return found, rows


def _one_for_each_day(cases: Cases, chosen: Array) -> Cases:
    """Leave only chosen cases a weight. In a case list, one has all that of its area and day."""
    own, weight = np.flatnonzero(chosen), np.zeros(len(chosen))
    alike = np.arange(len(own))
    if cases.register is None:
        alike = pd.factorize(day_keys(cases.area[own], cases.whole_days[own]))[0]
    weight[own[first_of_each(alike)]] = np.bincount(alike, cases.weight[own])
    return dataclasses.replace(cases, weight=weight)


def note_silences(sets: Sets, usable: Array, measures: Iterable[Measure]) -> None:
    """Say where the cases stop short of the ``usable`` rows of their windows.

    A stretch is no gap if ``measures`` predict few cases in it. They are fitted to the days
    outside the stretches, so that a true gap cannot explain itself.
    """
    cases = _one_for_each_day(sets.cases, usable[sets.is_case] & sets.cases.analysed)
    sets = dataclasses.replace(sets, cases=cases)
    if not len(rows := np.flatnonzero(usable & (cases.weight > 0)[sets.case])):
        return
    found, outside = _search(sets, rows, np.ones(len(sets.case)))
    measures = list(measures) if found else []
    for _ in range(_REFITS if measures else 0):
        before, rate = len(outside), relative_rates(sets, rows, outside, measures)
        found, outside = _search(sets, rows, rate)
        if not found or len(outside) == before:
            break
    if found:
        note = (
            f"There is no case in {counted(len(found), 'run')} of referent days, which neither "
            "chance nor the exposure explains. If no case could have been recorded then, the "
            "estimate is biased: set period (design.period in a study file) to the days on which "
            "one could."
        )
        cases.table.note(note, seen=[f"no case {found[0]}", *found[1:]], most=4)
