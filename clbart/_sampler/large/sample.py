"""A weighted sample of the cells, from which the surrogate takes its quadratic term."""

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._sampler.model import Model, Sets


def _variances(windows: Sets) -> Floats:
    """Return each term's variance within each window, as (terms, windows)."""
    rows = np.ones(len(windows.weight))
    sums, squares = np.zeros((2, len(windows.exposures), len(rows)))
    for values in np.split(windows.exposures, windows.slot_start[1:-1], axis=1):
        rows[: values.shape[1]] += 1
        sums[:, : values.shape[1]] += values
        squares[:, : values.shape[1]] += values**2
    return np.maximum(squares / rows - (sums / rows) ** 2, 0.0)


def choose(importance: Floats, count: int) -> tuple[Ints, Floats]:
    """Take ``count`` cells, at even steps of their importance; return them, and their chances."""
    if count >= len(importance):
        return np.arange(len(importance)), np.ones(len(importance))
    importance = importance + 1e-6 * importance.mean()
    largest = np.sort(importance)[::-1]
    # Any that are more important than a whole step are taken for certain, and the rest share out.
    step = np.cumsum(largest[::-1])[::-1][:count] / (count - np.arange(count))
    chance = np.minimum(importance / step[np.argmax(largest[:count] <= step)], 1.0)
    chosen = np.flatnonzero(np.diff(np.floor(np.append(0.0, np.cumsum(chance)) + 0.5)))
    return chosen, chance[chosen]


def _repeated(windows: Sets, window: Ints, weight: Floats, cell: Ints) -> Sets:
    """Lay out a set for each of a sorted list of windows."""
    counts = np.searchsorted(window, np.diff(windows.slot_start))
    counts, by_pattern = counts[counts > 0], len(windows.case_pattern) > 0
    rows = np.concatenate(
        [a + window[:n] for a, n in zip(windows.slot_start, counts, strict=False)]
    )
    return windows._replace(
        slot_start=np.append(0, np.cumsum(counts)),
        exposures=windows.exposures.take(rows, axis=1),
        confounders=windows.confounders if by_pattern else windows.confounders.take(rows, axis=1),
        weight=weight,
        cell=cell,
        offset=windows.offset[rows] if len(windows.offset) else windows.offset,
        case_pattern=windows.case_pattern[window] if by_pattern else windows.case_pattern,
        control_pattern=windows.control_pattern[rows] if by_pattern else windows.control_pattern,
    )


def sample_of_cells(model: Model, count: int) -> tuple[Model, Ints]:
    """Take about ``count`` cells, in proportion to their information on the terms.

    Returns a model that has the information of the whole, though not its score, and those cells.
    """
    assert model.groups
    windows, groups, cells = model.sets, model.groups, model.cells
    shares = sum(v / max((v * windows.weight).sum(), 1e-300) for v in _variances(windows))
    importance = np.bincount(groups.cell, groups.weight * np.take(shares, groups.window))
    sampled, chance = choose(importance.astype(float), count)
    place = np.full(len(cells.cases), -1, np.int32)
    place[sampled] = np.arange(len(sampled))
    own = np.flatnonzero(place[groups.cell] >= 0)
    own = own[np.argsort(groups.window[own], kind="stable")]
    window, cell = groups.window[own].astype(np.int64), place[groups.cell[own]].astype(np.int64)
    sets = _repeated(windows, window, groups.weight[own] / chance[cell], cell)
    cells = cells._replace(bins=cells.bins.take(sampled, axis=1), cases=cells.cases[sampled])
    return model._replace(sets=sets, cells=cells, groups=None), sampled
