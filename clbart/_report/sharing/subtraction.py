"""Choosing the counts to publish, so that no small one follows from them by arithmetic.

Each count is of a set of cases. All that matters of those sets is their *overlaps*: how many cases
each pair shares. They are the inner products of the sets' indicators, so they tell whether a small
set's indicator is a linear combination of those that are published.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from clbart._base.arrays import Array, Floats

_ROUNDING = 1e-4  # of a number of cases


def _disjoint(overlaps: Floats, family: Sequence[int]) -> set[tuple[int, ...]]:
    """Return a family if its members share no case, or else its largest parts that do not."""
    shares = overlaps[np.ix_(family, family)] > 0
    np.fill_diagonal(shares, False)
    if not shares.any():
        return {tuple(family)}
    parts = set()
    for first in range(len(family)):
        part = [first]
        for other in range(len(family)):
            part += [other] * (other != first and not shares[other, part].any())
        parts.add(tuple(sorted(family[i] for i in part)))
    return parts


def _small_sets(
    overlaps: Floats, families: Iterable[Sequence[int]], least: int
) -> Iterator[dict[int, float]]:
    """Yield the coefficients of each count, and of each remainder, that is small.

    A remainder is a count less the members of a family that lie in it, or the members that
    together cover it less the count. Any one count is a family too.
    """
    sizes = np.diag(overlaps)

    def small(counts: Floats) -> Array:
        return (counts > 0.5) & (counts < least - 0.5)

    yield from ({int(a): 1.0} for a in np.flatnonzero(small(sizes)))
    inside = overlaps == sizes  # whether the column's set lies in the row's
    for a, b in zip(*np.nonzero(inside & small(sizes[:, None] - sizes)), strict=True):
        yield {a: 1.0, b: -1.0}
    for part in {part for family in families for part in _disjoint(overlaps, family)}:
        own = np.array(part)
        covers = overlaps[:, own].sum(axis=1) == sizes
        for chosen, sign in ((inside[:, own], 1), ((overlaps[:, own] > 0) & covers[:, None], -1)):
            several = chosen.sum(axis=1) > 1
            for a in np.flatnonzero(several & small(sign * (sizes - chosen @ sizes[own]))):
                yield {a: 1.0} | dict.fromkeys(own[chosen[a]], -1.0)


def publishable(overlaps: Floats, families: Iterable[Sequence[int]], least: int) -> Array:
    """Go through some counts in order, and pass each that reveals no set of under ``least`` cases.

    Args:
        overlaps: the cases that each pair of sets shares, with the counts on the diagonal.
        families: the places of counts that belong together, such as a moderator's levels.
        least: the smallest number of cases that may be known.
    """
    passed, small = np.ones(len(overlaps), bool), list(_small_sets(overlaps, families, least))
    if not small:
        return passed
    starts = np.cumsum([0, *map(len, small)])
    entries = [value for each in small for value in each.values()], [a for e in small for a in e]
    secrets = sparse.csr_array((*entries, starts), (len(small), len(overlaps)))
    unknown = np.array(
        [[*e.values()] @ overlaps[np.ix_([*e], [*e])] @ [*e.values()] for e in small]
    )

    # Gram and Schmidt's process. A secret is out once none of it is left outside the basis.
    basis, rank = np.empty(overlaps.shape), 0
    for j in range(len(overlaps)):
        new = overlaps[j] - basis[:rank, j] @ basis[:rank]
        if new[j] > _ROUNDING:
            new /= np.sqrt(new[j])
            left = unknown - (secrets @ new) ** 2
            passed[j] = left.min() > _ROUNDING
            if passed[j]:
                basis[rank], rank, unknown = new, rank + 1, left
    return passed
