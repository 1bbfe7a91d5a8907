"""Dates that stand for a whole week, month or year: totals, or dates that were blurred for privacy.

Cases then heap on one day of each such period, and that day's exposure is not theirs.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from clbart._arrays import Array, Floats, Ints
from clbart._crossover.period import in_leap_year
from clbart._crossover.series import Series, day_keys, look_up
from clbart._crossover.windows import Cases
from clbart._errors import InputError, counted, with_examples
from clbart._files.dates import as_dates

_FALSE_ALARMS = 0.001  # The most to expect of one cycle in one way to pool the cases.
_NEARLY_ALL = 0.9
_MANY = 30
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
    distinct, which = np.unique(days, return_inverse=True)
    dates, leap = as_dates(distinct), in_leap_year(distinct)
    year, month, day, length = (
        np.asarray(part, np.int64)[which]
        for part in (dates.year, dates.month, dates.day, dates.days_in_month)
    )
    yield _Cycle("year", year, (leap - leap.min())[which], 366, 1 / 90)
    yield _Cycle("month", 12 * year + month, day - 1, 31, 1 / 28)
    yield _Cycle("month", 12 * year + month, length - day, 31, 1 / 28)
    yield _Cycle("week", days // 7, days % 7, 7, 1 / 2)  # A clinic may open twice a week.


def _on_heaps(cycle: _Cycle, unit: Ints, cases: Floats) -> Array:
    """Say which area-days are at a position that holds far too many of their unit's cases.

    Each period has one vote, for its busiest day, so an outbreak or a heat wave counts once.
    """
    units, slot = int(unit.max()) + 1, unit * cycle.length + cycle.position

    def by_position(slots: Ints, values: Floats) -> Floats:
        return np.bincount(slots, values, units * cycle.length).reshape(units, cycle.length)

    held = by_position(slot, cases)
    total = held.sum(axis=1, keepdims=True)
    if cycle.name == "week":
        is_large = held >= _WEEKDAY_HEAP * np.sort(held, axis=1)[:, -2:-1]
    else:
        is_large = held >= _HEAP * total
    if not (rows := np.flatnonzero(is_large.any(axis=1)[unit])).size:
        return np.zeros(len(unit), bool)

    daily = pd.Series(cases[rows]).groupby([slot[rows], cycle.period[rows]]).sum()
    slots, period = (daily.index.get_level_values(level).to_numpy() for level in (0, 1))
    ballot = day_keys(slots // cycle.length, period)
    is_busiest = daily == daily.groupby(ballot).transform("max")
    votes = by_position(
        slots, (is_busiest / is_busiest.groupby(ballot).transform("sum")).to_numpy()
    )
    periods = votes.sum(axis=1, keepdims=True).round().clip(1)
    share = (votes / periods).clip(cycle.chance, 1)
    surprise = periods * (rel_entr(share, cycle.chance) + rel_entr(1 - share, 1 - cycle.chance))
    recurs = surprise > np.log(units * cycle.length / _FALSE_ALARMS)
    # A few periods are enough if they have many cases, and none on any other day.
    is_only = (held == total) & (total >= _MANY)
    is_only &= (periods - 1) * np.log(cycle.length) > np.log(0.3 * units / _FALSE_ALARMS)
    return (is_large & (recurs | is_only)).ravel()[slot]


def _has_daily_rows(area: Ints, days: Ints) -> bool:
    keys = np.unique(day_keys(area, days))
    return bool((np.diff(keys) == 1).sum() > len(keys) / 2)


def _are_weekly_totals(cases: Cases, all_series: Sequence[Series]) -> bool:
    """Say whether nothing suggests a clinic that opens once a week, or exposures by week."""
    register = cases.register
    return (
        register is not None
        and cases.collection.absent_days is None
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
        spread = np.flatnonzero((pairs >= 2 * _MANY) & (repeats > 0.7 * pairs))
        if spread := [a for a in spread if len(np.unique(counts[is_pair][same & (area == a)])) > 3]:
            note = (
                f"'{name}' mostly repeats the day before's count, as a total by week or month does "
                f"when it is spread over its days. If so, the estimate is biased. {_REMEDY}."
            )
            where = map(cases.describe_area, spread)
            cases.table.note(with_examples(note, where) if cases.collection.by else note)


def check_daily(cases: Cases, all_series: Sequence[Series]) -> None:
    """Refuse cases whose dates are not their own days, or note it if only some may be so."""
    if not (kept := cases.analysed).any():
        return
    _note_spread_totals(cases)
    area, days = cases.area[kept], cases.whole_days[kept]
    _, first, which = np.unique(day_keys(area, days), return_index=True, return_inverse=True)
    area, days, counts = area[first], days[first], np.bincount(which, cases.weight[kept])
    poolings, source = list(cases.poolings(area, days)), cases.table.source
    heaped, found = np.zeros(len(days), bool), dict[str, tuple[float, list[str]]]()
    for cycle in _cycles(days):
        for unit, _ in poolings:
            new = np.flatnonzero(_on_heaps(cycle, unit, counts) & ~heaped)
            if len(new):
                heaped[new] = True
                so_far, examples = found.get(cycle.name, (0.0, []))
                new = new[np.argsort(-counts[new], kind="stable")]
                for at in new[np.unique(unit[new], return_index=True)[1]][:3]:
                    where = f" in {cases.describe_area(area[at])}" if cases.collection.by else ""
                    examples.append(f"{as_dates(days[[at]])[0]:%A %Y-%m-%d}{where}")
                found[cycle.name] = so_far + counts[new].sum(), examples
    if heaped.mean() >= _NEARLY_ALL:
        period = max(found, key=lambda name: found[name][0])
        if period != "week" or _are_weekly_totals(cases, all_series):
            clinic = " If cases can occur on only that weekday, set absent_days to zero."
            raise InputError(
                f"The dates in {source} are not daily: its cases fall on one day of each {period}, "
                f"such as {found[period][1][0]}. That day's exposure is not theirs, so "
                f"totals by {period}, or dates that were set to one day of it, give no valid "
                f"estimate. {_REMEDY}.{clinic if period == 'week' else ''}"
            )
    for period, (number, examples) in found.items():
        note = (
            f"In {source}, {counted(number, 'case')} fall on one day of their {period}, far more "
            f"than daily dates would. If they are totals by {period}, or their dates were set to "
            f"that day, the estimate is biased. {_REMEDY}, or leave out those areas or years."
        )
        cases.table.note(with_examples(note, examples))
