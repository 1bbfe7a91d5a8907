"""Every count of cases that a run's results give, as a set of cases, and which may be published."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Bytes, Floats
from clbart._base.hashing import first_of_each, mix
from clbart._data.fit_data import FitData
from clbart._posterior.groups import Group, members
from clbart._report.results import Results
from clbart._report.sharing.subtraction import publishable
from clbart._settings.model import POOLED
from clbart._store.data_group import StoredData
from clbart._store.manifest import Manifest

ANALYSED, UNVARYING, BOTH = "analysed", "unvarying", "both"
"""Whom a count is among. A burden is counted among both."""

ALL_READ = "(all records)"
"""The name of the whole input, where that is no subgroup."""

_MOST_COUNTS = 6000  # To compare more takes too long, so then only the subgroups' totals are given.


class Count(NamedTuple):
    """Names a number of cases."""

    subgroup: str
    among: str = ANALYSED
    group: str | tuple[str, int] = POOLED  # its name in the tables, or a term's tree and a node


class _Subgroup(NamedTuple):
    """A subgroup's counts, with its sets divided into classes that no count tells apart."""

    counts: list[Count]
    ids: Array
    weight: Floats
    of_set: Array  # each set's class
    holds: Array  # (counts, classes)


def _groups(results: Results, name: str) -> Iterator[tuple[object, str | tuple[str, int], Group]]:
    """Yield each group that a subgroup's results count, after the family that it is in."""
    if assessment := results.assessments.get(name):
        for moderator, groups in assessment.groups.items():
            yield from ((moderator, label, group) for label, group in groups.items())
    for term, detail in results.details.get(name, {}).items():
        for node, group in detail.tree._groups.items():
            is_leaf = node in detail.tree.leaves["node"].to_numpy()
            yield (term, is_leaf), (term, node), group


def _classify(name: str, data: FitData, groups: dict[str | tuple[str, int], Group]) -> _Subgroup:
    ids, weight, bins = data.sets.ids, data.sets.weight, data.bins
    if rest := data.unvarying:
        ids, weight = np.concatenate([ids, rest.ids]), np.concatenate([weight, rest.weight])
        bins = np.hstack([bins, rest.bins])
    analysed = np.arange(len(ids)) < len(data.sets.ids)
    key = mix(analysed, (members(group, bins) for group in groups.values()))
    of_set = pd.factorize(key)[0]
    first = first_of_each(of_set)
    typical: Bytes = bins[:, first]
    holds = {
        Count(name, among, label): members(group, typical) & (analysed[first] | (among == BOTH))
        for among in [ANALYSED, BOTH][: 1 + bool(rest)]
        for label, group in groups.items()
    }
    holds |= {Count(name, UNVARYING): ~analysed[first]} if rest else {}
    return _Subgroup(list(holds), ids, weight, of_set, np.array(list(holds.values())))


def _overlaps(subgroups: list[_Subgroup], whole: Manifest) -> Floats:
    """Count the cases that each pair shares. The last count is of all that were analysed."""
    place, ids = pd.factorize(np.concatenate([each.ids for each in subgroups]))
    weight = np.zeros(len(ids))
    weight[place] = np.concatenate([each.weight for each in subgroups])
    offsets = np.cumsum([0, *(each.holds.shape[1] for each in subgroups)])
    classes = np.concatenate([e.of_set + at for e, at in zip(subgroups, offsets, strict=False)])
    member = sparse.csr_array((np.ones(len(place)), (classes, place)))
    holds = sparse.block_diag([sparse.csr_array(1.0 * each.holds) for each in subgroups], "csr")
    overlaps = holds @ (member @ sparse.diags_array(weight) @ member.T) @ holds.T
    overlaps = np.pad(overlaps.toarray(), (0, 1))
    lengths = [len(each.counts) for each in subgroups]
    totals = np.repeat(np.cumsum(lengths) - lengths, lengths)  # A subgroup's first is its analysed.
    overlaps[-1, :-1] = overlaps[:-1, -1] = overlaps[np.arange(len(totals)), totals]
    overlaps[-1, -1] = whole.account[-1]["cases"]
    return overlaps


def _beside_small(results: Results, sizes: dict[Count, float]) -> Iterator[tuple[str, object]]:
    """Yield each subgroup and ordered level that is next to a small one.

    Trees may never part the two, and the weights in the average odds ratio then give their sum.
    """
    for name, assessment in results.assessments.items():
        for moderator in (m for m in assessment.moderators if not m.unordered):
            for pair in itertools.pairwise(assessment.groups[moderator.name]):
                if min(sizes.get(Count(name, group=g), np.inf) for g in pair) < results.min_count:
                    yield from ((name, group) for group in pair)


def withheld(results: Results, whole: Manifest, stored: StoredData) -> set[Count]:
    """Return the counts that are small, or from which with the rest a small one would follow.

    The subgroups' totals have the first claim to be published, and larger counts before smaller,
    but a level beside a small one has the last.
    """
    roots = {entry.name: entry.root for entry in whole.subgroups}
    groups = {name: list(_groups(results, name)) for name in roots}
    omitted: set[Count] = set()
    if sum(map(len, groups.values())) > _MOST_COUNTS:
        labels = [(name, label) for name, own in groups.items() for _, label, _ in own]
        omitted = {
            Count(name, among, label) for name, label in labels for among in (ANALYSED, BOTH)
        }
        groups = {name: [] for name in roots}
    subgroups = [
        _classify(name, stored.read(root), {POOLED: {}, **{g[1]: g[2] for g in groups[name]}})
        for name, root in roots.items()
    ]
    counts = [*(count for each in subgroups for count in each.counts), Count(ALL_READ)]
    overlaps = _overlaps(subgroups, whole)
    last = set(_beside_small(results, dict(zip(counts, np.diag(overlaps), strict=True))))

    def claim(i: int) -> tuple[float, ...]:
        name, among, group = counts[i]
        kind = among != ANALYSED, isinstance(group, tuple), (name, group) in last
        return group != POOLED, name == ALL_READ, *kind, -overlaps[i, i]

    order = sorted(range(len(counts)), key=claim)
    family_of = {(name, label): family for name, own in groups.items() for family, label, _ in own}
    families: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for place, (name, among, label) in enumerate(counts[i] for i in order):
        families[name, among, family_of.get((name, label))].append(place)
        if name not in (POOLED, ALL_READ):
            families[name in whole.study.subgroups.where, among, label].append(place)
    passed = publishable(overlaps[np.ix_(order, order)], families.values(), results.min_count)
    hidden = omitted | {counts[i] for i, shown in zip(order, passed, strict=True) if not shown}
    alike = set(roots) - {count.subgroup for count in counts if count.among == BOTH}
    return hidden | {count._replace(among=BOTH) for count in hidden if count.subgroup in alike}
