"""Groups of cases, each given by the cells that it holds, and their members' mean τ."""

import numpy as np

from clbart._arrays import Array, Floats
from clbart._posterior.effects import weighted_quantiles
from clbart._posterior.sample import Sample
from clbart._sets.fit_data import FitData
from clbart._settings import POOLED

Groups = dict[str, Array]


def everybody(data: FitData) -> Groups:
    """Return the one group of all the cases."""
    return {POOLED: np.ones(len(data.grouping[0].cases), bool)}


def of_moderator(data: FitData, p: int) -> Groups:
    """Divide the cases by a moderator's levels, or into thirds."""
    moderator, bins = data.moderators[p], data.grouping[0].bins[p]
    name = moderator.name
    if moderator.n_bins == 1:
        return {}
    if moderator.discrete:
        codes = np.unique(data.codes[p])
        return {
            f"{name} = {moderator.label(code)}": bins == own
            for code, own in zip(codes, moderator.bins(codes), strict=True)
        }
    thirds = weighted_quantiles(data.bins[p], data.weight, [1 / 3, 2 / 3]).astype(int)
    ends = np.unique(np.minimum(thirds, moderator.n_bins - 2))
    cuts, part = [f"{moderator.cuts[end]:.6g}" for end in ends], np.searchsorted(ends, bins)
    middle = [f"{cuts[0]} < {name} <= {cuts[1]}"] if len(cuts) > 1 else []
    labels = [f"{name} <= {cuts[0]}", *middle, f"{name} > {cuts[-1]}"]
    return {label: part == i for i, label in enumerate(labels)}


def large_enough(sample: Sample, groups: Groups) -> Groups:
    """Leave out the groups that may not be shown."""
    cases = sample.data.grouping[0].cases
    return {name: cells for name, cells in groups.items() if cases[cells].sum() >= sample.min_count}


def by_moderators(sample: Sample) -> Groups:
    """Return everybody, and each moderator's groups. A group too small to show takes another along.

    Otherwise its size would follow from the rest by subtraction.
    """
    groups, cases = everybody(sample.data), sample.data.grouping[0].cases
    for p in range(len(sample.data.moderators)):
        own = of_moderator(sample.data, p)
        shown = large_enough(sample, own)
        if shown and len(shown) == len(own) - 1:
            del shown[min(shown, key=lambda name: cases[own[name]].sum())]
        groups |= shown
    return groups


def membership(groups: Groups) -> Floats:
    """Return ones and zeros as (cells, groups)."""
    return np.array(list(groups.values()), float).T


def mean_tau(sample: Sample, groups: Groups) -> Floats:
    """Return the mean of τ over each group's own cases, as (draws, groups)."""
    if list(groups) == [POOLED]:
        return sample.forest.tau_bar[:, None]
    cells = sample.data.grouping[0]
    share = membership(groups) * cells.cases[:, None]
    share /= share.sum(axis=0)
    parts = (sample.predict(cells.bins[:, p]) @ share[p] for p in sample.pieces(len(share)))
    return sum(parts, np.zeros(1))
