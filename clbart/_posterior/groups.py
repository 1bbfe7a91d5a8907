"""Groups of cases, each given by its moderators' values, and their members' mean τ."""

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Bytes, Floats
from clbart._data.fit_data import FitData
from clbart._data.moderators import LACKING
from clbart._posterior.membership import Membership, of_members
from clbart._posterior.sample import Sample
from clbart._posterior.values import weighted_quantiles
from clbart._sampler.model import MAX_BINS
from clbart._settings.model import POOLED

Group = dict[int, Array]
"""For some moderators, by their places, whether each of the `BINS` belongs."""

Groups = dict[str, Group]

BINS = np.arange(MAX_BINS)
EVERYBODY: Groups = {POOLED: {}}


def members(group: Group, bins: Bytes) -> Array:
    """Say which of some people (moderators, people) are in a group."""
    inside = np.ones(bins.shape[1], bool)
    for p, belongs in group.items():
        inside &= belongs[bins[p]]
    return inside


def membership(groups: Groups, bins: Bytes) -> Membership:
    """Say which groups each of some people is in."""
    return of_members([members(group, bins) for group in groups.values()])


def of_moderator(data: FitData, p: int) -> Groups:
    """Divide the cases by a moderator's levels, or into thirds. Any who lack it come last."""
    moderator = data.coding.moderators[p]
    name = moderator.name
    if not moderator.can_split:
        return {}
    if moderator.discrete:
        codes = np.sort(pd.unique(data.sets.codes[p]))
        return {
            f"{name} = {moderator.label(code)}": {p: BINS == own}
            for code, own in zip(codes, moderator.bins(codes), strict=True)
        }
    known = ~np.isnan(data.sets.codes[p])
    thirds = weighted_quantiles(
        data.bins[p, known], data.sets.weight[known], [1 / 3, 2 / 3]
    ).astype(int)
    ends = np.unique(np.minimum(thirds, moderator.n_bins - 2))
    if data.person_time and len(bands := data.person_time.band_ends(p)[:-1]):  # for their rates
        bands = np.minimum(bands, moderator.n_bins - 2)
        ends = np.unique(bands[np.abs(bands - ends[:, None]).argmin(axis=1)])
    cuts, part = [f"{moderator.cuts[end]:.6g}" for end in ends], np.searchsorted(ends, BINS)
    middle = [f"{cuts[0]} < {name} <= {cuts[1]}"] if len(cuts) > 1 else []
    labels = [f"{name} <= {cuts[0]}", *middle, f"{name} > {cuts[-1]}"]
    if moderator.missing:
        part[moderator.missing_bin] = len(labels)
        labels.append(f"{name} = {LACKING}")
    return {label: {p: part == i} for i, label in enumerate(labels)}


def by_moderators(sample: Sample) -> Groups:
    """Return everybody, and those of each moderator's groups that are large enough to show."""
    groups, cells = dict(EVERYBODY), sample.data.grouping[0]
    for p in range(len(sample.data.coding.moderators)):
        for name, group in of_moderator(sample.data, p).items():
            if cells.cases[members(group, cells.bins)].sum() >= sample.min_count:
                groups[name] = group
    return groups


def cases_in(data: FitData, groups: Groups) -> Floats:
    """Count each group's cases."""
    cells = data.grouping[0]
    return np.array([cells.cases @ members(group, cells.bins) for group in groups.values()])


def _cases_by_class(data: FitData, groups: Groups) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return each cell's cases as (cells, classes), and the classes' groups."""
    cells = data.grouping[0]
    own = membership(groups, cells.bins)
    return own.weights(cells.cases, np.arange(len(cells.cases))), own.in_group


def total_tau(sample: Sample, groups: Groups) -> Floats:
    """Return the sum of τ over each group's cases, as (draws, groups)."""
    cases, in_group = _cases_by_class(sample.data, groups)
    return sample.weighted_tau(sample.data.kinds, cases) @ in_group


class TauTotaller:
    """Finds every forest's `total_tau` from a pass over the cells that is made for another end."""

    def __init__(self, sample: Sample, groups: Groups) -> None:
        self._cases, self._in_group = _cases_by_class(sample.data, groups)
        self._in_beta = sample.data.shared @ sample.draws.beta.T
        self._sums = self._cases.sum(axis=0)[:, None, None] * self._in_beta

    def watch(self, cells: slice, coefficients: Floats) -> None:
        """Add some cells."""
        cases = self._cases[cells].T.tocsr()
        used = np.flatnonzero(np.diff(cases.indptr))
        sums = cases[used] @ coefficients.reshape(len(coefficients), -1)
        terms, draws = self._in_beta.shape
        self._sums[used] += sums.reshape(len(used), terms, -1)[:, :, :draws]

    def totals(self) -> Floats:
        """Return the groups' sums of τ over their cases, as (forests, draws, groups)."""
        return np.tensordot(self._sums, self._in_group.toarray(), (0, 0))


def mean_tau(sample: Sample, groups: Groups) -> Floats:
    """Return the mean of τ over each group's own cases, as (draws, groups)."""
    if list(groups) == [POOLED]:
        return sample.forest.tau_bar[:, None]
    return total_tau(sample, groups) / cases_in(sample.data, groups)
