"""Filling the gaps in a daily series, as ``design.fill`` asks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._base.notes import Count, Note
from clbart._design.crossover.cases import OUT_OF_PERIOD, OUT_OF_SEASON, Cases
from clbart._design.crossover.series import Series
from clbart._design.sets.matched import NO_CONTROL, Gap
from clbart._settings.inputs import ZERO

_MUCH = 0.1  # of the cases
_MONTH = 31


def _interpolate(series: Series, name: str, longest: int) -> int:
    """Join the known days on each side of a short gap by a straight line."""
    values = series.numbers(name)
    known = ~np.isnan(values)
    area, days, values = series.area[known], series.days[known], values[known]
    steps = np.diff(days)
    before = np.flatnonzero((np.diff(area) == 0) & (steps > 1) & (steps <= longest + 1))
    lengths = steps[before] - 1
    ahead = 1 + np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    before = np.repeat(before, lengths)
    filled = values[before] + (values[before + 1] - values[before]) * ahead / steps[before]
    _put(series, name, area[before], days[before] + ahead, filled)
    return len(filled)


def _with_zeros(series: Series, name: str, cases: Cases, back: int) -> int:
    """Give 0 to each day with no row that the cases may need, in the years that the file has."""
    listed, area = series.days[series.rows >= 0], np.zeros(1, np.int64)
    if series.by:
        series.areas = series.areas.append(cases.areas.difference(series.areas))
        area = series.areas.get_indexer(cases.areas)
    years = np.array([listed.min(), listed.max()], "datetime64[D]").astype(
        "datetime64[Y]"
    ) + np.arange(2)
    first, end = years.astype("datetime64[D]").astype(np.int64)
    needed = cases.whole_days[cases.analysed]
    days = np.arange(
        max(first, needed.min(initial=end) - _MONTH - back),
        min(end, needed.max(initial=first) + _MONTH),
    )
    area, days = np.repeat(area, len(days)), np.tile(days, len(area))
    absent = np.append(series.rows, -1)[series.find(area, days)] < 0
    _put(series, name, area[absent], days[absent], np.zeros(absent.sum()))
    return int(absent.sum())


def _put(series: Series, name: str, area: Ints, days: Ints, values: Floats) -> None:
    series.add_days(area, days)
    series.derived[name] = series.numbers(name).copy()
    series.derived[name][series.find(area, days)] = values


def fill(all_series: Sequence[Series], cases: Cases, back: int) -> None:
    """Fill some columns' gaps, and note how many. The study looks up to so many days ``back``."""
    for name, rule in (
        (name, rule) for name, rule in cases.design.fill.items() if rule is not None
    ):
        holders = [series for series in all_series if series.has(name)]
        if not holders:
            raise InputError(
                f"design.fill: no file of exposures has a column '{name}'. Name one that it has; "
                "terms are derived after the gaps are filled."
            )
        for series in holders:
            if rule == ZERO:
                days = Count(_with_zeros(series, name, cases, back), "day")
                series.table.note(f"Took '{name}' as 0 on ", days, " with no row.")
            else:
                days = Count(_interpolate(series, name, int(rule)), "day")
                series.table.note(
                    f"Filled '{name}' on ",
                    days,
                    f", by a straight line across gaps no longer than {int(rule)}.",
                )


def suggestion(excluded: Array, weight: Floats) -> list[Note]:
    """Suggest filling, if gaps in the exposures cost many of the study's cases."""
    in_study = ~np.isin(excluded, [OUT_OF_SEASON, OUT_OF_PERIOD])
    reasons = pd.Series(weight[in_study]).groupby(excluded[in_study]).sum()
    gaps = [reason for reason in pd.unique(excluded[in_study]) if isinstance(reason, Gap)]
    lost = reasons[reasons.index.isin([*gaps, NO_CONTROL])]
    if not (gaps and lost.sum() > _MUCH * reasons.sum()):
        return []
    return [
        Note(
            f"Gaps in the exposures cost {lost.sum() / reasons.sum():.0%} of the cases. To fill a "
            "column's gaps of up to 3 days, set design.fill to {COLUMN: 3}; or, if its file lists "
            f"only the days that had any, to {{COLUMN: {ZERO}}}."
        )
    ]
