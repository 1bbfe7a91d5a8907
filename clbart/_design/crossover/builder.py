"""Building case-crossover sets, for a study and for `clbart.case_crossover` alike."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clbart._base.arrays import AT_ONCE, Array, Ints, pieces
from clbart._base.notes import Count
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.coarse_dates import check_daily
from clbart._design.crossover.counts import Register
from clbart._design.crossover.hidden_counts import note_hidden_counts
from clbart._design.crossover.period import in_period
from clbart._design.crossover.series import Series
from clbart._design.sets.matched import ANALYSED, Gap

_OFTEN = 0.1  # If this share of counts are 1, many more days must have had none.


@dataclass
class Sets:
    """The rows of the sets, in order of case and date. An excluded case has only its own day."""

    cases: Cases
    all_series: Sequence[Series]
    case: Ints
    days: Ints
    is_case: Array
    places: list[Ints]  # in each series, or −1


def _window_days(cases: Cases, piece: slice) -> tuple[Ints, Ints]:
    """List the days of some cases' windows, and whose each is."""
    day, analysed = cases.whole_days[piece], cases.excluded[piece] == ANALYSED
    first, size, step = cases.scheme(day)
    first, size = np.where(analysed, first, day), np.where(analysed, size, 1)
    case = np.repeat(np.arange(len(day)), size)
    place = np.arange(len(case)) - (np.cumsum(size) - size)[case]
    return case + piece.start, first[case] + step * place


def _recorded(sets: Sets, register: Register, referent: Array, lacking: Counter[str]) -> Array:
    """Say which of some referent days have a count, and add those that have none to ``lacking``."""
    cases, case, day = sets.cases, sets.case[referent], sets.days[referent]
    blank = register.is_blank(cases.row[case], cases.column[case], day)
    unknown, zero = register.absent(cases.row[case], day)
    exposed = np.all([places[referent] >= 0 for places in sets.places], axis=0)
    lacking.update(blank=blank.sum(), unknown=unknown.sum())
    lacking.update(zero=zero.sum(), exposed_zero=exposed[zero].sum())
    return ~blank & ~unknown


def _note_lacking(cases: Cases, lacking: Counter[str]) -> None:
    table = cases.table
    if lost := lacking["blank"]:
        table.note("Left out ", Count(lost, "referent day"), " on which the count is missing.")
    if lost := lacking["unknown"]:
        table.note(
            "Left out ",
            Count(lost, "referent day"),
            f" with no row in {table.source}, as not "
            "recorded. If such a day had no case, set absent_days to zero.",
        )
    if lacking["zero"] and not lacking["exposed_zero"] and (cases.weight == 1).mean() > _OFTEN:
        table.note(
            f"{table.source} seems to list only days with a case, and the exposure is known on no "
            "other. That biases the estimate: give the exposure on every day."
        )


def build_sets(cases: Cases, all_series: Sequence[Series], at_once: int = AT_ONCE) -> Sets:
    """Find each case's referent days in each series, and exclude the cases that one lacks.

    A referent day is one on which the case could have been recorded. Dates and counts that would
    bias the sets are refused or noted.
    """
    area, day = cases.area, cases.whole_days
    cases.exclude(area < 0, f"{' or '.join(cases.by)} is missing")
    areas_in = []
    for series in all_series:
        there = cases.areas_among(series.areas) if series.by else area * 0
        cases.exclude(there < 0, f"the area is not in {series.table.source}")
        cases.exclude(series.find(there, day) < 0, Gap(f"the date is not in {series.table.source}"))
        areas_in.append(there)

    lacking, parts = Counter[str](), []
    for piece in pieces(len(day), at_once):
        case, days = _window_days(cases, piece)
        places = [s.find(there[case], days) for s, there in zip(all_series, areas_in, strict=True)]
        own = Sets(cases, all_series, case, days, days == day[case], places)
        referent = ~own.is_case & in_period(cases.design.period, days, area[case], cases.areas)
        if cases.register is not None:
            referent[referent] = _recorded(own, cases.register, referent.copy(), lacking)
        parts.append([each[referent | own.is_case] for each in (case, days, own.is_case, *places)])
    _note_lacking(cases, lacking)
    case, days, is_case, *places = map(np.concatenate, zip(*parts, strict=True))
    del parts, areas_in
    check_daily(cases, all_series)
    note_hidden_counts(cases)
    return Sets(cases, all_series, case, days, is_case, places)
