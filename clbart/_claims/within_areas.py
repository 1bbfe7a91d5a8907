"""Comparing people only with others of their area.

An area's effect may go with its mix of people for reasons that have nothing to do with them. Once
each split is centred on each area's own mix, no effect of an area can add to its score.
"""

import numpy as np
from scipy import sparse

from clbart._base.arrays import Floats, Ints, pieces
from clbart._claims.scores import Splits
from clbart._data.fit_data import FitData

_LEAST_KEPT = 1e-3


def within_areas(
    data: FitData, splits: Splits, group: Ints, scores: Floats, information: Floats
) -> tuple[Splits, float]:
    """Centre a personal moderator's splits, and say what share of their information is left.

    ``scores`` and ``information`` are those of one case of each set, for the term itself.
    """
    assert data.areas
    area, shape = data.areas.of_set, (len(data.areas.code), len(splits.left))
    by_group = sparse.csr_array((data.sets.weight * information, (area, group)), shape)
    whole = np.maximum(by_group.sum(axis=1), 1e-300)
    mix = by_group @ splits.left / whole[:, None]
    pooled, squares = np.average(mix, 0, whole), by_group.sum(axis=0) @ splits.left**2
    total = np.maximum(squares - whole.sum() * pooled**2, 1e-300)
    kept = (squares - whole @ mix**2) / total
    for sets in pieces(len(area)):  # In place, since they are as large as the data.
        splits.scores[sets] -= (mix[area[sets]] - pooled) * scores[sets, None]
    splits, usable = splits._replace(information=splits.information * kept), kept > _LEAST_KEPT
    if not usable.all():
        own, known, left, has_rise = splits
        splits = Splits(own[:, usable], known[usable], left[:, usable], has_rise and usable[-1])
    return splits, float(kept @ total / total.sum()) if len(kept) else np.nan
