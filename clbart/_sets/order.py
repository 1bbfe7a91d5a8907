"""An order of sets and rows that depends on their contents alone."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from clbart._arrays import Array, Floats, Ints
from clbart._sets.hashing import first_of_each, mix
from clbart._sets.matched import Matched


def canonical_rows(matched: Matched, members: Array) -> Ints:
    """Order the rows of some sets: large sets first, then by content, each with its case first.

    Neither the order of the file nor the ids can then change a sum's last bit, or a draw.
    """
    rows = np.flatnonzero(members[matched.row_set])
    row_set, is_case = matched.row_set[rows], matched.row_is_case[rows]
    columns = itertools.chain(
        (matched.rows[name].iloc[rows] for name in matched.rows),
        (matched.people[name].iloc[row_set] for name in matched.roles.moderators),
        [matched.weight[row_set]],
        [matched.areas.of_set[row_set]] if matched.areas and matched.roles.area_effects else [],
    )
    row_key = mix(is_case, (pd.factorize(column, sort=True)[0] for column in columns))
    set_key = np.zeros(len(members), np.uint64)
    np.add.at(set_key, row_set, row_key)
    size = np.bincount(row_set)[row_set]
    return rows[np.lexsort((row_key, ~is_case, row_set, set_key[row_set], -size))]


def number_patterns(rows: pd.DataFrame, made: Iterable[Floats]) -> tuple[Ints, Ints]:
    """Number the distinct rows as they appear, and return the first row of each too.

    Rows are the same if their columns are, and so are all that the formulas ``made`` of them.
    """
    pattern = np.zeros(len(rows), np.int64)

    def tell_apart(values: pd.Series | Floats) -> Ints:
        return pd.factorize(pattern * len(rows) + pd.factorize(values)[0])[0]

    for name in rows:
        pattern = tell_apart(rows[name])
    first = first_of_each(pattern)
    for column in made:
        if not np.array_equal(column[first][pattern], column):
            pattern = tell_apart(column)
            first = first_of_each(pattern)
    return pattern, first
