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
    rows = rows[np.argsort(matched.row_set[rows], kind="stable")]
    row_set, is_case = matched.row_set[rows], matched.row_is_case[rows]
    first = np.flatnonzero(np.diff(row_set, prepend=-1))
    sets, size = row_set[first], np.diff(first, append=len(rows))
    of_sets = itertools.chain(
        (matched.people[name].iloc[sets] for name in matched.roles.moderators),
        [matched.weight[sets]],
        [matched.areas.of_set[sets]] if matched.areas and matched.roles.area_effects else [],
    )
    ranks = itertools.chain(
        (pd.factorize(matched.rows[name].iloc[rows], sort=True)[0] for name in matched.rows),
        (np.repeat(pd.factorize(column, sort=True)[0], size) for column in of_sets),
    )
    row_key = mix(is_case, ranks)
    order, ordered = np.lexsort((np.add.reduceat(row_key, first), -size)), []
    for alike in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        own = first[alike, None] + np.arange(size[alike[0]])
        ordered.append(np.take_along_axis(own, np.lexsort((row_key[own], ~is_case[own])), axis=1))
    return rows[np.concatenate(ordered, axis=None)]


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
