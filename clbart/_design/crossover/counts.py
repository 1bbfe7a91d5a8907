"""A file of daily counts as a register: its series, and the days on which each was not kept."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._base.notes import Count
from clbart._base.values import names
from clbart._design.crossover.schemes import time_stratified
from clbart._design.crossover.series import DayIndex, day_keys, look_up
from clbart._files.cells import TEXT, show
from clbart._files.table import Table

_ABSENT_DAYS = (None, "zero", "missing")
_FEW_DAYS = 10  # Fewer say nothing of how a series was written.


def count_columns(count: Any) -> dict[str, str]:
    """Return each column of counts with its group's label."""
    labels = (
        {show(k): show(v) for k, v in count.items()}
        if isinstance(count, Mapping)
        else {n: n for n in names(count)}
    )
    if len(set(labels.values())) < len(labels):
        raise InputError("Two columns under count have the same label. Give each its own.")
    return labels


def codes_of(cells: pd.Series) -> Ints:
    """Number a column's distinct values, whatever they are; −1 for a missing one."""
    try:
        return pd.factorize(cells)[0]
    except TypeError:  # It holds lists.
        return pd.factorize(cells.astype(TEXT))[0]


def _combine(*codes: Ints) -> Ints:
    """Number the distinct combinations of some codes."""
    combined = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        part, distinct = pd.factorize(each)
        combined = pd.factorize(combined * len(distinct) + part)[0]
    return combined


def _group_labels(area_day: Ints, others: pd.DataFrame) -> list[Ints] | None:
    """Return the fewest columns, such as age and sex, that tell the rows of an area-day apart."""

    def distinct(columns: list[Ints]) -> int:
        return int(_combine(area_day, *columns).max()) + 1

    candidates = [codes_of(cells) for _, cells in others.items()]
    chosen, found = list[Ints](), distinct([])
    for codes in sorted(candidates, key=np.max):
        recurs = 2 * (codes.max() + 1) <= len(codes)  # which an id or a rate does not
        if found < len(codes) and recurs and (finer := distinct([*chosen, codes])) > found:
            chosen, found = [*chosen, codes], finer
    if found < len(area_day):
        return None
    for place in reversed(range(len(chosen))):
        if distinct(fewer := chosen[:place] + chosen[place + 1 :]) == found:
            chosen = fewer
    return chosen


def _runs_on(unit: Ints, days: Ints) -> Array:
    """Say of each listed day whether the next is listed too."""
    keys = day_keys(unit, days)
    return np.isin(keys + 1, keys)


def _lists_zeros(unit: Ints, days: Ints, total: Floats) -> bool:
    """Say whether days without a case are listed about as often as they must occur.

    Overdispersion only adds empty days, so too few show that some were left out.
    """
    if _runs_on(unit, days).mean() < 2 / 3:
        return False
    window = pd.factorize(day_keys(unit, time_stratified(days).first))[0]
    size, cases = np.bincount(window), np.bincount(window, total)
    size, cases, zeros = (
        size[cases > 0],
        cases[cases > 0],
        np.bincount(window, total == 0)[cases > 0],
    )
    expected = size * (1 - 1 / size) ** cases
    variance = size * (size - 1) * np.maximum(1 - 2 / size, 0) ** cases + expected - expected**2
    return bool(zeros.sum() >= expected.sum() - 3 * np.sqrt(max(variance.sum(), 0.0)) - 0.5)


def _too_large_for_zeros(unit: Ints, days: Ints, total: Floats, units: int) -> Array:
    """Say of each series whether its counts are too large for its absent days to be zeros."""
    first, size, _ = time_stratified(days)
    window = pd.factorize(day_keys(unit, first))[0]
    listed, cases = np.bincount(window)[window], np.bincount(window, total)[window]
    absent, expected, ones, runs_on, length = (
        np.bincount(unit, each, units)
        for each in (
            size / listed - 1,
            size * (1 - 1 / size) ** cases / listed,
            total == 1,
            _runs_on(unit, days),
            np.ones(len(unit)),
        )
    )
    # Whatever their dispersion, daily counts that are often 0 are often 1 as well.
    daily = (length >= _FEW_DAYS) & (2 * runs_on > length) & (5 * ones < absent)
    return daily & (absent > 3 * expected) & (pdtrc(absent.round() - 1, expected) < 1e-3 / units)


