"""What may describe a set: a trait of its area or its people, but never of its case's day.

The day is the outcome, so a moderator that depends on it finds heterogeneity in noise.
"""

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.errors import InputError
from clbart._design.crossover.builder import Sets
from clbart._design.crossover.cases import Cases
from clbart._design.crossover.counts import codes_of
from clbart._design.crossover.series import day_keys, describe_area, read_areas
from clbart._files.table import Table

_TELLING_CASES = 50_000  # The first so many mostly show that a column is no trait of the day.
_ENOUGH_PAIRS = 50  # With so many, people's traits would differ on some day by chance.


def area_rows(cases: Cases, table: Table) -> Ints:
    """Return each case's row in the table of ``design.areas``, or −1."""
    area, keys = read_areas(table, by := cases.design.areas_by)
    rows = np.flatnonzero(area >= 0)
    repeated = pd.Index(area[rows]).duplicated()
    if repeated.any():
        row = rows[repeated][0]
        earlier, index = np.argmax(area == area[row]), table.frame.index
        raise InputError(
            f"In rows {index[earlier]} and {index[row]} of {table.source}, "
            f"{describe_area(table, by, row)} is a duplicate. Keep one row for each area. "
            "Populations by year or by group go in a file of their own, design.population."
        )
    return np.append(rows[np.argsort(area[rows])], -1)[cases.areas_among(keys)]


def own_rows(sets: Sets) -> Ints | None:
    """Return each day's row in a file of counts, or −1; None unless it lists most days."""
    if (register := sets.cases.register) is None:
        return None
    of_case = sets.cases.row[sets.case]
    rows = np.where(sets.is_case, of_case, register.row_on(of_case, sets.days))
    return rows if 2 * (rows[~sets.is_case] >= 0).sum() > (~sets.is_case).sum() else None


def _pairs(keys: Ints, codes: Ints) -> tuple[int, int]:
    """Count the pairs of rows with one key: all, and those whose codes differ."""
    rows = pd.DataFrame({"key": keys, "code": codes})[codes >= 0]
    every, alike = (
        int((sizes * (sizes - 1) // 2).sum())
        for sizes in (rows["key"].value_counts(sort=False), rows.value_counts(sort=False))
    )
    return every, every - alike


def changes_daily(cells: pd.Series, rows: Ints, sets: Sets) -> bool:
    """Say whether a column in a file of counts differs between the days of some set.

    ``rows`` is from `own_rows`. A column that tells the rows of one day apart labels groups.
    """
    register, codes = sets.cases.register, codes_of(cells)
    assert register is not None
    of_day, of_case = np.append(codes, -1)[rows], codes[sets.cases.row[sets.case]]
    if not ((of_day != of_case) & (of_day >= 0) & (of_case >= 0)).any():
        return False
    keys = day_keys(register.series[register.rows], register.days)
    return not _pairs(keys, codes[register.rows])[1]


def seems_daily(cases: Cases, cells: pd.Series) -> bool:
    """Say whether cases of one area and day always share a value that those of one window do not.

    It takes many of both, since sparse rows cannot show whose trait a column is.
    """
    kept = cases.analysed
    codes, area, days = codes_of(cells)[cases.row[kept]], cases.area[kept], cases.whole_days
    keys = day_keys(area, days[kept])
    if _pairs(keys[:_TELLING_CASES], codes[:_TELLING_CASES])[1]:
        return False
    same_day, differing = _pairs(keys, codes)
    if differing or (cases.register is None and same_day < _ENOUGH_PAIRS):
        return False
    return _pairs(day_keys(area, cases.scheme(days[kept]).first), codes)[1] >= _ENOUGH_PAIRS
