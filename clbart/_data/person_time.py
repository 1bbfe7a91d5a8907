"""The people at risk and their cases, from which an attributable fraction becomes a rate.

A rate is a group's attributable fraction, times the group's own cases, over its person-years. Those
cases are all that were recorded in the person-years, whether or not they could be analysed.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Bytes, Floats, Ints

PEOPLE = 100_000
"""A rate is of cases a year, for so many people."""

NEGLIGIBLE = 0.01
"""A rate may overlook this share of its cases, if the number of their people is not known."""


class AtRisk(NamedTuple):
    """The person-years and the cases of some rows of a table."""

    person_years: Floats
    cases: Floats  # among the people whose number is known
    other_cases: Floats

    @property
    def is_known(self) -> Array:
        """Which rows can have a rate."""
        all_cases = self.cases + self.other_cases
        return (self.person_years > 0) & (self.other_cases <= NEGLIGIBLE * all_cases)

    @property
    def incidence(self) -> Floats:
        """The cases a year for `PEOPLE`, or NaN where that cannot be right."""
        return PEOPLE * self.cases / np.where(self.is_known, self.person_years, np.nan)


class PersonTime(NamedTuple):
    """The fields of `AtRisk` in each year: by area, and by kind of people over all areas.

    A kind is those who have the same range of each moderator's bins, such as men of 65 to 69.
    Where populations are not given by a moderator, its range is all the bins.
    """

    year: Ints
    months: Ints  # the season, numbered from 1, which counts as one year
    area: Array  # their codes
    by_area: Floats  # (3, years, areas)
    lowest_bin: Bytes  # (moderators, kinds)
    highest_bin: Bytes
    by_kind: Floats  # (3, years, kinds)
    is_complete: Ints  # [1], or [0] if only the analysed cases were counted

    def of_areas(self, codes: Array) -> Floats:
        """Return the totals (3, years, areas) of some areas."""
        place = pd.Index(self.area).get_indexer(codes)
        return np.pad(self.by_area, [(0, 0), (0, 0), (0, 1)])[:, :, place]

    def of_groups(self, groups: Iterable[Mapping[int, Array]]) -> Floats:
        """Return the totals (3, years, groups) of groups, given as the bins that belong to each.

        A group that has only part of a kind has no person-years.
        """
        totals, has_people = [], self.by_kind[0].any(axis=0)
        for group in groups:
            wholly, partly = np.ones((2, len(has_people)), bool)
            for p, belongs in group.items():
                first, end = self.lowest_bin[p].astype(int), self.highest_bin[p].astype(int) + 1
                so_far = np.append(0, np.cumsum(belongs))
                wholly &= so_far[end] - so_far[first] == end - first
                partly &= so_far[end] > so_far[first]
            is_exact = not (partly & ~wholly & has_people).any()
            totals.append(self.by_kind[:, :, partly].sum(axis=2) * is_exact)
        return np.stack(totals, axis=2)

    def in_years(self, totals: Floats, years: Ints | None = None) -> AtRisk:
        """Add up some totals over all the years, or else list them for one year after another."""
        if years is None:
            return AtRisk._make(totals.sum(axis=1))
        place = pd.Index(self.year).get_indexer(years)
        return AtRisk._make(np.pad(totals, [(0, 0), (0, 1), (0, 0)])[:, place].reshape(3, -1))

    def band_ends(self, p: int) -> Ints:
        """Return the bins of a moderator above which a cut would divide no kind of people."""
        has_people = self.by_kind[0].any(axis=0)
        lowest, highest = self.lowest_bin[p, has_people], self.highest_bin[p, has_people]
        ends = np.unique(highest).astype(np.int64)[:, None]
        return ends[~((lowest <= ends) & (ends < highest)).any(axis=1), 0]


def totals_of(person_years: Floats, cases: Floats) -> Floats:
    """Stack the fields of `AtRisk`, given person-years that are NaN where they are not known."""
    unknown = np.isnan(person_years)
    return np.array([np.nan_to_num(person_years), cases * ~unknown, cases * unknown])