class _Listing:
    """The days that some series list, and what each means by leaving one out.

    It is ``doubtful`` if some zeros are listed, and yet absent days are taken as zeros.
    """

    def __init__(self, unit: Ints, days: Ints, total: Floats, absent_days: str | None) -> None:
        """Read the rows of some series, which are numbered from 0."""
        keys, first, which = np.unique(day_keys(unit, days), return_index=True, return_inverse=True)
        units, total = int(unit.max()) + 1, np.bincount(which, total).astype(float)
        known, has_zeros = ~np.isnan(total), bool((total == 0).any())
        listed = unit[first][known], days[first][known], total[known]
        if absent_days is not None or (has_zeros and _lists_zeros(*listed)):
            self.absent_is_missing, self.doubtful = np.full(units, absent_days != "zero"), False
        else:
            self.absent_is_missing, self.doubtful = _too_large_for_zeros(*listed, units), has_zeros
        self._index = DayIndex(keys)

    def lacks(self, unit: Ints, days: Ints) -> Array:
        """Say which days are not listed."""
        return self._index.find(day_keys(unit, days)) < 0


class Register:
    """The rows of a file of counts. Each belongs to the series of one area and group."""

    def __init__(
        self,
        table: Table,
        days: Floats,
        area: Ints,
        counts: pd.DataFrame,
        absent_days: str | None,
        other_columns: Iterable[pd.DataFrame],
    ) -> None:
        """Index a file. Its groups are sought in each of ``other_columns`` in turn, if need be."""
        if absent_days not in _ABSENT_DAYS:
            raise InputError(f"absent_days must be zero or missing, not {absent_days!r}.")
        self._table, self.area, self.counts = table, area, counts
        self.rows = rows = np.flatnonzero(np.isfinite(days) & (area >= 0))
        if not len(rows):
            raise InputError(f"No row of {table.source} has both a date and an area.")
        self.days = day = days[rows].astype(np.int64)
        area_day, labels = day_keys(area[rows], day), None
        if not pd.Index(area_day).is_unique:
            tries = (_group_labels(area_day, frame.iloc[rows]) for frame in other_columns)
            labels = next(filter(None, tries), None)
        self.series = np.full(len(days), -1)
        self.series[rows] = _combine(area[rows], *(labels or []))
        total = counts.to_numpy()[rows].sum(axis=1)
        self._areas = self._groups = _Listing(area[rows], day, total, absent_days)
        self._group = area
        if labels:
            self._group = self.series
            self._groups = _Listing(self.series[rows], day, total, absent_days)
        for name, values in counts.items():
            ones = (values == 1).sum()
            if values.hasnans and values.min() > 0 and ones >= max(_FEW_DAYS, values.count() / 10):
                table.note(
                    f"'{name}' is often 1, sometimes blank and never 0. A blank is taken as "
                    "unknown: if it means no cases, write 0, or the estimate is biased."
                )

    def row_on(self, row: Ints, days: Ints) -> Ints:
        """Return the rows of the same series as some rows on other days, or −1."""
        keys = day_keys(self.series[self.rows], self.days)
        order = np.argsort(keys, kind="stable")
        places = look_up(keys[order], day_keys(self.series[row], days))
        return np.append(self.rows[order], -1)[places]

    def is_blank(self, row: Ints, column: Ints, days: Ints) -> Array:
        """Say on which days the series of some rows have no count in some columns."""
        at, of = np.nonzero(self.counts.isna().to_numpy()[self.rows])
        width = self.counts.shape[1]
        blanks = day_keys(self.series[self.rows[at]] * width + of, self.days[at])
        return np.isin(day_keys(self.series[row] * width + column, days), blanks)

    @property
    def lists_zeros(self) -> bool:
        """Whether days with no case have a row, so that every area that was covered has some."""
        return bool(self._areas.absent_is_missing.all())

    @functools.cached_property
    def _blank_days(self) -> Ints:
        blank = self.counts.isna().to_numpy().any(axis=1)[self.rows]
        return np.unique(day_keys(self.area[self.rows], self.days)[blank])

    def was_kept(self, area: Ints, days: Ints) -> Array:
        """Say on which days all an area's cases were counted. Some areas may not be the file's."""
        needs_a_row = np.append(self._areas.absent_is_missing, self.lists_zeros)
        unlisted = needs_a_row.take(area, mode="clip") & self._areas.lacks(area, days)
        return ~unlisted & (look_up(self._blank_days, day_keys(area, days)) < 0)

    def absent(self, row: Ints, days: Ints) -> tuple[Array, Array]:
        """Say on which days the series of some rows have no row: as unknown, and as zero."""
        area, group = self.area[row], self._group[row]
        whole_day, absent = self._areas.lacks(area, days), self._groups.lacks(group, days)
        unknown = absent & np.where(
            whole_day, self._areas.absent_is_missing[area], self._groups.absent_is_missing[group]
        )
        zero = absent & ~unknown
        doubtful = zero & np.where(whole_day, self._areas.doubtful, self._groups.doubtful)
        if count := len(np.unique(day_keys(group, days)[doubtful])):
            self._table.note(
                f"{self._table.source} lists too few zeros to be complete, so the ",
                Count(count, "day"),
                " that it lacks count as having no case. If nothing was "
                "recorded then, set absent_days to missing.",
            )
        return unknown, zero
