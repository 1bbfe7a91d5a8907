"""Giving a sample the widening of its intervals."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from clbart._base.arrays import Floats
from clbart._claims.clusters import Clustering, find_clustering
from clbart._posterior.sample import Sample, spaced
from clbart._posterior.widening import FEWEST_DRAWS, Widening
from clbart._settings.model import CLUSTERED

_DRAWS_FOR_THE_MEAN = 250


def cluster_logliks(sample: Sample, clustering: Clustering) -> Floats:
    """Return each cluster's tempered log-likelihood, but for a constant, as (draws, clusters).

    It is taken as linear in τ and β about their posterior means. What that leaves out is much the
    same in every cluster, and so says nothing of how they differ.
    """
    data, beta = sample.data, sample.draws.beta
    kinds, cell = sample.kinds_of_sets()
    few = sample.thinned(_DRAWS_FOR_THE_MEAN)
    slopes = few.mean_coefficients(kinds)[:, cell]
    log_odds = data.windows.adjustment(few.draws.beta.mean(axis=0))
    products = zip(slopes, data.windows.exposures, strict=True)
    residuals = data.rows.residuals(log_odds, *products)[1]
    in_beta = data.windows.times_columns(clustering.totalling(data.evidence) @ residuals)
    logliks = np.zeros((len(beta), len(clustering.labels)))
    shape = len(kinds.area), len(clustering.labels)
    for k, term in enumerate(sample.by_forest):
        scores = data.evidence * (residuals @ data.windows.exposures[k])
        in_tau = sparse.csr_array((scores, (cell, clustering.of_set)), shape)
        in_beta -= np.outer(in_tau.sum(axis=0), data.shared[k])  # τ holds that part of β.
        logliks += term.weighted_tau(kinds, in_tau)
    return logliks + beta @ in_beta.T


def with_intervals(sample: Sample, intervals: str, known: Floats | None = None) -> Sample:
    """Return a sample whose summaries are widened, if that is asked for and clusters are known.

    The `cluster_logliks` may be ``known``.
    """
    sample = replace(sample, widening=None)
    clustering = find_clustering(sample.data) if intervals == CLUSTERED else None
    if clustering is None or sample.draws.n_draws < FEWEST_DRAWS:
        return sample
    few = sample.whole().for_cells()
    logliks = partial(cluster_logliks, few, clustering) if known is None else known.copy
    used = spaced(sample.draws.n_draws, few.draws.n_draws)
    return replace(sample, widening=Widening(clustering, logliks, used))
