"""Intervals that allow for noise which clusters share, from the draws alone.

This is the infinitesimal jackknife of Giordano and Broderick, "The Bayesian Infinitesimal Jackknife
for Variance": a cluster's influence on a posterior mean is the covariance, over the draws, of that
quantity and the cluster's log-likelihood. Each quantity's draws are stretched to match.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._claims.clusters import Clustering, widening

FEWEST_DRAWS = 8


class Widening:
    """Each cluster's log-likelihood in the draws that are ``used``, computed when first needed."""

    def __init__(self, clustering: Clustering, logliks: Callable[[], Floats], used: Array) -> None:
        self.clustering, self._compute, self._used = clustering, logliks, used

    @cached_property
    def _logliks(self) -> Floats:
        logliks = self._compute()
        return logliks - logliks.mean(axis=0)

    def _of_draws(self, chosen: Array) -> Floats:
        return self._logliks[chosen]

    def thinned(self, chosen: Array) -> "Widening":
        """Return it for the draws that are true in ``chosen``."""
        return Widening(
            self.clustering, partial(self._of_draws, chosen[self._used]), self._used[chosen]
        )

    def influences(self, draws: Floats) -> Floats:
        """Estimate the clusters' influences on each column, from each half of the draws.

        Returns (2, clusters, columns).
        """
        draws = draws if self._used.all() else draws[self._used]
        halves = zip(*(np.array_split(each, 2) for each in (self._logliks, draws)), strict=True)
        mean = draws.mean(axis=0)
        return np.array([logliks.T @ (own - mean) / len(own) for logliks, own in halves])

    def factors(self, draws: Floats) -> Floats:
        """Return how much each column of draws is to be stretched about its mean."""
        one, other = self.influences(draws)
        return widening(one, other, np.where(np.ptp(draws, axis=0) > 0, draws.var(axis=0), 0.0))


def _ends(draws: Floats) -> Floats:
    """Return each column's quantiles 0.025 and 0.975. NumPy sorts rows faster than it selects."""
    ordered = np.array(draws.T, order="C")
    ordered.sort(axis=1)
    share, below = np.modf(np.array([0.025, 0.975]) * (len(draws) - 1))
    low, high = (ordered[:, np.minimum(below.astype(int) + i, len(draws) - 1)] for i in (0, 1))
    return np.transpose(low + share * (high - low))


def summaries(draws: Floats, factors: Floats | float = 1.0) -> Floats:
    """Summarise each column of draws, stretched about its mean.

    Returns the mean, the ends of the 95% interval, the mass above and below 0, and the factor.
    """
    mean, ends = draws.mean(axis=0), _ends(draws)
    # A contrast is exactly 0 in a draw with no split on its moderator, which is on neither side.
    zero, counts = mean * (1 - 1 / factors), draws != 0
    sides = ((draws > zero) & counts).mean(axis=0), ((draws < zero) & counts).mean(axis=0)
    ends += (factors - 1) * (ends - mean)
    return np.array([mean, *ends, *sides, np.broadcast_to(factors, mean.shape)])


class Estimate(NamedTuple):
    """One quantity's draws, with what is needed to compare it with another subgroup's."""

    draws: Floats
    labels: Ints  # of the clusters; none if its interval is the model's
    influences: Floats  # (2, clusters)


def difference(one: Estimate, other: Estimate) -> Floats:
    """Return the `summaries` of one less the other. They share no case, but may share noise."""
    length = min(len(one.draws), len(other.draws))
    draws = (one.draws[:length] - other.draws[:length])[:, None]
    if not (len(one.labels) and len(other.labels)):
        return summaries(draws)
    labels = np.union1d(one.labels, other.labels)
    influences = np.zeros((2, len(labels), 1))
    for sign, each in ((1, one), (-1, other)):
        influences[:, np.searchsorted(labels, each.labels), 0] += sign * each.influences
    return summaries(draws, widening(influences[0], influences[1], draws.var(axis=0)))
