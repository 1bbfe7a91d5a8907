"""Errors that allow for noise which the cases of a cluster share, however long it lasts in it.

An estimate's error is, to first order, a sum of one *influence* for each cluster. Clusters are
taken to be independent, so the influences' sum of squares estimates its variance: the sandwich.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from clbart._base.arrays import Floats, Ints
from clbart._claims.sharing import MOST_CLUSTERS, totalling
from clbart._data.fit_data import FitData

FEWEST = 3
"""With fewer clusters, next to nothing is known of how they vary."""

NORMAL = float(ndtri(0.975))


class Clustering(NamedTuple):
    """The clusters of some sets: the user's, or else whole months of all areas together."""

    kind: str  # "months" or "clusters"
    labels: Ints  # which are the same in every subgroup
    of_set: Ints  # each set's place among the labels

    def totalling(self, weight: Floats) -> sparse.csr_array:
        """Return the matrix (clusters, sets) that sums over the cases of each."""
        matrix = totalling(self.of_set, weight)
        matrix.resize(len(self.labels), len(weight))  # A part of the sets may lack the last ones.
        return matrix


def find_clustering(data: FitData) -> Clustering | None:
    """Return the clusters, if enough are known. Very many are merged, which loses nothing."""
    if data.sets.cluster is not None:
        kind, own = "clusters", data.sets.cluster
    elif data.windows.calendar is not None:
        kind, own = "months", data.windows.calendar[1][data.sets.window]
    else:
        return None
    own = own % MOST_CLUSTERS
    is_used = np.bincount(own) > 0  # Counting is far quicker than sorting millions.
    labels, of_set = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[own]
    return Clustering(kind, labels, of_set) if len(labels) >= FEWEST else None


def widening(influence: Floats, other: Floats, variance: Floats) -> Floats:
    """Return how many times wider than the model's own some 95% intervals must be, at least 1.

    Args:
        influence: each cluster's on each estimate, (clusters, estimates).
        other: the same, but with independent Monte Carlo error if they have any. The product of
            the two is then free of it.
        variance: the estimates' according to the model.
    """
    count = len(influence)
    one, other = influence - influence.mean(axis=0), other - other.mean(axis=0)
    # Each cluster has pulled the fit towards itself, and so hidden a share of its own influence.
    sandwich = np.maximum((one * other).sum(axis=0), 0.0) * (count / (count - 1)) ** 2
    # Where a few clusters decide an estimate, its variance is poorly known: Satterthwaite's rule.
    squares = (one + other) ** 2
    squares /= np.maximum(squares.sum(axis=0), 1e-300)
    freedom = np.minimum(3 / np.maximum((squares**2).sum(axis=0), 1e-300), count - 1)
    ratio = np.sqrt(sandwich / np.where(variance > 0, variance, np.inf))
    return np.maximum(ratio * stdtrit(freedom, 0.975) / NORMAL, 1.0)
