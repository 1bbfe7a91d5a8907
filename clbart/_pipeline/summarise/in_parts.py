"""The passes over a fit's cases, a part at a time, so that many workers can share them.

Each pass has a function for one part, which may be empty, and one that joins the answers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._posterior import burden, criteria, groups
from clbart._posterior.burden import Burden, Request
from clbart._posterior.clustered import cluster_logliks
from clbart._posterior.groups import Groups
from clbart._posterior.parts import Part, cells_of, restricted, sets_of
from clbart._posterior.sample import Sample


class Survey(NamedTuple):
    """What the first pass finds, of some sets."""

    sets: Ints
    terms: Floats  # of WAIC and LOO, (4, sets)
    influence: Floats  # each draw's on WAIC
    logliks: Floats  # each cluster's, (draws, clusters); empty if intervals are not widened
    chains: int  # that the criteria's draws are in


def survey(sample: Sample, part: Part) -> Survey | None:
    """Find a part's share of WAIC and LOO, and of what widens the intervals."""
    if not len(sets := sets_of(sample, part)):
        return None
    for_criteria, for_cells = criteria.draws_for(sample), sample.for_cells()
    own = restricted(for_criteria, sets)
    found = criteria.reduce_draws(own, True, sample.sizes.flat_range(len(sample.data.sets.weight)))
    logliks = np.zeros(0)
    if sample.widening:
        clustering = sample.widening.clustering
        clustering = clustering._replace(of_set=clustering.of_set[sets])
        logliks = cluster_logliks(for_cells.with_data(own.data), clustering)
    return Survey(sets, *found, logliks, for_criteria.chains)


def join_surveys(surveys: Sequence[Survey]) -> Survey:
    """Return the survey of all the sets."""
    sets = np.arange(sum(len(each.sets) for each in surveys))
    terms = np.empty((4, len(sets)))
    for each in surveys:
        terms[:, each.sets] = each.terms
    influence = np.sum([each.influence for each in surveys], axis=0)
    logliks = np.sum([each.logliks for each in surveys], axis=0)
    return Survey(sets, terms, influence, logliks, surveys[0].chains)


def summarise_cells(sample: Sample, part: Part) -> Floats | None:
    """Return `Sample.by_cell` for a part's cells, as (terms, summaries, cells)."""
    if (cells := cells_of(sample, part)) is None:
        return None
    return np.array([term.summarise_cells(cells) for term in sample.by_term().values()])


class Counts(NamedTuple):
    """What the last pass finds."""

    tau: Floats  # its total over each group's cases, (forests, draws, groups)
    burdens: list[list[Burden]]  # for each request


def count(sample: Sample, part: Part, by_group: Groups, wanted: Sequence[Request]) -> Counts | None:
    """Total a part's τ by group, and its attributable cases."""
    if not len(sets := sets_of(sample, part)):
        return None
    own = restricted(sample.for_cells(), sets, with_unvarying=part.number == 0)
    forests = own.by_forest if sample.model else []
    if forests and any(r.others for r in wanted) and own.draws.n_draws <= burden.DRAWS:
        totaller = groups.TauTotaller(own, by_group)
        burdens = burden.count_all(own, wanted, totaller.watch)
        return Counts(totaller.totals(), burdens)
    tau = np.array([groups.total_tau(forest, by_group) for forest in forests])
    return Counts(tau, burden.count_all(own, wanted))


def add_counts(so_far: Counts, more: Counts) -> Counts:
    """Add one more part's counts."""
    return Counts(so_far.tau + more.tau, burden.added([so_far.burdens, more.burdens]))
