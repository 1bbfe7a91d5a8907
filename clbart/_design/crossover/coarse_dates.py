"""Dates that stand for a whole week, month or year: totals, or dates that were blurred for privacy.

Cases then heap on one day of each such period, and that day's exposure is not theirs.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._base.hashing import distinct_values
from clbart._base.notes import Count
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.period import in_leap_year
from clbart._design.crossover.series import Series, day_keys, look_up
from clbart._files.dates import as_dates

_FALSE_ALARMS = 0.001  # The most to expect of one cycle in one way to pool the cases.
_NEARLY_ALL = 0.9
_MANY, _VERY_MANY = 30, 100
_HALF_A_YEAR = 175
_HEAP = 0.1  # The least share of cases on one day of the month or year: three times its due.
_WEEKDAY_HEAP = 4  # times the next weekday's cases. A clinic's Mondays have up to three times.
_LARGE_COUNT = 5  # Smaller ones often equal the day before's.
_REMEDY = "Ask the provider for each case's true date, or for counts by day"


class _Cycle(NamedTuple):
    """A kind of period, and where each of some days falls in it."""

    name: str
    period: Ints
    position: Ints  # from 0
    length: int
    chance: float  # The most that one position is its period's busiest, in daily data.


def _cycles(days: Ints) -> Iterator[_Cycle]:
    distinct, which = distinct_values(days)
    dates, leap = as_dates(distinct), in_leap_year(distinct)
    year, month, day, length = (
        np.asarray(part, np.int64)[which]
        for part in (dates.year, dates.month, dates.day, dates.days_in_month)
    )
    yield _Cycle("year", year, (leap - leap.min())[which], 366, 1 / 90)
    yield _Cycle("month", 12 * year + month, day - 1, 31, 1 / 28)
    yield _Cycle("month", 12 * year + month, length - day, 31, 1 / 28)
    yield _Cycle("week", days // 7, days % 7, 7, 1 / 2)  # A clinic may open twice a week.


def _votes(slot: Ints, ballot: Ints, cases: Floats) -> Floats:
    """Give each period's one vote to its busiest day, or share it among those that tie."""
    daily = pd.Series(cases).groupby([slot, ballot], sort=False).sum()
    is_busiest = daily == daily.groupby(level=1, sort=False).transform("max")
    votes = is_busiest / is_busiest.groupby(level=1, sort=False).transform("sum")
    return np.bincount(daily.index.get_level_values(0), votes).astype(float)


def _on_heaps(cycle: _Cycle, unit: Ints, cases: Floats) -> Array:
    """Say which area-days are in a slot, a unit's position, that holds far too many of its cases.

    It must be the busiest in period after period, so an outbreak or a heat wave counts once.
    """
    slot, keys = pd.factorize(unit * cycle.length + cycle.position)
    owner, units = keys // cycle.length, int(unit.max()) + 1
    held, total = np.bincount(slot, cases), np.bincount(unit, cases)[owner]
    if cycle.name == "week":
        weekdays = np.bincount(keys, held, 7 * units).reshape(units, 7)
        is_large = held >= _WEEKDAY_HEAP * np.sort(weekdays, axis=1)[owner, -2]
    else:
        is_large = held >= _HEAP * total
    if not is_large.any():
        return is_large[slot]

    votes = _votes(slot, day_keys(unit, cycle.period), cases)
    periods = np.bincount(owner, votes).round()[owner]
    share = (votes / periods).clip(cycle.chance, 1)
    surprise = periods * (rel_entr(share, cycle.chance) + rel_entr(1 - share, 1 - cycle.chance))
    recurs = surprise > np.log(units * cycle.length / _FALSE_ALARMS)
    # A few periods are enough if they have many cases, and none on any other day.
    is_only = (held == total) & (total >= _MANY)
    is_only &= (periods - 1) * np.log(cycle.length) > np.log(0.3 * units / _FALSE_ALARMS)
    return (is_large & (recurs | is_only))[slot]


def _whole_years(area: Ints, days: Ints, cases: Floats) -> Array:
    """Say which area-days, given in order, have very many cases and no others for months around."""
    apart = np.diff(day_keys(area, days)) > _HALF_A_YEAR
    return (cases >= _VERY_MANY) & np.append(True, apart) & np.append(apart, True)


