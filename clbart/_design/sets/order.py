"""An order of sets and rows that depends on their contents alone."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints, pieces
from clbart._base.hashing import first_of_each, mix
from clbart._design.sets.matched import Matched

_ROWS_AT_ONCE = 16_384


def _ranks(values: pd.Series | Array) -> Array:
    """Rank the distinct values from 0, with −1 for a missing one, in as few bytes as will do."""
    ranks, distinct = pd.factorize(values, sort=True)
    return ranks.astype(np.min_scalar_type(-1 - len(distinct)))


def canonical_rows(matched: Matched, members: Array, at_once: int = _ROWS_AT_ONCE) -> Ints:
    """Order the rows of some sets: large sets first, then by content, each with its case first.

    Neither the order of the file nor the ids can then change a sum's last bit, or a draw.
    """
    rows = np.flatnonzero(members[matched.row_set])
    rows = rows[np.argsort(matched.row_set[rows], kind="stable")]
    size = np.bincount(matched.row_set, minlength=len(members)) * members
    sets, size = np.flatnonzero(size), size[size > 0]
    of_sets = [_ranks(matched.people[name].iloc[sets]) for name in matched.roles.moderators]
    of_sets.append(_ranks(matched.weight[sets]))
    if matched.areas and matched.roles.area_effects:
        of_sets.append(_ranks(matched.areas.of_set[sets]))
    of_rows = [_ranks(matched.rows[name].iloc[rows]) for name in matched.rows]
    first, key = np.cumsum(size) - size, np.empty(len(sets), np.uint64)
    for piece, own in _alike_in_size(np.argsort(-size, kind="stable"), first, size, at_once):
        is_case = matched.row_is_case[rows[own]]
        ranks = itertools.chain(
            (each[own].ravel() for each in of_rows),
            (np.repeat(each[piece], own.shape[1]) for each in of_sets),
        )
        row_key = mix(is_case.ravel(), ranks).reshape(own.shape)
        key[piece] = row_key.sum(axis=1)
        rows[own] = rows[np.take_along_axis(own, np.lexsort((row_key, ~is_case)), axis=1)]
    in_order = _alike_in_size(np.lexsort((key, -size)), first, size, at_once)
    return np.concatenate([rows[own] for _, own in in_order], axis=None)


def _alike_in_size(
    order: Ints, first: Ints, size: Ints, at_once: int
) -> Iterator[tuple[Ints, Ints]]:
    """Yield pieces of a list of sets that is in order of size, and their rows as (sets, size)."""
    for alike in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        for piece in pieces(len(alike), max(at_once // size[alike[0]], 1)):
            yield alike[piece], first[alike[piece], None] + np.arange(size[alike[0]])


def number_patterns(rows: pd.DataFrame, made: Iterable[Floats]) -> tuple[Ints, Ints]:
    """Number the distinct rows as they appear, and return the first row of each too.

    Rows are the same if their columns are, and so are all that the formulas ``made`` of them.
    """
    pattern = np.zeros(len(rows), np.int64)

    def tell_apart(values: pd.Series | Floats) -> Ints:
        own = pd.factorize(values)[0]
        return pd.factorize(pattern * len(rows) + own)[0] if pattern.any() else own

    for name in rows:
        pattern = tell_apart(rows[name])
    first = first_of_each(pattern)
    for column in made:
        if not np.array_equal(column[first][pattern], column):
            pattern = tell_apart(column)
            first = first_of_each(pattern)
    return pattern, first
