"""Each area's mix of people, which may explain its effect (Mundlak's device).

A random effect is otherwise taken to be unrelated to the mix, and a personal moderator then gets
the credit for being common in the areas that differ.
"""

from collections.abc import Iterator

import numpy as np

from clbart._base.arrays import Array, Floats
from clbart._data.fit_data import FitData
from clbart._sampler.model import MISSING

_MOST_BANDS = 5  # of an ordered moderator
_MOST_MIXES = 40
_DECIMALS = 9  # to which mixes are ranked, so that every computer breaks a tie alike


def _groups(data: FitData, p: int) -> Iterator[Array]:
    """Yield the cells of each level of a moderator or, if it is ordered, above some cuts."""
    cells = data.grouping[0]
    bins, known = cells.bins[p], cells.bins[p] != MISSING
    if cells.unordered[p]:
        yield from (bins == level for level in np.unique(bins))
        return
    cuts = np.unique(bins[known])
    if len(cuts) > _MOST_BANDS:
        levels, weights = np.arange(1, _MOST_BANDS) / _MOST_BANDS, cells.cases[known]
        cuts = np.unique(np.quantile(bins[known], levels, weights=weights, method="inverted_cdf"))
    yield from (known & (bins > cut) for cut in cuts)
    yield ~known


def mixes(data: FitData) -> Floats:
    """Return each area's share of some groups of cases, less that of all areas: (groups, areas).

    Only groups whose share varies are kept and, if those are many, those where it varies most.
    """
    area, cases = data.kinds.area, data.grouping[0].cases
    totals, personal = np.bincount(area, cases), np.flatnonzero(~data.is_trait).tolist()
    counts = [np.bincount(area, cases * group) for p in personal for group in _groups(data, p)]
    members = np.reshape(counts, (-1, len(totals)))
    shares = members / totals - members.sum(axis=1, keepdims=True) / totals.sum()
    spread = np.average(shares**2, axis=1, weights=totals).round(_DECIMALS)
    most = np.argsort(-spread, kind="stable")[:_MOST_MIXES]
    return shares[most[spread[most] > 0]]