def _heaps(cases: Cases, area: Ints, days: Ints, counts: Floats) -> dict[str, Array]:
    """Say which area-days stand for a year, a month or a week.

    Areas come first, and what is found is set aside, so that one area does not implicate the rest.
    """
    heaps = {name: np.zeros(len(days), bool) for name in ("year", "month", "week")}
    heaps["year"] = _whole_years(area, days, counts)
    for unit in [area, *reversed([unit for unit, _ in cases.poolings(area, days)])]:
        rest = ~np.any(list(heaps.values()), axis=0)
        for cycle in _cycles(days[rest]) if rest.any() else ():
            heaps[cycle.name][rest] |= _on_heaps(cycle, unit[rest], counts[rest])
    return heaps


def _has_daily_rows(area: Ints, days: Ints) -> bool:
    keys = np.unique(day_keys(area, days))
    return bool((np.diff(keys) == 1).sum() > len(keys) / 2)


def _are_weekly_totals(cases: Cases, all_series: Sequence[Series]) -> bool:
    """Say whether nothing suggests a clinic that opens once a week, or exposures by week."""
    register = cases.register
    return (
        register is not None
        and cases.design.absent_days is None
        and not _has_daily_rows(register.area[register.rows], register.days)
        and any(_has_daily_rows(series.area, series.days) for series in all_series)
    )


def _note_spread_totals(cases: Cases) -> None:
    """Say so if a period's total, or its mean, seems to be written on each of its days."""
    if (register := cases.register) is None:
        return
    keys = day_keys(register.series[register.rows], register.days)
    keys, first = np.unique(keys, return_index=True)
    rows, before = register.rows[first], look_up(keys, keys - 1)
    for name, column in register.counts.items():
        counts = column.to_numpy()[rows]
        is_pair = (before >= 0) & (counts >= _LARGE_COUNT)
        area, same = register.area[rows][is_pair], (counts == counts[before])[is_pair]
        pairs, repeats = np.bincount(area), np.bincount(area, same)
        often = np.flatnonzero((pairs >= 2 * _MANY) & (repeats > 0.7 * pairs))
        if spread := [
            a for a in often.tolist() if len(np.unique(counts[is_pair][same & (area == a)])) > 3
        ]:
            note = (
                f"'{name}' mostly repeats the day before's count, as a total by week or month does "
                f"when it is spread over its days. If so, the estimate is biased. {_REMEDY}."
            )
            where = map(cases.describe_area, spread)
            cases.table.note(note, seen=where if cases.by else ())


def check_daily(cases: Cases, all_series: Sequence[Series]) -> None:
    """Refuse cases whose dates are not their own days, or note it if only some may be so."""
    if not (kept := cases.analysed).any():
        return
    _note_spread_totals(cases)
    area, days = cases.area[kept], cases.whole_days[kept]
    _, first, which = np.unique(day_keys(area, days), return_index=True, return_inverse=True)
    area, days, counts = (
        area[first],
        days[first],
        np.bincount(which, cases.weight[kept]).astype(float),
    )
    heaps, source = _heaps(cases, area, days, counts), cases.table.source

    def examples(heap: Array) -> list[str]:
        """Name the busiest such day of each of a few areas."""
        busiest = np.flatnonzero(heap)[np.argsort(-counts[heap], kind="stable")]
        return [
            f"{as_dates(days[[at]])[0]:%A %Y-%m-%d}"
            + (f" in {cases.describe_area(area[at])}" if cases.by else "")
            for at in busiest[~pd.Index(area[busiest]).duplicated()][:3]
        ]

    # Yearly dates are monthly too. The period that explains most comes first, or else the longest.
    periods = sorted(heaps, key=lambda name: -heaps[name].sum())
    period, heaped = periods[0], np.any(list(heaps.values()), axis=0)
    is_hopeless = heaped.mean() >= _NEARLY_ALL and np.ptp(days) > 0
    if is_hopeless and (period != "week" or _are_weekly_totals(cases, all_series)):
        clinic = " If cases can occur on only that weekday, set absent_days to zero."
        raise InputError(
            f"The dates in {source} are not daily: the cases fall on one day of each {period}, "
            f"such as {examples(heaps[period])[0]}. That day's exposure is not theirs, so totals "
            f"by {period}, or dates that were set to one day of it, give no valid estimate. "
            f"{_REMEDY}.{clinic if period == 'week' else ''}"
        )
    for period in periods:
        if (heap := heaps[period] & heaped).any():
            heaped &= ~heap
            note = (
                f"In {source}, ",
                Count(counts[heap].sum(), "case"),
                " fall on one day of their "
                f"{period}, far more than daily dates would. If they are totals by {period}, or "
                f"their dates were set to that day, the estimate is biased. {_REMEDY}; or leave "
                "out those areas or years.",
            )
            cases.table.note(*note, seen=examples(heap))
